"""`syspool token`: the operator makes, lists and revokes tenants' tokens."""

from typing import Annotated

import typer

from syspool._commands.common import AsJson, examples, group

token = group("Make, list and revoke tenants' tokens.")


@token.command(
    epilog=examples(
        "token create --tenant acme", "token create --tenant acme --role viewer --label dashboard"
    )
)
def create(
    tenant: Annotated[str, typer.Option(metavar="NAME", help="A new name makes a new tenant.")],
    role: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="admin (the default), runner or viewer. Repeatable."),
    ] = None,
    label: Annotated[str | None, typer.Option(metavar="TEXT", help="What it is for.")] = None,
) -> None:
    """Print a new token. It cannot be shown again."""
    from syspool import _tokens

    _tokens.create(tenant, role, label)


@token.command("list", epilog=examples("token list --tenant acme"))
def list_(
    tenant: Annotated[str | None, typer.Option(metavar="NAME", help="Only this one's.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the tokens, without their secrets."""
    from syspool import _tokens

    _tokens.list_tokens(tenant, as_json=as_json)


@token.command(epilog=examples("token revoke 3"))
def revoke(
    which: Annotated[str, typer.Argument(metavar="ID", help="An id from `list`, or the token.")],
) -> None:
    """Refuse a token from now on."""
    from syspool import _tokens

    _tokens.revoke(which)
