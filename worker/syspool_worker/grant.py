"""What one execution may do, and how much of it. Whatever a grant does not list is denied."""

from collections.abc import Mapping, Set
from typing import Literal, NamedTuple, Self, get_args

from pydantic import BaseModel

from syspool_protocol.abi import AMBIENT_CAPABILITIES, Capability
from syspool_protocol.effects import HttpRequest
from syspool_protocol.queues import Queue
from syspool_worker.errors import CapabilityDenied
from syspool_worker.origins import origin_of
from syspool_worker.patterns import Patterns, common_names, common_subjects

MIB = 1024 * 1024
ALL_METHODS: frozenset[str] = frozenset(get_args(HttpRequest.model_fields["method"].annotation))


def size_in_words(size: int) -> str:
    return f"{size / MIB:g} MiB" if size >= MIB else f"{size / 1024:g} KiB"


class Limits(BaseModel, frozen=True):
    """The defaults are those of `system/`. What is counted in all includes sub-playbooks."""

    memory_bytes: int = 256 * MIB
    cpu_seconds_between_effects: float = 10
    cpu_seconds_in_all: float | None = None
    deadline_seconds: float | None = None
    effects_in_flight: int = 10_000
    effects_in_all: int = 1_000_000
    response_bytes: int = 32 * MIB
    result_bytes: int = 16 * MIB

    def __and__(self, other: Self) -> Self:
        """The stricter of each limit."""
        return self.model_validate(
            {
                name: min((v for v in (mine, getattr(other, name)) if v is not None), default=None)
                for name, mine in self
            }
        )


class HttpRule(NamedTuple):
    origin: str
    methods: frozenset[str] = ALL_METHODS
    routes: Patterns = ("*",)
    private: bool = False  # its name may resolve to a private address


class OAuthClient(NamedTuple):
    """How to get a token. The fields that end in `_env` name variables, and hold no secret."""

    token_url: str
    client_id: str
    client_secret_env: str | None = None
    refresh_token_env: str | None = None
    client_auth: Literal["basic", "body"] = "basic"
    parameters: tuple[tuple[str, str], ...] = ()
    private: bool = False


Source = str | OAuthClient  # where a secret's value comes from: a variable, or a provider


def variables_of(source: Source) -> list[str]:
    if isinstance(source, str):
        return [source]
    return [name for name in (source.client_secret_env, source.refresh_token_env) if name]


class Secret(NamedTuple):
    """What stands behind an alias, and where it may go."""

    source: Source
    origins: frozenset[str] = frozenset()
    nats: bool = False  # it may be used as a broker's URL
    url: bool = False  # it may be used as a request's URL


class Grant(BaseModel, frozen=True):
    namespaces: tuple[str, ...] = ()  # whose entries in the policy it was cut from
    tenant: str | None = None  # on whose behalf it is used
    is_system: bool = False  # the platform's own, and cut down by nobody else's
    capabilities: frozenset[Capability] = AMBIENT_CAPABILITIES
    http: tuple[HttpRule, ...] = ()
    secrets: Mapping[str, Secret] = {}  # by alias
    masked: frozenset[Source] = frozenset()  # its own secrets, and those of its callers
    subjects: Patterns = ()
    streams: Patterns = ()
    buckets: Patterns = ()
    all_queues: bool = False
    flow_queues: Mapping[str, Queue] = {}  # a processor's own, by their local names
    callees: Patterns = ()  # the playbooks that it may call, outside system/
    system_callees: Patterns = ()
    limits: Limits = Limits()

    def __and__(self, other: "Grant") -> "Grant":
        """What both grants allow."""
        return Grant(
            namespaces=tuple(dict.fromkeys(self.namespaces + other.namespaces)),
            tenant=self.tenant or other.tenant,
            is_system=self.is_system and other.is_system,
            capabilities=self.capabilities & other.capabilities,
            http=_common_rules(self.http, other.http),
            secrets=_common_secrets(self.secrets, other.secrets),
            masked=self.masked | other.masked,
            subjects=common_subjects(self.subjects, other.subjects),
            streams=common_names(self.streams, other.streams),
            buckets=common_names(self.buckets, other.buckets),
            all_queues=self.all_queues and other.all_queues,
            # No policy lists these: only a caller has any, and its sub-playbooks keep them.
            flow_queues={**other.flow_queues, **self.flow_queues},
            callees=common_names(self.callees, other.callees),
            system_callees=common_names(self.system_callees, other.system_callees),
            limits=self.limits & other.limits,
        )

    def with_origin(self, url: str) -> Self:
        """Add the origin of a URL that the operator wrote elsewhere than in the policy."""
        return self.model_copy(
            update={"http": (*self.http, HttpRule(origin_of(url), private=True))}
        )

    def check_capabilities(self, path: str, needed: Set[Capability]) -> None:
        if missing := needed - self.capabilities:
            names = ", ".join(sorted(missing))
            remedy = self.remedy("capabilities", names)
            if Capability.CREDENTIAL in missing and not self.is_system:
                remedy = "only system/ playbooks may have `credential`"
            raise CapabilityDenied(
                f"{path} is denied: its grant would need the capability {names}; {remedy}"
            )

    def remedy(self, key: str, entry: str) -> str:
        """The change to the policy file that would allow what was denied."""
        places = " and ".join(f"namespaces.{name}.{key}" for name in self.namespaces) or key
        return f"the policy would need `{entry}` under {places}"


def _common_rules(
    first: tuple[HttpRule, ...], second: tuple[HttpRule, ...]
) -> tuple[HttpRule, ...]:
    shared = (
        HttpRule(
            one.origin,
            one.methods & other.methods,
            common_names(one.routes, other.routes),
            one.private and other.private,
        )
        for one in first
        for other in second
        if one.origin == other.origin
    )
    return tuple(dict.fromkeys(rule for rule in shared if rule.methods and rule.routes))


def _common_secrets(first: Mapping[str, Secret], second: Mapping[str, Secret]) -> dict[str, Secret]:
    """Two namespaces may use one alias for two values. Then neither is common to them."""
    return {
        alias: Secret(
            one.source, one.origins & other.origins, one.nats and other.nats, one.url and other.url
        )
        for alias, one in first.items()
        if (other := second.get(alias)) is not None and other.source == one.source
    }
