"""The operator's choices, and the grant that they give to each playbook's owner."""

import re
from collections.abc import Iterable, Mapping
from typing import Self
from urllib.parse import urlsplit

from pydantic import BaseModel, SecretStr

from syspool_protocol.abi import Capability
from syspool_protocol.tenants import is_system_path, namespace_of
from syspool_protocol.wire import Concurrency
from syspool_worker.errors import BadSetting, Denied, InvalidRequest
from syspool_worker.grant import MIB, Grant, Limits

INTERNAL_TOKEN = "NOETL_INTERNAL_API_TOKEN"
KEYCHAIN_VARIABLE = "NOETL_KEYCHAIN_ENV_VARS"
ALLOW_HTTP_VARIABLE = "SYSPOOL_ALLOW_HTTP"

SYSTEM_LIMITS = Limits()
TENANT_LIMITS = Limits(
    memory_bytes=64 * MIB,
    cpu_seconds_between_effects=2,
    cpu_seconds_in_all=2,
    deadline_seconds=600,
    response_bytes=8 * MIB,
)
LOCAL_LIMITS = Limits(cpu_seconds_in_all=10, deadline_seconds=3600)

_DEFAULT_PORTS = {"http": 80, "https": 443}
# Never two separators in a row, so `tenant-<namespace>--` is no prefix of another namespace's.
_BROKER_SAFE_NAMESPACE = re.compile(r"[A-Za-z0-9]+(?:[_-][A-Za-z0-9]+)*")


def format_origin(scheme: str, host: str, port: int | None) -> str:
    """The one spelling in which origins are compared."""
    authority = f"[{host}]" if ":" in host else host
    if port is not None and port != _DEFAULT_PORTS[scheme]:
        authority += f":{port}"
    return f"{scheme}://{authority.lower()}"


def origin_of(url: str) -> str:
    """The origin of a URL that an operator wrote."""
    try:
        parts = urlsplit(url)
        if parts.scheme not in _DEFAULT_PORTS or not parts.hostname:
            raise ValueError("it must start with http:// or https:// and name a host")
        if parts.username is not None or "*" in parts.hostname:
            raise ValueError("it cannot hold a user name or a wildcard")
        return format_origin(parts.scheme, parts.hostname.encode("idna").decode(), parts.port)
    except ValueError as error:
        raise BadSetting(f"{url!r} is not an HTTP origin: {error}") from error


def _bare_origin(text: str) -> str:
    origin = origin_of(text)
    parts = urlsplit(text)
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise BadSetting(f"{text!r} is more than an origin; to allow all its routes, give {origin}")
    return origin


def comma_separated(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


class Policy(BaseModel, frozen=True):
    """The default allows no origin and no secret."""

    server_url: str | None = None
    origins: frozenset[str] = frozenset()
    keychain: Mapping[str, SecretStr] = {}
    server_only_aliases: frozenset[str] = frozenset({INTERNAL_TOKEN})
    local: bool = False  # `syspool run`: whoever runs the file is its operator

    @classmethod
    def from_env(
        cls,
        environ: Mapping[str, str],
        *,
        allow_http: Iterable[str] = (),
        server_url: str | None = None,
        local: bool = False,
    ) -> Self:
        """Read the keychain. The server's URL is NOETL_SERVER_URL unless it is given."""
        server_url = server_url or environ.get("NOETL_SERVER_URL") or None
        if server_url is not None:
            try:
                origin_of(server_url)
            except BadSetting as error:
                raise BadSetting(f"NOETL_SERVER_URL: {error}") from None
            server_url = server_url.rstrip("/")
        aliases = comma_separated(environ.get(KEYCHAIN_VARIABLE, ""))
        values = {alias: environ.get(alias, "").strip() for alias in aliases}
        # The internal token is as powerful under any other name.
        token = environ.get(INTERNAL_TOKEN, "").strip()
        copies = {alias for alias, value in values.items() if token and value == token}
        return cls(
            server_url=server_url,
            origins=frozenset(_bare_origin(origin) for origin in allow_http),
            keychain={alias: SecretStr(value) for alias, value in values.items()},
            server_only_aliases=frozenset({INTERNAL_TOKEN, *copies}),
            local=local,
        )

    def concurrency(self) -> Concurrency:
        return Concurrency(tenants=4)

    def grant_for(self, path: str, tenant: str | None = None) -> Grant:
        """The grant of whoever owns the playbook at `path`, cut down to the tenant's."""
        grant = self._owners_grant(path)
        if tenant is None:
            return grant
        own = self._owners_grant(f"{tenant}/").model_copy(update={"tenant": tenant})
        return grant & own

    def check_callable(self, grant: Grant, path: str) -> None:
        if grant.tenant is not None:
            if namespace_of(path) not in (grant.tenant, "system"):
                raise Denied(f"calling {path}", "a tenant calls its own playbooks")
        elif is_system_path(path) and not grant.system_playbooks:
            raise Denied(f"calling {path}", "only a playbook under system/ may call another")

    def _owners_grant(self, path: str) -> Grant:
        if is_system_path(path) and not self.local:
            return Grant(
                capabilities=frozenset(Capability),
                origins=self.origins,
                server_routes=("/api/internal/",),
                secrets=self._bound_secrets(),
                subjects=("noetl.", "provisioning."),
                streams=("",),
                buckets=("",),
                system_playbooks=True,
                limits=SYSTEM_LIMITS,
            )
        namespace = path.partition("/")[0]
        has_names = _BROKER_SAFE_NAMESPACE.fullmatch(namespace) is not None
        names = (f"tenant-{namespace}--",) if has_names else ()
        return Grant(
            capabilities=frozenset(Capability),
            origins=self.origins,
            secrets=self._bound_secrets() if self.local else {},
            subjects=(f"tenant.{namespace}.",) if has_names else (),
            streams=names,
            buckets=names,
            system_playbooks=is_system_path(path),
            limits=LOCAL_LIMITS if self.local else TENANT_LIMITS,
        )

    def _bound_secrets(self) -> dict[str, frozenset[str]]:
        server = frozenset([origin_of(self.server_url)] if self.server_url else [])
        return {
            alias: server if alias in self.server_only_aliases else server | self.origins
            for alias in self.keychain
        }

    def secret(self, grant: Grant, alias: str) -> str:
        """The value behind an alias, for the host's own use."""
        if alias not in grant.secrets:
            remedy = f"list it in {KEYCHAIN_VARIABLE}"
            if not (self.local or grant.system_playbooks):
                remedy = f"only system/ playbooks have credentials, those in {KEYCHAIN_VARIABLE}"
            raise Denied(f"the credential {alias!r}", remedy)
        value = self.keychain[alias].get_secret_value()
        if not value:
            raise InvalidRequest(
                f"{KEYCHAIN_VARIABLE} lists {alias}, but that variable is not set",
                "CREDENTIAL_UNSET",
            )
        return value

    def how_to_allow(self, origin: str) -> str:
        if self.local:
            return f"allow it with --allow-http {origin}"
        return f"allow it by adding {origin} to the worker's {ALLOW_HTTP_VARIABLE}"
