"""What `syspool flow` does. Each function raises if it has not succeeded."""

import base64
import sys
from collections.abc import Iterator
from pathlib import Path

from syspool._client import Client, checked, connect, through_outages
from syspool._console import answer, answer_json, answer_list, note
from syspool._errors import ApiError
from syspool._files import display_name, read_bytes
from syspool_protocol import exact_json, flow_wire, wire

_SLOW_MS = 10_000


def put_blueprint(file: Path, name: str, workspace: str) -> None:
    request = checked(
        flow_wire.BlueprintPut,
        workspace=workspace,
        name=name,
        content=base64.b64encode(read_bytes(file)).decode(),  # so that its encoding is kept
        file=display_name(file)[-500:],
    )
    stored = _post("blueprints/put", request, flow_wire.BlueprintChanged)
    for warning in stored.warnings:
        note(warning)
    answer(f"{name} is stored in {workspace}{'' if stored.changed else ' (unchanged)'}")


def get_blueprint(name: str, workspace: str) -> None:
    request = checked(flow_wire.BlueprintName, workspace=workspace, name=name)
    stored = _post("blueprints/get", request, flow_wire.StoredBlueprint)
    answer_json(exact_json.dumps(stored.blueprint))


def list_blueprints(workspace: str, *, as_json: bool) -> None:
    request = checked(flow_wire.InWorkspace, workspace=workspace)
    names = _post("blueprints/list", request, flow_wire.BlueprintNames).names
    if as_json:
        answer_json(exact_json.dumps(names))
    elif names:
        answer("\n".join(names))
    else:
        note(f"{workspace} has no blueprint")


def delete_blueprint(name: str, workspace: str) -> None:
    request = checked(flow_wire.BlueprintName, workspace=workspace, name=name)
    _post("blueprints/delete", request, flow_wire.BlueprintChanged)
    answer(f"{name} is deleted from {workspace}")


def start(
    flow_id: str,
    blueprint: str,
    workspace: str,
    parameters: dict[str, str],
    description: str | None,
    *,
    as_json: bool,
) -> None:
    request = checked(
        flow_wire.FlowStart,
        workspace=workspace,
        flow_id=flow_id,
        blueprint=blueprint,
        parameters=parameters,
        description=description,
        wait_ms=0,
    )
    _see_through("flows/start", request, f"{flow_id} is running in {workspace}", as_json=as_json)


def stop(flow_id: str, workspace: str, *, as_json: bool) -> None:
    request = checked(flow_wire.FlowStop, workspace=workspace, flow_id=flow_id, wait_ms=0)
    _see_through("flows/stop", request, f"{flow_id} is stopped in {workspace}", as_json=as_json)


def list_flows(workspace: str | None, *, as_json: bool) -> None:
    query = checked(flow_wire.FlowQuery, workspace=workspace)
    with connect() as client:
        pages = [client.post("/api/flows/list", query, flow_wire.Flows)]
        while pages[-1].next is not None:
            query = query.model_copy(update={"after": pages[-1].next})
            pages.append(client.post("/api/flows/list", query, flow_wire.Flows))
    flows = [flow for page in pages for flow in page.flows]
    answer_list(
        flows,
        "WORKSPACE ID STATUS BLUEPRINT QUEUES DESCRIPTION",
        lambda f: [f.workspace, f.flow_id, f.status, f.blueprint, len(f.queues), f.description],
        if_none="there is no flow",
        as_json=as_json,
    )


def send(
    flow_id: str, interface: str, message: str, workspace: str, output: str | None, timeout: float
) -> None:
    if message == "-":
        message = sys.stdin.buffer.read(wire.MAX_BODY_BYTES).decode("utf-8-sig", "surrogateescape")
    request = checked(
        flow_wire.FlowSend,
        workspace=workspace,
        flow_id=flow_id,
        interface=interface,
        message=message,
        output=output,
        timeout_seconds=timeout,
    )
    sent = _post("flows/send", request, flow_wire.FlowSent)
    if sent.answer is None:
        note(f"sent, as message {sent.sequence} of {interface}")
    else:
        answer(sent.answer)


def read(flow_id: str, interface: str, workspace: str, *, as_json: bool) -> None:
    request = checked(flow_wire.FlowRead, workspace=workspace, flow_id=flow_id, interface=interface)
    if as_json:
        answer_json(exact_json.dumps(list(_messages(request))))
        return
    for each in _messages(request):
        answer(each.message)


def list_set_aside(workspace: str, *, as_json: bool) -> None:
    query = checked(flow_wire.SetAsideQuery, workspace=workspace)
    messages: list[flow_wire.SetAsideMessage] = []
    route = "/api/flows/set-aside"
    with connect() as client:
        while page := client.post(route, query, flow_wire.SetAsideMessages).messages:
            messages += page
            query = query.model_copy(update={"after": page[-1].set_aside_id})
    answer_list(
        messages,
        "ID PROCESSOR MESSAGE ERROR",
        lambda m: [m.set_aside_id, m.processor, m.message[:60], m.error],
        if_none="no message has been set aside",
        as_json=as_json,
    )


def _messages(request: flow_wire.FlowRead) -> Iterator[flow_wire.FlowMessage]:
    with connect() as client:
        while page := client.post("/api/flows/read", request, flow_wire.FlowMessages).messages:
            yield from page
            request = request.model_copy(update={"after": page[-1].sequence})


def _see_through(route: str, request: flow_wire.FlowStop, done: str, *, as_json: bool) -> None:
    with connect() as client:
        work = client.post(f"/api/{route}", request, flow_wire.FlowWork)
        if work.status == "RUNNING":
            work = _wait(client, request.workspace, work.execution_id)
    if work.status != "COMPLETED":
        raise ApiError(work.error or f"its execution ended as {work.status}")
    for warning in work.result.get("warnings", []) if isinstance(work.result, dict) else []:
        note(f"warning: {warning}")
    if as_json:
        answer_json(exact_json.dumps(work.result))
    else:
        answer(done)


def _wait(client: Client, workspace: str, execution_id: int) -> flow_wire.FlowWork:
    request = flow_wire.FlowWait(workspace=workspace, execution_id=execution_id, wait_ms=_SLOW_MS)
    said_so = False
    while True:
        work = through_outages(
            execution_id, lambda: client.post("/api/flows/wait", request, flow_wire.FlowWork)
        )
        if work.status != "RUNNING":
            return work
        if not said_so:
            note(f"still waiting for execution {execution_id}, which needs a system worker")
        said_so = True


def _post(route: str, request: wire.Message, reply: type[wire.M]) -> wire.M:
    with connect() as client:
        return client.post(f"/api/{route}", request, reply)
