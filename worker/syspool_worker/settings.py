"""The worker's settings, and the environment variables that they come from."""

import os
import re
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field, ValidationError

from syspool_protocol import nats_access, subjects
from syspool_protocol.nats_access import NatsSecurity
from syspool_worker.errors import BadSetting
from syspool_worker.policy import ALLOW_HTTP_VARIABLE, DEFAULT_SERVER_URL, Policy, comma_separated
from syspool_worker.policy_file import INTERNAL_TOKEN

SYSTEM_RESIDENTS = ("system/outbox_publisher", "system/projector")

VARIABLES = {
    "worker_id": "WORKER_ID",
    "pool_name": "WORKER_POOL_NAME",
    "server_url": "NOETL_SERVER_URL",
    "token": INTERNAL_TOKEN,
    "nats_url": "NATS_URL",
    "stream": "NATS_STREAM",
    "consumer": "NATS_CONSUMER",
    "filter_subject": "NATS_FILTER_SUBJECT",
    "max_concurrent": "WORKER_MAX_CONCURRENT",
    "heartbeat_seconds": "WORKER_HEARTBEAT_INTERVAL",
    "drain_seconds": "SYSPOOL_DRAIN_SECONDS",
}
_NAME = r"^[A-Za-z0-9_-]{1,200}$"


class WorkerSettings(BaseModel, frozen=True, extra="forbid", arbitrary_types_allowed=True):
    pool: str = Field(pattern=_NAME)
    residents: tuple[str, ...]
    processors: bool  # whether it runs flows' processors
    policy: Policy
    worker_id: str = Field(max_length=200)
    pool_name: str = Field(max_length=200)
    server_url: str
    token: str = Field(repr=False, pattern=r"^[\x20-\x7e]+$")
    nats_url: str = Field(nats_access.DEFAULT_URL, repr=False)
    nats_security: NatsSecurity = NatsSecurity()
    stream: str = Field(subjects.COMMANDS_STREAM, pattern=_NAME)
    consumer: str = Field(pattern=_NAME)
    filter_subject: str = Field(pattern=r"^\S+$")
    max_concurrent: int = Field(16, ge=1, le=1000)
    heartbeat_seconds: float = Field(15, gt=0, le=86_400)
    drain_seconds: float = Field(25, ge=0, le=86_400)
    health_host: str
    health_ports: tuple[int, ...]  # the first that is free is taken

    @classmethod
    def from_env(
        cls,
        *,
        pool: str | None = None,
        residents: Sequence[str] | None = None,
        policy: Path | None = None,
    ) -> Self:
        """Read the environment, where a blank variable counts as unset. Arguments are flags."""
        env = {name: value.strip() for name, value in os.environ.items() if value.strip()}
        pool = pool or _implied_pool(env)
        server_url = env.get("NOETL_SERVER_URL", DEFAULT_SERVER_URL)
        origins = comma_separated(env.get(ALLOW_HTTP_VARIABLE, ""))
        host, ports = _bind_address(env)
        values: dict[str, object] = {
            "pool": pool,
            "residents": _residents(pool, residents),
            "processors": "none" not in (residents or ()),
            "policy": Policy.from_env(env, file=policy, allow_http=origins, server_url=server_url),
            "worker_id": f"{socket.gethostname()}-{os.getpid()}",
            "pool_name": f"worker-{pool}-pool",
            "server_url": server_url,
            "consumer": subjects.command_consumer_name(pool),
            "filter_subject": subjects.command_filter(pool),
            "health_host": host,
            "health_ports": ports,
            **{field: env[variable] for field, variable in VARIABLES.items() if variable in env},
            "nats_security": NatsSecurity.from_env(env),
        }
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = []
            for fault in error.errors():
                field = str(fault["loc"][0])
                reason = " is not set" if fault["type"] == "missing" else f": {fault['msg']}"
                faults.append(VARIABLES.get(field, f"--{field}") + reason)
            raise BadSetting("; ".join(faults)) from None


def _implied_pool(env: Mapping[str, str]) -> str:
    """NoETL's manifests name a filter and a consumer, but no pool."""
    match = re.fullmatch(r"noetl\.commands\.([\w-]+)\.>", env.get("NATS_FILTER_SUBJECT", ""))
    match = match or re.fullmatch(r"noetl_worker_pool_([\w-]+)", env.get("NATS_CONSUMER", ""))
    return match[1] if match else subjects.SYSTEM_POOL


def _residents(pool: str, flags: Sequence[str] | None) -> tuple[str, ...]:
    if not flags:
        return SYSTEM_RESIDENTS if pool == subjects.SYSTEM_POOL else ()
    if set(flags) == {"none"}:
        return ()
    if "none" in flags:
        raise BadSetting("--resident none cannot be given together with a path")
    if not all(0 < len(path) <= 512 for path in flags):
        raise BadSetting("--resident takes a catalog path, such as system/projector")
    return tuple(dict.fromkeys(flags))


def _bind_address(env: Mapping[str, str]) -> tuple[str, tuple[int, ...]]:
    if "WORKER_METRICS_BIND" not in env and "PORT" not in env:
        return "0.0.0.0", (9090, 0)  # a second worker on the machine must start too
    text = env.get("WORKER_METRICS_BIND") or f"0.0.0.0:{env['PORT']}"
    match = re.fullmatch(r"\[?(.*?)\]?:([0-9]{1,5})", text)
    if match is None or int(match[2]) > 65535:
        raise BadSetting(f"WORKER_METRICS_BIND must read host:port, not {text!r}")
    return match[1] or "0.0.0.0", (int(match[2]),)
