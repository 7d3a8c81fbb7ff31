"""`syspool keda`: the objects with which KEDA scales a pool."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from syspool._commands.common import examples, group
from syspool._console import answer

if TYPE_CHECKING:
    from syspool._keda import Manifest

keda = group("Scale a pool with KEDA, from zero and back.")


def _number(text: str, least: int = 1) -> Any:
    return typer.Option(metavar="N", min=least, max=2**31 - 1, help=text)


def _text(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _scaling_options(
    pool: Annotated[str, _text("NAME", "It scales noetl-worker-<NAME>-pool.")] = "system",
    namespace: Annotated[str, _text("NAME", "The Deployment's.")] = "noetl",
    min_replicas: Annotated[int, _number("Workers when there is no work.", 0)] = 0,
    max_replicas: Annotated[int, _number("Workers at the most.")] = 10,
    polling_seconds: Annotated[int, _number("How often KEDA looks for work.")] = 10,
    cooldown_seconds: Annotated[int, _number("Idle time before the last worker goes.")] = 300,
    commands_per_replica: Annotated[int, _number("Waiting or running, for each worker.")] = 10,
    rows_per_replica: Annotated[int, _number("Pending outbox rows for each worker.")] = 1000,
    nats_monitor: Annotated[
        str, _text("HOST:PORT", "NATS's monitoring port. Of a cluster, the headless Service's.")
    ] = "nats-headless.nats.svc:8222",
    nats_https: Annotated[bool, typer.Option("--nats-https", help="That port has TLS.")] = False,
    nats_account: Annotated[str, _text("NAME", "The account that has the streams.")] = "$G",
    server_url: Annotated[
        str | None, _text("URL", "As KEDA reaches the server. By default, the chart's Service.")
    ] = None,
    secret: Annotated[
        str, _text("NAME", "The Secret with the token.")
    ] = "noetl-internal-api-token",
    secret_key: Annotated[str, _text("KEY", "The token's key in it.")] = "token",
) -> None:
    """The fields of `Scaling`, declared once for both commands."""


def _given_manifests(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's first parameter, the manifests, by the options that describe them."""
    shared = inspect.signature(_scaling_options).parameters
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command, assigned=("__name__", "__doc__"))
    def run(**options: Any) -> None:
        from syspool._keda import Scaling, manifests

        scaling = Scaling(**{name: options.pop(name) for name in shared})
        command(manifests(scaling), **options)

    signature = inspect.Signature([*own, *shared.values()])
    vars(run)["__signature__"] = signature
    run.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}
    return run


@keda.command(epilog=examples("keda render --namespace noetl --max-replicas 4"))
@_given_manifests
def render(manifests: list["Manifest"]) -> None:
    """Print the pool's ScaledObject and its TriggerAuthentication."""
    from syspool._keda import as_yaml

    answer(as_yaml(manifests))


@keda.command(epilog=examples("keda apply --dry-run", "keda apply --context production"))
@_given_manifests
def apply(
    manifests: list["Manifest"],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Have the cluster check them, and store nothing.")
    ] = False,
    kubeconfig: Annotated[Path | None, _text("FILE", "By default, as for kubectl.")] = None,
    context: Annotated[str | None, _text("NAME", "One of the kubeconfig's.")] = None,
) -> None:
    """Create or update those objects in a cluster."""
    from syspool import _keda_apply

    for line in _keda_apply.apply(manifests, kubeconfig, context, dry_run=dry_run):
        answer(line)
