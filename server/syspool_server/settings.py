"""The server's settings, and the environment variables that they come from."""

import os
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, Field, StringConstraints, ValidationError

from syspool_protocol import nats_access, subjects
from syspool_protocol.nats_access import NatsSecurity
from syspool_protocol.shipped import shipped_playbooks
from syspool_server.errors import StartupError
from syspool_server.pools import ExtraPools

VARIABLES = {
    "database_url": "SYSPOOL_DATABASE_URL",
    "nats_url": "NATS_URL",
    "token": "NOETL_INTERNAL_API_TOKEN",
    "metrics_token": "SYSPOOL_METRICS_TOKEN",
    "second_token": "SYSPOOL_SECOND_TOKEN",
    "tls_cert": "SYSPOOL_TLS_CERT",
    "tls_key": "SYSPOOL_TLS_KEY",
    "server_url": "NOETL_SERVER_URL",
    "outbox_lease_seconds": "SYSPOOL_OUTBOX_LEASE_SECONDS",
    "command_lease_seconds": "SYSPOOL_COMMAND_LEASE_SECONDS",
    "projector_shards": "SYSPOOL_PROJECTOR_SHARDS",
    "stream_replicas": "SYSPOOL_STREAM_REPLICAS",
    "extra_pools": "SYSPOOL_EXTRA_POOLS",
    "decision_cache_seconds": "SYSPOOL_DECISION_CACHE_SECONDS",
    "max_unfinished": "SYSPOOL_MAX_UNFINISHED",
}

Seconds = Annotated[float, Field(gt=0, le=86_400)]
# Secrets mounted from files often end in a line break.
Trimmed = Annotated[str, StringConstraints(strip_whitespace=True)]


class ServerSettings(BaseModel, frozen=True, extra="forbid"):
    database_url: Trimmed = Field(repr=False)
    nats_url: Trimmed = Field(nats_access.DEFAULT_URL, repr=False)
    nats_security: NatsSecurity = NatsSecurity()
    token: Trimmed = Field("", repr=False)
    metrics_token: Trimmed = Field("", repr=False)  # reads /metrics and nothing else
    second_token: Trimmed = Field("", repr=False)  # as good as `token`, for the time of a rotation
    tls_cert: Trimmed | None = None
    tls_key: Trimmed | None = None
    host: str = "127.0.0.1"
    port: int = Field(8082, ge=0, le=65535)
    server_url: str | None = None  # for notifications; by default the address it listens on
    outbox_lease_seconds: Seconds = 30
    command_lease_seconds: Seconds = 15
    projector_shards: int = Field(1, ge=1, le=64)
    stream_replicas: int = Field(1, ge=1, le=5)  # JetStream allows no more
    extra_pools: ExtraPools = ()
    decision_cache_seconds: float = Field(5, ge=0, le=300)
    max_unfinished: int = Field(10_000, ge=1, le=10**9)  # executions of one tenant
    shipped_playbooks: Path = Field(default_factory=shipped_playbooks)

    @classmethod
    def from_env(cls, **overrides: object) -> Self:
        """Read the environment. A blank variable, or an override that is None, counts as unset."""
        values: dict[str, object] = {
            field: os.environ[variable]
            for field, variable in VARIABLES.items()
            if os.environ.get(variable, "").strip()
        }
        values["nats_security"] = NatsSecurity.from_env(os.environ)
        values.update((field, value) for field, value in overrides.items() if value is not None)
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = []
            for fault in error.errors():
                field = str(fault["loc"][0])
                reason = " is not set" if fault["type"] == "missing" else f": {fault['msg']}"
                faults.append(VARIABLES.get(field, field) + reason)
            raise StartupError("; ".join(faults)) from None

    @property
    def pools(self) -> list[str]:
        return list(dict.fromkeys([*subjects.POOLS, *(pool.name for pool in self.extra_pools)]))

    def pools_of(self, tenant: str) -> list[str]:
        """Those that may run the tenant's own playbooks."""
        extra = (pool.name for pool in self.extra_pools if pool.tenant in (None, tenant))
        return list(dict.fromkeys([subjects.SHARED_POOL, *extra]))

    @property
    def outbox_lease(self) -> timedelta:
        return timedelta(seconds=self.outbox_lease_seconds)

    @property
    def command_lease(self) -> timedelta:
        return timedelta(seconds=self.command_lease_seconds)
