"""Who a request comes from, what it may do, and which pool runs its commands.

The operator's token is compared here and needs nothing else. About a tenant, `system/auth`,
`system/rbac` and `system/dispatch` decide, or its overrides of them. This module gives them their
facts and holds them to their bounds: it alone says which tenant a request belongs to.

A decision may take seconds, so do not hold a database connection while you wait for one.
"""

import hashlib
import hmac
import re
from typing import TypeVar

from starlette.requests import Request

from syspool_protocol import subjects, wire
from syspool_protocol.access_wire import TENANT_HEADER, TOKEN_PREFIX, WRONG_TOKEN, DecisionRequest
from syspool_protocol.logs import get_logger
from syspool_protocol.tenants import is_system_path, tenant_name_fault
from syspool_server import verdicts
from syspool_server.callers import OPERATOR, Caller
from syspool_server.database import load_queries
from syspool_server.decisions import Decision
from syspool_server.dispatch_facts import facts_about
from syspool_server.entries import Entry
from syspool_server.errors import Forbidden, NotConfigured, Undecided
from syspool_server.services import Services

log = get_logger(__name__)
_SQL = load_queries("access")

V = TypeVar("V", bound=verdicts.Verdict)

AUTH, RBAC, DISPATCH = "system/auth", "system/rbac", "system/dispatch"

# RFC 6750's syntax. It keeps from playbooks a secret of ours that was pasted with its quotes.
_FOREIGN_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]{1,16384}={0,8}")


def is_from_operator(services: Services, request: Request) -> bool:
    """Raises if the request has no token at all."""
    return _is_operators(services, _bearer_token(services, request))


def require_operator(services: Services, request: Request) -> Caller:
    if not is_from_operator(services, request):
        raise Forbidden(WRONG_TOKEN)
    return OPERATOR


async def identify(services: Services, request: Request) -> Caller:
    token = _bearer_token(services, request)
    if _is_operators(services, token):
        return OPERATOR
    named_tenant = request.headers.get(TENANT_HEADER, "").strip()
    # Whatever looks like one of ours goes to no playbook, even if it is mistyped.
    if TOKEN_PREFIX in token:
        return await _identify_stored(services, token, named_tenant)
    return await _identify_foreign(services, token, named_tenant)


async def authorize(services: Services, caller: Caller, action: str, resource: str = "") -> None:
    """Return only if the caller may do `action`, which is `<noun>.<verb>`."""
    if caller.tenant is None:
        return
    facts = {
        "subject": caller.subject,
        "roles": caller.roles,
        "action": action,
        "resource": resource,
    }
    what = f"{action} on {resource}" if resource else action
    await _decide(services, RBAC, caller.tenant, facts, verdicts.Permission, what)


async def choose_pool(services: Services, caller: Caller, entry: Entry) -> str:
    if entry.runs_on_system_pool:
        return subjects.SYSTEM_POOL
    tenant = caller.tenant or entry.tenant
    if tenant is None or caller == OPERATOR:
        return subjects.SHARED_POOL
    pools = services.settings.pools_of(tenant)
    facts = {"subject": caller.subject, "pools": pools, **await facts_about(services, entry)}
    what = f"starting {entry.path}"
    placement = await _decide(services, DISPATCH, tenant, facts, verdicts.Placement, what)
    if placement.pool not in pools:
        raise Forbidden(
            f"{what} is refused: {DISPATCH} chose the pool {placement.pool!a}, "
            f"but the pools that run {tenant}'s playbooks are {', '.join(pools)}"
        )
    return placement.pool


def token_hash(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


async def _identify_stored(services: Services, token: str, named_tenant: str) -> Caller:
    """The token is looked up for every request, so no remembered decision outlasts it."""
    row = await services.database.fetch_one(_SQL["token"], token_hash(token))
    if row is None:
        raise Forbidden(WRONG_TOKEN)
    token_id, tenant = str(row["token_id"]), row["tenant"]
    if row["revoked"]:
        log.warning("revoked_token_used", token_id=token_id, tenant=tenant)
        raise Forbidden(WRONG_TOKEN)
    if named_tenant not in ("", tenant):
        raise Forbidden(f"the token is {tenant}'s, but {TENANT_HEADER} names another tenant")
    facts = {"token": {"id": token_id, "label": row["label"], "roles": row["roles"]}}
    identity = await _decide(services, AUTH, tenant, facts, verdicts.Identity, "the token")
    roles = tuple(row["roles"]) if identity.roles is None else identity.roles
    return _caller(tenant, identity, f"token:{token_id}", roles)


async def _identify_foreign(services: Services, token: str, tenant: str) -> Caller:
    """Anyone can get this far, so a refusal tells only what an override chose to tell."""
    if tenant_name_fault(tenant) or not _FOREIGN_TOKEN.fullmatch(token):
        raise Forbidden(WRONG_TOKEN)
    if not await services.database.value(_SQL["is_tenant"], tenant):
        raise Forbidden(WRONG_TOKEN)
    module = await _decider(services, AUTH, tenant)
    facts = {"tenant": tenant, "bearer": token}
    request = DecisionRequest(module=module, tenant=tenant, facts=facts, anonymous=True)
    decision = await services.decisions.decide(request, verdicts.Identity, credential=token)
    if decision.verdict is None:
        if is_system_path(module.path):
            raise Forbidden(WRONG_TOKEN)
        if decision.failed:
            decision = decision._replace(reason="the server's log says why")
        raise _refusal("the token", module, decision)
    identity = decision.verdict
    # With the prefix, no override can pass its user off as the operator in the audit trail.
    return _caller(tenant, identity, f"user:{identity.subject or 'unnamed'}", identity.roles or ())


def _caller(
    tenant: str, identity: verdicts.Identity, subject: str, roles: tuple[str, ...]
) -> Caller:
    if identity.tenant not in (None, tenant):
        raise Forbidden(f"the token is refused: {AUTH} can decide only about {tenant}")
    return Caller(tenant, subject, roles)


async def _decide(
    services: Services, path: str, tenant: str, facts: wire.JsonObject, model: type[V], what: str
) -> V:
    module = await _decider(services, path, tenant)
    request = DecisionRequest(module=module, tenant=tenant, facts={"tenant": tenant, **facts})
    decision = await services.decisions.decide(request, model)
    if decision.verdict is None:
        raise _refusal(what, module, decision)
    return decision.verdict


async def _decider(services: Services, path: str, tenant: str) -> wire.ModuleRef:
    """The version that decides for this tenant now."""
    row = await services.database.fetch_one(_SQL["decider"], path, tenant)
    if row is None:
        raise Undecided(f"the catalog has no {path}")
    return wire.ModuleRef(**row)


def _refusal(what: str, module: wire.ModuleRef, decision: Decision[V]) -> Forbidden:
    how = f"because {module.path} failed" if decision.failed else f"by {module.path}"
    message = f"{what} is refused {how}: {decision.reason}"
    if not is_system_path(module.path):
        message += (
            "\nIf this override locks you out, the operator can remove it: "
            f"syspool catalog remove {module.path}"
        )
    return Forbidden(message)


def _bearer_token(services: Services, request: Request) -> str:
    if not services.settings.token:
        raise NotConfigured(
            "Internal API not configured: NOETL_INTERNAL_API_TOKEN env var unset on the server."
        )
    header = request.headers.get("authorization")
    if not header:
        raise Forbidden("Internal API requires Authorization header with Bearer token.")
    scheme, _, token = header.partition(" ")
    token = token.strip(" \t")
    if scheme.lower() != "bearer" or not token:
        raise Forbidden("Internal API requires 'Bearer <token>' Authorization scheme.")
    return token


def _is_operators(services: Services, token: str) -> bool:
    # Starlette decodes headers as Latin-1, so this gives back the bytes that were sent.
    sent = token.encode("latin-1")
    accepted = (services.settings.token, services.settings.second_token)
    return any(hmac.compare_digest(sent, each.encode()) for each in accepted if each)
