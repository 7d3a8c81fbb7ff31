"""`syspool bootstrap`: how far the deployment has converged."""

from syspool._commands.common import AsJson, examples, group

bootstrap = group("See how far the deployment has converged.")


@bootstrap.command(epilog=examples("bootstrap status"))
def status(as_json: AsJson = False) -> None:
    """Show each initialiser's flag and last error, and the next wake."""
    from syspool import _bootstrap

    _bootstrap.show_status(as_json=as_json)
