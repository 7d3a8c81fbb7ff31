"""`syspool flow`: blueprints, and the flows that run from them."""

from pathlib import Path
from typing import Annotated

import typer

from syspool._commands.common import AsJson, Workspace, examples, group
from syspool._errors import UsageError

flow = group("Store blueprints, start and stop flows, and send them messages.")

BlueprintName = Annotated[str, typer.Argument(metavar="NAME", help="The blueprint's name.")]
FlowId = Annotated[str, typer.Argument(metavar="ID", help="The flow's id.")]
Interface = Annotated[str, typer.Argument(metavar="INTERFACE", help="One of its interfaces.")]


@flow.command(epilog=examples("flow put-blueprint blueprint.yml --name words --workspace default"))
def put_blueprint(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="YAML or JSON.", readable=False)],
    name: Annotated[str, typer.Option(metavar="N", help="The blueprint's name.")],
    workspace: Workspace,
) -> None:
    """Check a blueprint and store it."""
    from syspool import _flows

    _flows.put_blueprint(file, name, workspace)


@flow.command(epilog=examples("flow get-blueprint words --workspace default"))
def get_blueprint(name: BlueprintName, workspace: Workspace) -> None:
    """Print a blueprint as JSON."""
    from syspool import _flows

    _flows.get_blueprint(name, workspace)


@flow.command(epilog=examples("flow list-blueprints --workspace default"))
def list_blueprints(workspace: Workspace, as_json: AsJson = False) -> None:
    """List a workspace's blueprints."""
    from syspool import _flows

    _flows.list_blueprints(workspace, as_json=as_json)


@flow.command(epilog=examples("flow delete-blueprint words --workspace default"))
def delete_blueprint(name: BlueprintName, workspace: Workspace) -> None:
    """Delete a blueprint. Its flows run on."""
    from syspool import _flows

    _flows.delete_blueprint(name, workspace)


@flow.command(
    epilog=examples("flow start main --blueprint words --workspace default --param size=3")
)
def start(
    flow_id: FlowId,
    blueprint: Annotated[str, typer.Option(metavar="N", help="The blueprint's name.")],
    workspace: Workspace,
    param: Annotated[
        list[str] | None, typer.Option(metavar="K=V", help="A parameter. May be repeated.")
    ] = None,
    description: Annotated[
        str | None, typer.Option(metavar="TEXT", help="By default, the blueprint's.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Start a flow, and return when all its queues exist."""
    parameters = _parameters(param or [])
    from syspool import _flows

    _flows.start(flow_id, blueprint, workspace, parameters, description, as_json=as_json)


@flow.command(epilog=examples("flow stop main --workspace default"))
def stop(flow_id: FlowId, workspace: Workspace, as_json: AsJson = False) -> None:
    """Stop a flow, and return when its queues and its record are gone."""
    from syspool import _flows

    _flows.stop(flow_id, workspace, as_json=as_json)


@flow.command("list", epilog=examples("flow list"))
def list_flows(
    workspace: Annotated[
        str | None, typer.Option(metavar="W", help="By default, all that you may see.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List flows. The JSON has their parameters, interfaces and queues too."""
    from syspool import _flows

    _flows.list_flows(workspace, as_json=as_json)


@flow.command(
    epilog=examples("flow send main text 'hello there' --workspace default --output tagged")
)
def send(
    flow_id: FlowId,
    interface: Interface,
    message: Annotated[
        str, typer.Argument(metavar="MESSAGE", help="JSON or text, or - for standard input.")
    ],
    workspace: Workspace,
    output: Annotated[
        str | None,
        typer.Option(metavar="INTERFACE", help="Print what comes of the message there."),
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", min=0.001, max=100, help="For an answer.")
    ] = 30,
) -> None:
    """Feed an interface. For a request/response interface, print the answer."""
    from syspool import _flows

    _flows.send(flow_id, interface, message, workspace, output, timeout)


@flow.command(epilog=examples("flow read main tagged --workspace default"))
def read(
    flow_id: FlowId, interface: Interface, workspace: Workspace, as_json: AsJson = False
) -> None:
    """Print the messages on an interface, oldest first, and leave them there."""
    from syspool import _flows

    _flows.read(flow_id, interface, workspace, as_json=as_json)


@flow.command(epilog=examples("flow set-aside --workspace default"))
def set_aside(workspace: Workspace, as_json: AsJson = False) -> None:
    """List the messages that processors gave up on, each with its error."""
    from syspool import _flows

    _flows.list_set_aside(workspace, as_json=as_json)


def _parameters(pairs: list[str]) -> dict[str, str]:
    parameters: dict[str, str] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not name or not equals:
            raise UsageError(f"--param takes NAME=VALUE, not {pair!r}")
        if name in parameters:
            raise UsageError(f"--param {name} is given twice")
        parameters[name] = value
    return parameters
