"""`syspool status` and `syspool doctor`: how the installation is doing, and what to mend."""

from typing import Annotated

import typer

from syspool._commands.common import AsJson, BootstrapPath, PolicyFile, examples, exit_with

commands = typer.Typer()


@commands.command(epilog=examples("status", "status --json"))
def status(as_json: AsJson = False) -> None:
    """Show the workers and their playbook versions, the outbox and the projector's lag."""
    from syspool import _status_screen

    _status_screen.show_status(as_json=as_json)


@commands.command(epilog=examples("doctor", "doctor --pool system --policy policy.yml"))
def doctor(
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="The pool that a worker here would serve.")
    ] = None,
    policy: PolicyFile = None,
    bootstrap: BootstrapPath = None,
    as_json: AsJson = False,
) -> None:
    """Check these settings and the installation that they lead to, and name what is wrong."""
    from syspool._doctor_installation import examine_installation
    from syspool._doctor_settings import examine_settings
    from syspool._findings import report

    findings = [*examine_settings(pool, policy, bootstrap), *examine_installation()]
    exit_with(report(findings, as_json=as_json))
