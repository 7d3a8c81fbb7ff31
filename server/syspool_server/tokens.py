"""Tenants' tokens, which the operator alone manages.

The routes are outside `/api/internal/`, so no playbook's grant reaches them.
"""

import secrets

from starlette.responses import Response

from syspool_protocol import access_wire
from syspool_protocol.logs import get_logger
from syspool_protocol.tenants import TenantName
from syspool_server.access import token_hash
from syspool_server.database import load_queries
from syspool_server.errors import NotFound
from syspool_server.replies import reply
from syspool_server.routes import After, Limit, Router
from syspool_server.services import Services

log = get_logger(__name__)
router = Router("tokens")
_SQL = load_queries("tokens")


@router.post("/api/tokens", response_model=access_wire.NewToken)
async def create_token(body: access_wire.TokenRequest, services: Services) -> Response:
    """Make a token, and its tenant if this is the first. The token is never shown again."""
    token = access_wire.TOKEN_PREFIX + secrets.token_hex(32)
    [row] = await services.database.fetch(
        _SQL["create"], body.tenant, token_hash(token), body.roles, body.label
    )
    log.info("token_created", token_id=str(row["token_id"]), tenant=body.tenant, roles=body.roles)
    response = reply(access_wire.NewToken(**row, token=token))
    response.headers["Cache-Control"] = "no-store"
    return response


@router.get("/api/tokens", response_model=access_wire.Tokens)
async def list_tokens(
    services: Services, tenant: TenantName | None = None, after: After = 0, limit: Limit = 100
) -> Response:
    """List the tokens, revoked ones too, oldest first."""
    rows = await services.database.fetch(_SQL["list"], tenant, after, limit)
    return reply(access_wire.Tokens(tokens=[access_wire.Token(**row) for row in rows]))


@router.post("/api/tokens/revoke", response_model=access_wire.Token)
async def revoke_token(body: access_wire.RevokeRequest, services: Services) -> Response:
    """Refuse a token from now on, on every server."""
    sha256 = None if body.token is None else token_hash(body.token)
    row = await services.database.fetch_one(_SQL["revoke"], body.token_id, sha256)
    if row is None:
        raise NotFound("there is no such token")
    log.info("token_revoked", token_id=str(row["token_id"]), tenant=row["tenant"])
    return reply(access_wire.Token(**row))
