"""`syspool schedules` and `syspool incidents`: what the pool will do, and what is wrong with it."""

import typer

from syspool._commands.common import AsJson, examples

commands = typer.Typer()


@commands.command(epilog=examples("schedules"))
def schedules(as_json: AsJson = False) -> None:
    """List the scheduled playbooks, each with its next tick and its last run."""
    from syspool import _upkeep

    _upkeep.list_schedules(as_json=as_json)


@commands.command(epilog=examples("incidents --json"))
def incidents(as_json: AsJson = False) -> None:
    """List what is wrong now, and whether the alert for it has been sent."""
    from syspool import _upkeep

    _upkeep.list_incidents(as_json=as_json)
