"""What `syspool token` does."""

from syspool._client import checked, connect
from syspool._console import answer, answer_list
from syspool._errors import InputError
from syspool_protocol.access_wire import (
    DEFAULT_ROLE,
    NewToken,
    RevokeRequest,
    Token,
    TokenRequest,
    Tokens,
)
from syspool_protocol.tenants import tenant_name_fault


def create(tenant: str, roles: list[str] | None, label: str | None) -> None:
    request = checked(
        TokenRequest, tenant=_named(tenant), roles=roles or [DEFAULT_ROLE], label=label
    )
    with connect() as client:
        answer(client.post("/api/tokens", request, NewToken).token)


def list_tokens(tenant: str | None, *, as_json: bool) -> None:
    route = "/api/tokens?"
    if tenant is not None:
        route += f"tenant={_named(tenant)}&"
    tokens: list[Token] = []
    after = 0
    with connect() as client:
        while page := client.get(f"{route}after={after}", Tokens).tokens:
            tokens += page
            after = page[-1].token_id
    answer_list(
        tokens,
        "ID TENANT ROLES CREATED REVOKED LABEL",
        lambda t: [t.token_id, t.tenant, ",".join(t.roles), t.created_at, t.revoked_at, t.label],
        if_none="there is no token",
        as_json=as_json,
    )


def revoke(id_or_token: str) -> None:
    which = id_or_token.strip()
    if not which.isascii():
        raise InputError("that is neither a token nor the id of one")
    request = checked(RevokeRequest, **{"token_id" if which.isdigit() else "token": which})
    with connect() as client:
        revoked = client.post("/api/tokens/revoke", request, Token)
    answer(f"revoked token {revoked.token_id} of {revoked.tenant}")


def _named(tenant: str) -> str:
    if fault := tenant_name_fault(tenant):
        raise InputError(f"--tenant: {fault}")
    return tenant
