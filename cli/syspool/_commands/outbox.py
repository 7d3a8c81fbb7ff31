"""`syspool outbox` and `syspool events`: what could not be published or projected."""

from typing import Annotated

import typer

from syspool._commands.common import AsJson, examples, exit_with, group

outbox = group("See and retry outbox rows that could not be published.")
events = group("See events that could not be projected.")


@outbox.command(epilog=examples("outbox parked"))
def parked(as_json: AsJson = False) -> None:
    """List the parked rows, each with its error."""
    from syspool import _outbox

    _outbox.list_parked(as_json=as_json)


@outbox.command(epilog=examples("outbox retry 17 18"))
def retry(
    rows: Annotated[
        list[int], typer.Argument(metavar="ROW...", min=0, max=2**63 - 1, help="Outbox ids.")
    ],
) -> None:
    """Make parked rows pending again."""
    from syspool import _outbox

    exit_with(_outbox.retry_parked(rows))


@events.command(epilog=examples("events set-aside --json"))
def set_aside(as_json: AsJson = False) -> None:
    """List the messages that the projector set aside, each with the reason."""
    from syspool import _outbox

    _outbox.list_set_aside(as_json=as_json)
