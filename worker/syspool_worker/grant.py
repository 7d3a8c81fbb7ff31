"""What one execution may do, and how much of it. Whatever a grant does not list is denied."""

from collections.abc import Mapping
from typing import Self

from pydantic import BaseModel

from syspool_protocol.abi import AMBIENT_CAPABILITIES, Capability

MIB = 1024 * 1024

# Names are granted by prefix. The empty prefix grants every name, and no prefix grants none.
Prefixes = tuple[str, ...]


class Limits(BaseModel, frozen=True):
    """The defaults are those of `system/`."""

    memory_bytes: int = 256 * MIB
    cpu_seconds_between_effects: float = 10
    cpu_seconds_in_all: float | None = None  # shared with the sub-playbooks that it calls
    deadline_seconds: float | None = None
    effects_in_flight: int = 10_000
    response_bytes: int = 32 * MIB

    def __and__(self, other: Self) -> Self:
        """The stricter of each limit."""
        return self.model_validate(
            {
                name: min((v for v in (mine, getattr(other, name)) if v is not None), default=None)
                for name, mine in self
            }
        )


class Grant(BaseModel, frozen=True):
    capabilities: frozenset[Capability] = AMBIENT_CAPABILITIES
    origins: frozenset[str] = frozenset()  # every route of these
    server_routes: Prefixes = ()  # these routes of the syspool server
    secrets: Mapping[str, frozenset[str]] = {}  # alias -> the origins that it may be sent to
    subjects: Prefixes = ()
    streams: Prefixes = ()
    buckets: Prefixes = ()
    system_playbooks: bool = False  # may call playbooks under system/
    tenant: str | None = None
    limits: Limits = Limits()

    def __and__(self, other: "Grant") -> "Grant":
        """What both grants allow."""
        return Grant(
            capabilities=self.capabilities & other.capabilities,
            origins=self.origins & other.origins,
            server_routes=_common(self.server_routes, other.server_routes),
            secrets={
                alias: origins & other.secrets[alias]
                for alias, origins in self.secrets.items()
                if alias in other.secrets
            },
            subjects=_common(self.subjects, other.subjects),
            streams=_common(self.streams, other.streams),
            buckets=_common(self.buckets, other.buckets),
            system_playbooks=self.system_playbooks and other.system_playbooks,
            tenant=self.tenant or other.tenant,
            limits=self.limits & other.limits,
        )


def _common(first: Prefixes, second: Prefixes) -> Prefixes:
    """The prefixes of exactly those names that both sets grant."""
    shared = [prefix for prefix in first if prefix.startswith(second)]
    shared += [prefix for prefix in second if prefix.startswith(first)]
    return tuple(dict.fromkeys(shared))
