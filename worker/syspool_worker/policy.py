"""The operator's choices, and the grant that they give to each playbook.

They come from the policy file, if there is one. `--allow-http` and the keychain variable are
shorthand for entries in it.
"""

import asyncio
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from syspool_protocol.abi import AMBIENT_CAPABILITIES, Capability
from syspool_protocol.errors import SyspoolError
from syspool_protocol.logs import get_logger
from syspool_protocol.tenants import SYSTEM, is_system_path, namespace_of
from syspool_protocol.tls import SERVER_CA_VARIABLE
from syspool_protocol.wire import Concurrency
from syspool_worker.errors import BadSetting, Denied, InvalidRequest
from syspool_worker.grant import MIB, Grant, HttpRule, Limits, OAuthClient, Secret, variables_of
from syspool_worker.origins import bare_origin, origin_of
from syspool_worker.patterns import has_name
from syspool_worker.policy_file import (
    INTERNAL_TOKEN,
    VERSION,
    NamespaceEntry,
    PolicyFile,
    parse_policy,
    read_policy_bytes,
)

log = get_logger(__name__)

KEYCHAIN_VARIABLE = "NOETL_KEYCHAIN_ENV_VARS"
ALLOW_HTTP_VARIABLE = "SYSPOOL_ALLOW_HTTP"
ALERT_WEBHOOK = "SYSPOOL_ALERT_WEBHOOK"
DEFAULT_SERVER_URL = "http://localhost:8082"

SYSTEM_LIMITS = Limits()
TENANT_LIMITS = Limits(
    memory_bytes=64 * MIB,
    cpu_seconds_between_effects=2,
    cpu_seconds_in_all=2,
    deadline_seconds=600,
    effects_in_all=10_000,
    response_bytes=8 * MIB,
    result_bytes=8 * MIB,
)
LOCAL_LIMITS = Limits(cpu_seconds_in_all=10, deadline_seconds=3600, effects_in_all=100_000)
RELOAD_SECONDS = 1

# Never two separators in a row, so `tenant-<namespace>--` is no prefix of another namespace's.
_BROKER_SAFE_NAMESPACE = re.compile(r"[A-Za-z0-9]+(?:[_-][A-Za-z0-9]+)*")


def comma_separated(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


class Policy:
    """With no arguments it allows no origin and no secret."""

    def __init__(
        self,
        environ: Mapping[str, str] | None = None,
        *,
        file: Path | None = None,
        allow_http: Iterable[str] = (),
        server_url: str | None = None,
        local: bool = False,
    ) -> None:
        """`local` is for `syspool run`, where whoever runs a playbook is its operator."""
        self._environ = {name: value.strip() for name, value in (environ or {}).items()}
        self._file = file
        self._allowed = tuple(dict.fromkeys(map(bare_origin, allow_http)))
        self.local = local
        self.server_url = server_url and server_url.rstrip("/")
        self.server_ca = self._environ.get(SERVER_CA_VARIABLE) or None
        try:
            self.server_origin = server_url and origin_of(server_url)
        except BadSetting as error:
            raise BadSetting(f"NOETL_SERVER_URL: {error}") from None
        self._grant = lru_cache(maxsize=1024)(self._make_grant)
        self._content = b""
        self.reloads = 0
        self.complaint: str | None = None  # about the file, while an edit of it is refused
        self._entries = PolicyFile(version=VERSION)
        self._concurrency = self._entries.concurrency()
        if file is not None:
            self._load(file, read_policy_bytes(file))

    @classmethod
    def from_env(
        cls,
        environ: Mapping[str, str],
        *,
        file: Path | None = None,
        allow_http: Iterable[str] = (),
        server_url: str | None = None,
        local: bool = False,
    ) -> Self:
        """The server's URL is NOETL_SERVER_URL unless it is given."""
        server_url = server_url or environ.get("NOETL_SERVER_URL") or None
        return cls(environ, file=file, allow_http=allow_http, server_url=server_url, local=local)

    @classmethod
    def of_any_worker(cls, environ: Mapping[str, str], file: Path) -> Self:
        """For judging playbooks away from a worker: it has the token, as a system worker must."""
        keychain = f"{INTERNAL_TOKEN},{environ.get(KEYCHAIN_VARIABLE, '')}"
        return cls(
            {**environ, KEYCHAIN_VARIABLE: keychain},
            file=file,
            allow_http=comma_separated(environ.get(ALLOW_HTTP_VARIABLE, "")),
            server_url=environ.get("NOETL_SERVER_URL") or DEFAULT_SERVER_URL,
        )

    def _load(self, file: Path, content: bytes) -> None:
        entries = parse_policy(content, file)
        for name, source in entries.sources().items():
            for variable in filter(self._holds_the_token, variables_of(source)):
                raise BadSetting(
                    f"{file}: the secret {name} cannot come from {variable}, "
                    f"which has the value of {INTERNAL_TOKEN}"
                )
        self._entries, self._content = entries, content
        self._concurrency = entries.concurrency()
        self._grant.cache_clear()

    async def follow_file(self) -> None:
        """Take up edits for ever. A file with a fault leaves the policy as it was."""
        if self._file is None:
            return await asyncio.Future()  # a worker's side tasks never end
        content = self._content
        while True:
            await asyncio.sleep(RELOAD_SECONDS)
            try:
                before, content = content, await asyncio.to_thread(read_policy_bytes, self._file)
                # Only once it has stood still: half a file can be valid, and allow more.
                if before == content != self._content:
                    self._load(self._file, content)
                    log.info("policy_reloaded", file=str(self._file))
                    self.reloads += 1
                self.complaint = None
            except SyspoolError as error:
                if str(error) != self.complaint:
                    self.complaint = str(error)
                    log.warning("policy_refused", error=self.complaint)

    def grant_for(self, path: str, tenant: str | None = None) -> Grant:
        """The grant of whoever owns the playbook at `path`, cut down to `tenant`'s."""
        return self._grant(namespace_of(path), is_system_path(path), tenant)

    def _make_grant(self, namespace: str, is_system: bool, tenant: str | None) -> Grant:
        grant = self._own_grant(namespace, is_system, tenant)
        if tenant is None or tenant == namespace:
            return grant
        return grant & self._own_grant(tenant, False, tenant)

    def _own_grant(self, namespace: str, is_system: bool, tenant: str | None) -> Grant:
        # A playbook whose whole path is `system` is not under system/.
        entry = self._entries.entry_of(None if namespace == SYSTEM and not is_system else namespace)
        is_platform = is_system and not self.local
        capabilities = frozenset(Capability if entry.capabilities is None else entry.capabilities)
        if not is_system:
            capabilities -= {Capability.CREDENTIAL}
        http = [*(each.rule() for each in entry.http), *map(HttpRule, self._allowed)]
        if is_platform and self.server_url and self.server_origin:
            routes = (f"{urlsplit(self.server_url).path}/api/internal/*",)
            http.insert(0, HttpRule(self.server_origin, routes=routes))
        subjects, names = _own_broker_names(namespace, is_platform)
        callees = _callees(entry, namespace, is_system, tenant)
        secrets = self._secrets(entry, is_system)
        limits = LOCAL_LIMITS if self.local else SYSTEM_LIMITS if is_system else TENANT_LIMITS
        return Grant(
            namespaces=(namespace,),
            tenant=tenant,
            is_system=is_platform,
            capabilities=capabilities | AMBIENT_CAPABILITIES,
            http=tuple(http),
            secrets=secrets,
            masked=frozenset(secret.source for secret in secrets.values()),
            subjects=subjects + entry.subjects,
            streams=names + entry.streams,
            buckets=names + entry.buckets,
            all_queues=is_platform,
            callees=tuple(path for path in callees if not is_system_path(path)),
            system_callees=tuple(filter(is_system_path, callees)),
            limits=entry.limits.laid_over(limits),
        )

    def _secrets(self, entry: NamespaceEntry, is_system: bool) -> dict[str, Secret]:
        secrets = {}
        if self._has_keychain(is_system):
            # These are bound to no origin of their own, so the file never widens where they go.
            server = frozenset([self.server_origin] if self.server_origin else [])
            for alias in comma_separated(self._environ.get(KEYCHAIN_VARIABLE, "")):
                if self._holds_the_token(alias):
                    secrets[alias] = Secret(alias, server)
                elif alias not in self.variables:
                    secrets[alias] = Secret(alias, server.union(self._allowed), nats=True)
        if is_system:
            secrets[ALERT_WEBHOOK] = Secret(ALERT_WEBHOOK, url=True)
        return secrets | {alias: each.secret() for alias, each in entry.secrets.items()}

    def _has_keychain(self, is_system: bool) -> bool:
        return is_system or (self.local and self._file is None)

    def _holds_the_token(self, variable: str) -> bool:
        """The internal token is as powerful under any other name."""
        token = self._environ.get(INTERNAL_TOKEN)
        return variable == INTERNAL_TOKEN or (bool(token) and self._environ.get(variable) == token)

    def concurrency(self) -> Concurrency:
        return self._concurrency

    @property
    def variables(self) -> frozenset[str]:
        """Those that the file takes secrets from."""
        sources = self._entries.sources().values()
        return frozenset(name for source in sources for name in variables_of(source))

    @property
    def oauth_clients(self) -> dict[str, OAuthClient]:
        """By `<namespace>/<alias>`."""
        sources = self._entries.sources()
        return {name: each for name, each in sources.items() if isinstance(each, OAuthClient)}

    @property
    def has_alert_webhook(self) -> bool:
        source = self.grant_for(f"{SYSTEM}/").secrets[ALERT_WEBHOOK].source
        return isinstance(source, str) and self.is_set(source)

    def check_callable(self, grant: Grant, path: str) -> None:
        if not has_name(grant.system_callees if is_system_path(path) else grant.callees, path):
            raise Denied(f"calling {path}", grant.remedy("playbooks", path))

    def secret(self, grant: Grant, alias: str) -> Secret:
        if alias in grant.secrets:
            return grant.secrets[alias]
        remedy = grant.remedy("secrets", f"{alias}: {{env: VARIABLE, origins: [ORIGIN]}}")
        if self._has_keychain(grant.is_system):
            remedy = f"list it in {KEYCHAIN_VARIABLE}, or {remedy}"
        if alias == INTERNAL_TOKEN and not self._has_keychain(grant.is_system):
            remedy = "only system/ playbooks have it, and no policy gives it to another"
        raise Denied(f"the credential {alias!r}", remedy)

    def is_set(self, variable: str) -> bool:
        return bool(self._environ.get(variable))

    def value_of(self, variable: str) -> str:
        """A secret's value, for the host's own use."""
        if not self.is_set(variable):
            message = f"a credential comes from {variable}, but that variable is not set"
            raise InvalidRequest(message, "CREDENTIAL_UNSET")
        return self._environ[variable]

    def how_to_allow(self, grant: Grant, origin: str) -> str:
        shorthand = f"by adding {origin} to the worker's {ALLOW_HTTP_VARIABLE}"
        if self.local:
            shorthand = f"with --allow-http {origin}"
        remedy = grant.remedy("http", origin)
        return remedy if self._file else f"allow it {shorthand}, or {remedy}"


def _own_broker_names(namespace: str, is_platform: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The subjects, and the streams and buckets, that need no entry."""
    if is_platform:
        return ("noetl.>", "provisioning.>"), ("*",)
    if _BROKER_SAFE_NAMESPACE.fullmatch(namespace):
        return (f"tenant.{namespace}.>",), (f"tenant-{namespace}--*",)
    return (), ()


def _callees(
    entry: NamespaceEntry, namespace: str, is_system: bool, tenant: str | None
) -> tuple[str, ...]:
    """For a tenant, the server resolves only those system playbooks that are overridable."""
    if entry.playbooks is not None:
        return (f"{namespace}/*", *entry.playbooks)
    others = f"{namespace}/*" if namespace == tenant else "*"
    return (others, f"{SYSTEM}/*") if is_system or tenant else (others,)
