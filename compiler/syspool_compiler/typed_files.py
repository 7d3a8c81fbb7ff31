"""Reads an operator's YAML file into a pydantic model, with the loader that reads playbooks.

So such a file may be saved in the same ways, and its faults are shown in the same form.
"""

from collections.abc import Iterator
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from syspool_compiler import loader
from syspool_compiler.diagnostics import Report, did_you_mean
from syspool_compiler.nodes import Mapping, Node, Sequence, describe, to_json
from syspool_protocol import exact_json

Model = TypeVar("Model", bound=BaseModel)

_SHAPES = {
    **dict.fromkeys(["model_type", "dict_type"], "a mapping"),
    **dict.fromkeys(["list_type", "tuple_type", "frozen_set_type"], "a list"),
    **dict.fromkeys(["int_type", "int_parsing", "int_from_float"], "a whole number"),
    **dict.fromkeys(["bool_type", "bool_parsing"], "true or false"),
    "string_type": "text",
}


def read_model(
    source: bytes | str, file: str, model: type[Model], *, context: object = None
) -> Model:
    """Raises a CompileError that holds every fault, each at its line and column.

    A validator's ValueError is blamed on the value that it was given. Top-level keys that start
    with `x-` are left out, as a place for YAML anchors. `context` is for the model's validators.
    """
    document = loader.load(source, file)
    try:
        data = exact_json.loads(document.text.encode())  # JSON keeps every digit of its decimals
    except exact_json.MalformedJson:
        data = to_json(document.root)
    if isinstance(data, dict):
        data = {key: value for key, value in data.items() if not key.startswith("x-")}
    try:
        value = model.model_validate(data, context=context)
    except ValidationError as error:
        for fault in error.errors():
            _report(fault, document.root, model, document.report)
    document.report.raise_errors()
    return value


def _report(fault: ErrorDetails, root: Node, model: type[BaseModel], report: Report) -> None:
    node, key_at, name = root, root.at, "the file"
    keys = []
    for step in fault["loc"]:
        if isinstance(node, Mapping) and isinstance(step, str) and step in node.values:
            key_at = node.key_at[step]
            node, name = node.values[step], f"`{step}`"
            keys.append(step)
        elif isinstance(node, Sequence) and isinstance(step, int):
            node, name = node.items[step], f"an item of {name}"
            key_at = node.at
    kind = fault["type"]
    if kind == "missing":
        report.error(key_at, f"{name} needs `{fault['loc'][-1]}`")
    elif kind == "extra_forbidden":
        known = _keys_under(model, keys[:-1])
        hint = did_you_mean(keys[-1], known) or f"the keys here are: {', '.join(known)}"
        report.error(key_at, f"unknown key {name}", hint)
    elif kind in _SHAPES:
        report.error(node.at, f"{name} must be {_SHAPES[kind]}, not {describe(node)}")
    else:
        at = key_at if isinstance(node, Mapping) or fault["loc"][-1:] == ("[key]",) else node.at
        if kind == "value_error":
            report.error(at, str(fault["ctx"]["error"]))
        else:
            report.error(at, f"{name} {fault['msg'].removeprefix('Input ')}")


def _keys_under(model: type[BaseModel], keys: list[str]) -> list[str]:
    """The fields of the model that a path of keys leads to. Users' own keys are passed over."""
    for key in keys:
        if key in model.model_fields:
            model = next(_models_in(model.model_fields[key].annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
