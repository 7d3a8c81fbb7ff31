"""`syspool token`: the operator makes, lists and revokes tenants' tokens."""

from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from syspool._commands.common import AsJson, group
from syspool._console import answer, answer_json, answer_table, note
from syspool._errors import InputError

if TYPE_CHECKING:
    from datetime import datetime

    from syspool_protocol.wire import Message

M = TypeVar("M", bound="Message")

token = group("Make, list and revoke tenants' tokens.")

_FLAGS = {"tenant": "--tenant", "roles": "--role", "label": "--label"}


@token.command()
def create(
    tenant: Annotated[str, typer.Option(metavar="NAME", help="A new name makes a new tenant.")],
    role: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="admin (the default), runner or viewer. Repeatable."),
    ] = None,
    label: Annotated[str | None, typer.Option(metavar="TEXT", help="What it is for.")] = None,
) -> None:
    """Print a new token. It cannot be shown again."""
    from syspool._client import Client
    from syspool._discovery import find_server
    from syspool_protocol.access_wire import DEFAULT_ROLE, NewToken, TokenRequest

    request = _checked(TokenRequest, tenant=tenant, roles=role or [DEFAULT_ROLE], label=label)
    with Client(find_server()) as client:
        answer(client.post("/api/tokens", request, NewToken).token)


@token.command("list")
def list_(
    tenant: Annotated[str | None, typer.Option(metavar="NAME", help="Only this one's.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the tokens, without their secrets."""
    from syspool._client import Client
    from syspool._discovery import find_server
    from syspool_protocol import exact_json
    from syspool_protocol.access_wire import Token, TokenRequest, Tokens

    route = "/api/tokens?"
    if tenant is not None:
        route += f"tenant={_checked(TokenRequest, tenant=tenant).tenant}&"
    tokens: list[Token] = []
    with Client(find_server()) as client:
        after = 0
        while page := client.get(f"{route}after={after}", Tokens).tokens:
            tokens += page
            after = page[-1].token_id
    if as_json:
        answer_json(exact_json.dumps(tokens))
    elif tokens:
        rows = [
            [t.token_id, t.tenant, ",".join(t.roles), _at(t.created_at), _at(t.revoked_at), t.label]
            for t in tokens
        ]
        answer_table(["ID", "TENANT", "ROLES", "CREATED", "REVOKED", "LABEL"], rows)
    else:
        note("there is no token")


@token.command()
def revoke(
    which: Annotated[str, typer.Argument(metavar="ID", help="An id from `list`, or the token.")],
) -> None:
    """Refuse a token from now on."""
    from syspool._client import Client
    from syspool._discovery import find_server
    from syspool_protocol.access_wire import RevokeRequest, Token

    which = which.strip()
    if not which.isascii():
        raise InputError("that is neither a token nor the id of one")
    request = _checked(RevokeRequest, **{"token_id" if which.isdigit() else "token": which})
    with Client(find_server()) as client:
        revoked = client.post("/api/tokens/revoke", request, Token)
    answer(f"revoked token {revoked.token_id} of {revoked.tenant}")


def _checked(model: type[M], **fields: Any) -> M:
    from pydantic import ValidationError

    try:
        return model.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        flag = _FLAGS.get(str(fault["loc"][0]), "ID")
        raise InputError(f"{flag}: {fault['msg'].removeprefix('Value error, ')}") from None


def _at(moment: "datetime | None") -> str | None:
    return None if moment is None else moment.strftime("%Y-%m-%dT%H:%M:%SZ")
