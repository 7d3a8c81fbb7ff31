"""The commands that run the system: `demo`, `up`, `server` and `worker`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from syspool._commands.common import AsJson, BootstrapPath, PolicyFile, examples, exit_with
from syspool._errors import UsageError
from syspool._quick_start import do_without

commands = typer.Typer()

_WEBSOCKET_CLIENT = "aiohttp"  # nats-py would load it, for URLs that we do not take


@commands.command(epilog=examples("demo"))
def demo(as_json: AsJson = False) -> None:
    """Show the main job on a throw-away stack, and check it."""
    from syspool import _demo

    exit_with(_demo.demo(as_json=as_json))


@commands.command(
    epilog=examples("up", "up --port 0 --workers 2 --policy policy.yml --bootstrap bootstrap.yml")
)
def up(
    data: Annotated[
        Path, typer.Option(metavar="DIR", help="Where data, secrets and logs are kept.")
    ] = Path(".syspool"),
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="The server's; 0 picks a free one.")
    ] = 8082,
    workers: Annotated[
        int, typer.Option(metavar="N", min=0, help="System workers. A shared one joins, unless 0.")
    ] = 1,
    policy: PolicyFile = None,
    bootstrap: BootstrapPath = None,
) -> None:
    """Run Postgres, NATS, the server and workers on this machine."""
    from syspool import _up

    if bootstrap is not None and not workers:
        raise UsageError("--bootstrap needs a system worker, so --workers cannot be 0")
    _up.up(data, port=port, workers=workers, policy=policy, bootstrap=bootstrap)


@commands.command(epilog=examples("server --host 0.0.0.0 --port 8082"))
def server(
    host: Annotated[str | None, typer.Option(help="The address to listen on.")] = None,
    port: Annotated[
        int | None, typer.Option(metavar="N", min=0, max=65535, help="0 picks a free one.")
    ] = None,
) -> None:
    """Run the control plane, configured by the environment."""
    do_without(_WEBSOCKET_CLIENT)
    from syspool_server import ServerSettings, serve

    serve(ServerSettings.from_env(**_given(host=host, port=port)))


@commands.command(
    epilog=examples("worker --policy policy.yml", "worker --pool shared", "worker --resident none")
)
def worker(
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="The pool to serve, such as shared.")
    ] = None,
    resident: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="A playbook to keep running, or `none`. Repeatable."),
    ] = None,
    policy: PolicyFile = None,
    bootstrap: BootstrapPath = None,
) -> None:
    """Run a worker, configured by the environment."""
    do_without(_WEBSOCKET_CLIENT)
    import syspool_worker
    from syspool_worker import WorkerSettings, run_worker

    file = None if bootstrap is None else syspool_worker.BootstrapFile(bootstrap)
    settings = WorkerSettings.from_env(**_given(pool=pool, residents=resident, policy=policy))
    run_worker(settings, file)


def _given(**flags: object) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}
