"""The shape of the policy file, which `docs/policy.md` describes."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    StrictBool,
    StrictInt,
    model_validator,
)

from syspool_protocol.abi import Capability
from syspool_protocol.tenants import SYSTEM
from syspool_protocol.wire import Concurrency
from syspool_worker.errors import BadSetting
from syspool_worker.grant import ALL_METHODS, MIB, HttpRule, Limits, OAuthClient, Secret
from syspool_worker.origins import bare_origin, origin_of

INTERNAL_TOKEN = "NOETL_INTERNAL_API_TOKEN"
VERSION = 1
TENANT_CONCURRENCY = 4

_MOST_FILE_BYTES = 8 * MIB  # above the loader's own limit; this one is for files that never end
_BYTES_PER = {"B": 1, "KB": 10**3, "MB": 10**6, "GB": 10**9}
_BYTES_PER |= {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30}
_SECONDS_PER = {"ms": 0.001, "s": 1, "": 1, "m": 60, "h": 3600}
_TOKEN = r"(?:[^\s\x00-\x1f\x7f.*>]+|\*)"
_FIELDS_OF_THE_GRANT = ("grant_type", "client_id", "client_secret", "refresh_token")


def _amount(value: object, units: Mapping[str, float], example: str) -> float:
    written = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?([A-Za-z]*)", str(value))
    if written is None or written[2] not in units or not float(written[1]):
        raise ValueError(f"`{value}` must be above zero and have a unit, as in {example}")
    return float(written[1]) * units[written[2]]


def _size(least: int, most: int) -> BeforeValidator:
    def read(value: object) -> int:
        size = int(_amount(value, _BYTES_PER, "512KiB or 64MiB"))
        if not least <= size <= most:
            raise ValueError(f"`{value}` must be from {least >> 10} KiB to {most >> 20} MiB")
        return size

    return BeforeValidator(read)


def _matching(pattern: str, what: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"`{text}` is not {what}")
        return text

    return AfterValidator(check)


def _as_fault(read: Callable[[str], str], text: str) -> str:
    try:
        return read(text)
    except BadSetting as error:
        raise ValueError(str(error)) from None


def _token_url(url: str) -> str:
    _as_fault(origin_of, url)
    return url


def _method(name: str) -> str:
    if name.upper() not in ALL_METHODS:
        raise ValueError(f"`{name}` is not one of {', '.join(sorted(ALL_METHODS))}")
    return name.upper()


def _not_the_token(name: str) -> str:
    if name == INTERNAL_TOKEN:
        raise ValueError(f"{INTERNAL_TOKEN} goes only from system/ to the server; leave it out")
    return name


def _known_version(version: int) -> int:
    if version != VERSION:
        raise ValueError(f"this syspool reads version {VERSION} of the policy, not {version}")
    return version


Duration = Annotated[float, BeforeValidator(lambda v: _amount(v, _SECONDS_PER, "500ms, 2s or 10m"))]
Count = Annotated[StrictInt, Field(ge=1, lt=2**31)]
Origin = Annotated[str, AfterValidator(lambda text: _as_fault(bare_origin, text))]
Route = Annotated[str, _matching(r"/[!-)+->@-~]*\*?", "a route, such as /health or /v1/*")]
Name = Annotated[str, _matching(r"\*|[^\s.*>/\\]+\*?", "a name, or a prefix followed by *")]
PlaybookPath = Annotated[str, _matching(r"\*|[^*]+\*?", "a path, or a prefix followed by *")]
Subject = Annotated[
    str,
    _matching(rf"(?:{_TOKEN}\.)*(?:{_TOKEN}|>)", "a subject, such as orders.*.paid or orders.>"),
    _matching(r"(?!\$|_INBOX\.).*", "for playbooks: $ subjects and inboxes are the broker's own"),
]
Variable = Annotated[
    str,
    _matching(r"[A-Za-z_][A-Za-z0-9_]*", "the name of an environment variable"),
    AfterValidator(_not_the_token),
]
Alias = Annotated[
    str,
    _matching(r"[\w.-]+", "an alias: use letters, digits, _ . -"),
    AfterValidator(_not_the_token),
]
Namespace = Annotated[
    str, _matching(r"[^/*\s]+", "a namespace, which is the first segment of a path, as in `acme`")
]


class _Entry(BaseModel, frozen=True, extra="forbid"):
    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, value: object) -> object:
        """A key with nothing after it is as if left out."""
        if isinstance(value, dict):
            return {k: v for k, v in value.items() if v is not None or k not in cls.model_fields}
        return {} if value is None else value


class HttpEntry(_Entry, frozen=True):
    origin: Origin
    methods: frozenset[Annotated[str, AfterValidator(_method)]] = ALL_METHODS
    routes: tuple[Route, ...] = ("*",)
    private: StrictBool = False

    def rule(self) -> HttpRule:
        return HttpRule(self.origin, self.methods, self.routes, self.private)


class OAuthEntry(_Entry, frozen=True):
    token_url: Annotated[str, _matching(r"[!-~]+", "a URL in ASCII"), AfterValidator(_token_url)]
    client_id: Annotated[str, BeforeValidator(lambda v: str(v) if type(v) is int else v)]
    client_secret_env: Variable | None = None
    refresh_token_env: Variable | None = None
    client_auth: Literal["basic", "body"] = "basic"
    scope: str | None = None
    parameters: dict[str, str] = {}
    private: StrictBool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.client_secret_env or self.refresh_token_env):
            raise ValueError("`oauth2` needs `client_secret_env`, `refresh_token_env` or both")
        if taken := [name for name in _FIELDS_OF_THE_GRANT if name in self.parameters]:
            raise ValueError(f"`parameters` cannot hold `{taken[0]}`, which the host sends itself")
        return self

    def client(self) -> OAuthClient:
        parameters = self.parameters | ({"scope": self.scope} if self.scope else {})
        return OAuthClient(
            parameters=tuple(sorted(parameters.items())),
            **self.model_dump(exclude={"scope", "parameters"}),
        )


class SecretEntry(_Entry, frozen=True):
    env: Variable | None = None
    oauth2: OAuthEntry | None = None
    origins: frozenset[Origin] = frozenset()
    nats: StrictBool = False
    url: StrictBool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.env is None) == (self.oauth2 is None):
            raise ValueError("a secret needs either `env` or `oauth2`")
        if self.oauth2 and (self.nats or self.url):
            raise ValueError("an OAuth2 token is no URL: it takes `origins` alone")
        if not (self.origins or self.nats or self.url):
            raise ValueError("a secret needs `origins`, which are the only ones that it is sent to")
        return self

    def secret(self) -> Secret:
        source = self.oauth2.client() if self.oauth2 else self.env
        assert source is not None
        return Secret(source, self.origins, self.nats, self.url)


class LimitsEntry(_Entry, frozen=True):
    memory: Annotated[int, _size(4 * MIB, 2048 * MIB)] | None = None
    cpu: Duration | None = None
    deadline: Duration | None = None
    response_size: Annotated[int, _size(1024, 1024 * MIB)] | None = None
    result_size: Annotated[int, _size(1024, 16 * MIB)] | None = None
    effects: Count | None = None
    concurrent: Count | None = None

    def laid_over(self, limits: Limits) -> Limits:
        given = {
            "memory_bytes": self.memory,
            "cpu_seconds_in_all": self.cpu,
            "cpu_seconds_between_effects": self.cpu,
            "deadline_seconds": self.deadline,
            "response_bytes": self.response_size,
            "result_bytes": self.result_size,
            "effects_in_all": self.effects,
        }
        return limits.model_copy(update={k: v for k, v in given.items() if v is not None})


class Defaults(_Entry, frozen=True):
    capabilities: frozenset[Capability] | None = None
    http: tuple[
        Annotated[HttpEntry, BeforeValidator(lambda v: {"origin": v} if type(v) is str else v)], ...
    ] = ()
    subjects: tuple[Subject, ...] = ()
    streams: tuple[Name, ...] = ()
    buckets: tuple[Name, ...] = ()
    playbooks: tuple[PlaybookPath, ...] | None = None
    limits: LimitsEntry = LimitsEntry()


class NamespaceEntry(Defaults, frozen=True):
    secrets: dict[Alias, SecretEntry] = {}


class PolicyFile(_Entry, frozen=True):
    version: Annotated[StrictInt, AfterValidator(_known_version)]
    defaults: Defaults = Defaults()
    namespaces: dict[Namespace, NamespaceEntry] = {}

    def entry_of(self, namespace: str | None) -> NamespaceEntry:
        """Its own keys and limits, and for the rest the defaults, which `system` never takes."""
        own = self.namespaces.get(namespace or "", NamespaceEntry())
        if namespace == SYSTEM:
            return own
        limits = self.defaults.limits.model_copy(update=_written(own.limits))
        taken = _written(self.defaults) | _written(own) | {"limits": limits}
        return own.model_copy(update=taken)

    def concurrency(self) -> Concurrency:
        listed = {name: self.entry_of(name).limits.concurrent for name in self.namespaces}
        return Concurrency(
            tenants=self.defaults.limits.concurrent or TENANT_CONCURRENCY,
            namespaces={name: most for name, most in listed.items() if most is not None},
        )

    def sources(self) -> dict[str, str | OAuthClient]:
        """Where each secret comes from, by `<namespace>/<alias>`."""
        return {
            f"{namespace}/{alias}": secret.secret().source
            for namespace, entry in self.namespaces.items()
            for alias, secret in entry.secrets.items()
        }


def _written(entry: _Entry) -> dict[str, object]:
    return {name: getattr(entry, name) for name in entry.model_fields_set}


def read_policy_bytes(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(_MOST_FILE_BYTES)
    except OSError as error:
        raise BadSetting(f"cannot read the policy {file}: {error.strerror}") from error


def parse_policy(content: bytes, file: Path) -> PolicyFile:
    """Raises an error that gives each fault as `file:line:column`."""
    from syspool_compiler import read_model  # a worker with no policy file never loads it

    return read_model(content, str(file), PolicyFile)
