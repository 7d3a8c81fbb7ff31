"""Checks the parameters of each kind of tool."""

from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from pydantic import BaseModel

from syspool_compiler.diagnostics import Report, did_you_mean
from syspool_compiler.nodes import Mapping, Node, Scalar, Sequence, describe
from syspool_compiler.python.step import Import
from syspool_compiler.workflow.fields import Fields, as_name, as_seconds, is_computed
from syspool_compiler.workflow.model import Call
from syspool_compiler.workflow.read_plugins import read_plugin
from syspool_protocol import effects
from syspool_protocol.credential_effects import CredentialRequest
from syspool_protocol.jwt_effects import JwtRequest
from syspool_protocol.queue_effects import QueueRequest

_INTERNAL_TOKEN = "NOETL_INTERNAL_API_TOKEN"
_USE_HTTP = "put it behind an HTTP API and call that with `http`"
_DATABASE = ("the sandbox has no database connections", _USE_HTTP)
_PROCESS = ("the sandbox has no processes or files", f"compute with `python`, or {_USE_HTTP}")
_SERVICE = ("the sandbox has no client for that service", "call the service's API with `http`")
_UNAVAILABLE = {
    **dict.fromkeys(
        ["postgres", "duckdb", "ducklake", "snowflake", "snowflake_transfer", "transfer"], _DATABASE
    ),
    **dict.fromkeys(["shell", "container", "script"], _PROCESS),
    **dict.fromkeys(["agent", "gateway", "gcs", "mcp", "provider"], _SERVICE),
    **dict.fromkeys(
        ["artifact", "result_fetch"], ("results are never stored apart", "read the step's result")
    ),
    "secrets": ("secrets never enter the sandbox", "name the secret in a tool's `auth`"),
    "rhai": ("the sandbox has no Rhai interpreter", "use `python`"),
    "iterator": ("it is a form of loop", "give the step a `loop`"),
    "task_sequence": ("it is a form of pipeline", "make `tool` a list of tasks"),
    "playbooks": ("it is an old spelling", "use `playbook`"),
}


def refuse_kind(kind: Scalar, report: Report) -> None:
    name = str(kind.value)
    if name in _UNAVAILABLE:
        why, instead = _UNAVAILABLE[name]
        report.error(kind.at, f"the tool kind `{name}` cannot run here: {why}", instead)
        return
    known = [*CALL_READERS, "workbook"]
    hint = did_you_mean(name, known) or f"the kinds are: {', '.join(known)}"
    report.error(kind.at, f"no tool kind `{name}`", hint)


def _take_into(call: Call, fields: Fields, *spellings: str, required: bool = False) -> Node | None:
    node = fields.take(*spellings, required=required)
    if node is not None:
        call.parameters[spellings[0]] = node
    return node


def _take_timeout(call: Call, fields: Fields) -> None:
    node = _take_into(call, fields, "timeout", "timeout_seconds")
    if node is not None and not isinstance(node, Mapping) and not is_computed(node):
        call.parameters["timeout"] = Scalar(node.at, as_seconds(node, fields.report))


def _with_input(call: Call, fields: Fields, *other_spellings: str) -> Call:
    for spelling in (*other_spellings, "args", "input"):
        if (node := fields.data(spelling)) is not None:
            call.inputs.append(node)
    return call


def _literals_of(model: type[BaseModel], field: str) -> tuple[Any, ...]:
    return get_args(model.model_fields[field].annotation)


def _noop(fields: Fields) -> Call:
    call = Call(fields.at, "noop")
    _take_into(call, fields, "message")
    fields.ignore("result")
    if "result" in fields.mapping.values:  # even a null one
        call.parameters["result"] = fields.mapping.values["result"]
    return _with_input(call, fields)


def _http(fields: Fields) -> Call:
    call = _http_without_address(fields)
    _take_into(call, fields, "url", "endpoint", required=True)
    auth = _take_into(call, fields, "auth")
    if isinstance(auth, Mapping) and auth.values:
        _check_http_auth(Fields(auth, "`auth`", fields.report))
    return call


def _http_without_address(fields: Fields) -> Call:
    call = Call(fields.at, "http")
    method = _take_into(call, fields, "method")
    methods = _literals_of(effects.HttpRequest, "method")
    if (
        method
        and not is_computed(method)
        and str(getattr(method, "value", "")).upper() not in methods
    ):
        fields.choice("method", methods, "GET")
    if not is_computed(_take_into(call, fields, "response_type")):
        fields.choice("response_type", _literals_of(effects.HttpRequest, "response_type"), "json")
    for name in ("headers", "params", "form"):
        if (node := fields.data(name)) is not None:
            call.parameters[name] = node
    for name in ("json", "body", "payload", "data", "follow_redirects"):
        _take_into(call, fields, name)
    _take_timeout(call, fields)
    _take_into(call, fields, "verify_ssl", "verify")
    return _with_input(call, fields)


def _check_http_auth(auth: Fields) -> None:
    if "source" in auth or all(isinstance(each, Mapping) for each in auth.mapping.values.values()):
        hint = "name a secret: `auth: {type: bearer, credential: NAME}`"
        auth.report.error(auth.at, "cloud and provider credentials are not supported", hint)
        return
    if not is_computed(auth.take("type")):
        auth.choice("type", _literals_of(effects.HttpAuth, "type"), "bearer")
    auth.ignore(*effects.HttpAuth.model_fields)
    auth.finish()


def _system_call(fields: Fields) -> Call:
    """Shorthand for an `http` call of one of the server's internal routes, with its token."""
    call = _http_without_address(fields)
    route = fields.text("route", required=True) or ""
    call.parameters["url"] = Scalar(fields.at, f"/api/internal/{route.lstrip('/')}")
    call.parameters["auth"] = Scalar(fields.at, _INTERNAL_TOKEN)
    call.parameters.setdefault("method", Scalar(fields.at, "POST"))
    return call


def _take_operation(call: Call, fields: Fields, requests: Any, default: str | None) -> str | None:
    """The operation picks a request of the protocol, whose fields are its parameters."""
    choices = get_args(get_args(requests)[0]) if get_args(requests) else (requests,)
    models: dict[str, type[BaseModel]] = {
        operation: model for model in choices for operation in _literals_of(model, "operation")
    }
    named = fields.name("operation", required=default is None)
    operation = fields.choice("operation", models, "") if named else default
    if not operation:
        fields.ignore(*fields.unknown())
        return None
    for name, field in models[operation].model_fields.items():
        spellings = ("url", "nats_url") if name == "url" else (name,)
        _take_into(call, fields, *spellings, required=field.is_required() and name != "operation")
    call.parameters["operation"] = Scalar(fields.at, operation)
    return operation


def _broker_call(call: Call, fields: Fields, requests: object, default: str | None) -> Call:
    operation = _take_operation(call, fields, requests, default)
    if operation is None:
        return call
    fields.ignore("user", "password", "token")  # the host logs in to its own broker itself
    if operation == "js_publish":
        fields.ignore("stream", "encoding")
        _take_into(call, fields, "data", "payload")
    if operation == "kv_put":
        fields.ignore("ttl")
        _take_into(call, fields, "value", required=True)
    return _with_input(call, fields)


def _host_call(kind: str, requests: object, fields: Fields) -> Call:
    call = Call(fields.at, kind)
    return _with_input(call, fields) if _take_operation(call, fields, requests, None) else call


def _queue(fields: Fields) -> Call:
    call = Call(fields.at, "queue")
    operation = _take_operation(call, fields, QueueRequest, None)
    if operation in ("send", "call"):
        _take_into(call, fields, "data", required=True)
    if operation == "call":
        _take_timeout(call, fields)
    return _with_input(call, fields) if operation else call


def _nats(fields: Fields) -> Call:
    return _broker_call(Call(fields.at, "nats"), fields, effects.NatsRequest, None)


def _subscription(fields: Fields) -> Call:
    call = Call(fields.at, "subscription")
    source = fields.name("source")
    if source is not None and source.value != "nats":
        message = f"the source `{source.value}` cannot run here: the sandbox reaches only NATS"
        fields.report.error(source.at, message, "use `source: nats`")
        fields.ignore(*fields.unknown())
        return call
    call = _broker_call(call, fields, effects.SubscriptionRequest, "poll")
    fields.ignore("stream", "consumer")  # an ack id says where it is from
    return call


def _playbook(fields: Fields) -> Call:
    call = Call(fields.at, "playbook")
    _take_into(call, fields, "path", required="catalog_id" not in fields)
    for name in ("catalog_id", "version"):
        _take_into(call, fields, name)
    _take_timeout(call, fields)
    _take_into(call, fields, "return_step", "result_step")
    fields.ignore("return_result", "poll_interval", "task")  # it always waits for the result
    return _with_input(call, fields, "payload")


def _wasm(fields: Fields) -> Call:
    plugin = fields.nested("plugin")
    call = Call(fields.at, "wasm", read_plugin(plugin) if plugin.is_mapping else {})
    _take_timeout(call, fields)
    return _with_input(call, fields)


def _python(fields: Fields) -> Call:
    call = Call(fields.at, "python", imports=_libs(fields.take("libs"), fields.report))
    fields.ignore("assert")
    _take_timeout(call, fields)
    for name in ("env", "cwd", "python", "deps", "auth"):
        node = fields.take(name)
        if node is not None and not (isinstance(node, Mapping) and not node.values):
            message = f"`{name}` has no effect: a python step is compiled, and has no process"
            fields.report.warn(fields.key_at(name), message)
    script = fields.nested("script")
    code = _inline_script(script) if script.is_mapping else fields.take("code", required=True)
    fields.ignore("code")
    if code is not None and _is_code(code, fields.report):
        call.parameters["code"] = code
    return _with_input(call, fields)


def _inline_script(script: Fields) -> Node | None:
    source = script.nested("source")
    if source.text("type") in ("inline", None):
        return source.take("code", required=True)
    message = "code from a file or a URL cannot run here: it must be there at compile time"
    script.report.error(source.key_at("type"), message, "put it under `code`")
    return None


def _is_code(code: Node, report: Report) -> bool:
    if not isinstance(code, Scalar) or not isinstance(code.value, str):
        report.error(code.at, f"`code` must be text, not {describe(code)}")
        return False
    text, hint = code.value.strip(), "pass values in through `input`"
    if text.startswith("{{") and text.endswith("}}") and text.count("{{") == 1:
        report.error(code.at, "`code` cannot be a template: it is compiled before any run", hint)
        return False
    for number, line in enumerate(code.value.split("\n"), 1):
        if "{{ " in line and " }}" in line:
            at = code.locate(report.lines, number, "{{")
            report.warn(at, "templates in `code` are never rendered", hint)
    return True


def _libs(node: Node | None, report: Report) -> list[Import]:
    imports = []
    if isinstance(node, Sequence):
        names = (as_name(item, "a module", report) for item in node.items)
        return [Import(name.at, None, str(name.value)) for name in names if name]
    for alias, source in Fields(node, "`libs`", report).mapping.values.items():
        if isinstance(source, Mapping):
            fields = Fields(source, "an entry of `libs`", report)
            module, member = (
                fields.text("from", required=True),
                fields.text("import", required=True),
            )
            fields.finish()
            imports += [Import(source.at, alias, module, member)] if module and member else []
        elif name := as_name(source, "a module", report):
            imports.append(Import(name.at, None if alias == name.value else alias, str(name.value)))
    return imports


CALL_READERS: dict[str, Callable[[Fields], Call]] = {
    "credential": partial(_host_call, "credential", CredentialRequest),
    "http": _http,
    "jwt": partial(_host_call, "jwt", JwtRequest),
    "nats": _nats,
    "noop": _noop,
    "playbook": _playbook,
    "python": _python,
    "queue": _queue,
    "subscription": _subscription,
    "system_call": _system_call,
    "wasm": _wasm,
}
