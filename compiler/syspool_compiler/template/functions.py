"""Lowers a template's filters, tests, function calls and method calls to calls of the library."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jinja2 import nodes as jinja

from syspool_compiler import ir
from syspool_compiler.diagnostics import did_you_mean
from syspool_compiler.python import calls
from syspool_compiler.python.calls import Arguments
from syspool_compiler.python.library import FunctionEntry
from syspool_compiler.python.library_code import LIBRARY

if TYPE_CHECKING:
    from syspool_compiler.template.expressions import Expressions

# In the library, `filter_upper` is the filter `upper`, and so on.
_MODULES = {"filter": "filters", "test": "tests", "function": "templates"}
_OPERATOR_TESTS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_GUARDS = ("default", "d", "defined", "undefined")
# These filters take the name of another filter, or of a test, as this positional argument.
_TAKES_A_NAME = {
    "map": (0, "filter"),
    "select": (0, "test"),
    "reject": (0, "test"),
    "selectattr": (1, "test"),
    "rejectattr": (1, "test"),
}
_HTML = "it only makes HTML"
_LEFT_OUT = {
    **dict.fromkeys(["e", "escape", "forceescape", "striptags", "urlize", "xmlattr"], _HTML),
    "random": "use the `random` module in a python step",
    "encrypt_secret": "secrets never enter a playbook; name one in a tool's `auth`",
    "token": "secrets never enter a playbook; name one in a tool's `auth`",
}
_TEMPLATE_METHODS = ("cycle", "changed", "next", "reset")  # of `loop` and of a cycler


def names_of(kind: str) -> list[str]:
    prefix = f"{kind}_"
    public = LIBRARY.module(_MODULES[kind]).public
    return [name.removeprefix(prefix) for name in public if name.startswith(prefix)]


def _find(code: Expressions, node: jinja.Node, kind: str, name: str) -> FunctionEntry | None:
    entry = LIBRARY.module(_MODULES[kind]).find(f"{kind}_{_OPERATOR_TESTS.get(name, name)}")
    if isinstance(entry, FunctionEntry):
        return entry
    if name in _LEFT_OUT:
        code.error(node, name, f"the {kind} `{name}` is not supported", _LEFT_OUT[name])
    else:
        code.error(node, name, f"no {kind} `{name}`", did_you_mean(name, names_of(kind)))
    return None


def apply(
    code: Expressions, node: jinja.Filter | jinja.Test, block: ir.Operand = ir.UNDEFINED
) -> ir.Operand:
    """`block` is the text that a `{% filter %}` or `{% set %}` block feeds to the first filter."""
    if node.node is None:
        subject = block
    elif isinstance(node.node, jinja.Filter):
        subject = apply(code, node.node, block)
    else:
        subject = code.value(node.node, is_guarded=node.name in _GUARDS)
    is_test = isinstance(node, jinja.Test)
    arguments = _arguments(code, node)
    if is_test and node.name in ("filter", "test"):
        return code.builder.native("op_in", subject, ir.Constant(tuple(names_of(node.name))))
    if not is_test and node.name in _TAKES_A_NAME:
        _link_named_function(code, node, arguments)
    entry = _find(code, node, "test" if is_test else "filter", node.name)
    return _call_entry(code, node, node.name, entry, arguments.after(subject))


def _link_named_function(
    code: Expressions, node: jinja.Filter | jinja.Test, arguments: Arguments
) -> None:
    position, kind = _TAKES_A_NAME[node.name]
    match arguments.positional[position : position + 1]:
        case [ir.Constant(str(name))]:
            if entry := _find(code, node, kind, name):
                arguments.positional[position] = ir.Constant(entry.value)
        case [_]:
            code.error(node, node.name, f"`{node.name}` needs the {kind}'s name as a literal")


def call(code: Expressions, node: jinja.Call) -> ir.Operand:
    callee = node.node
    if isinstance(callee, jinja.Name) and not code.is_local(callee.name):
        entry = _find(code, callee, "function", callee.name)
        return _call_entry(code, callee, callee.name, entry, _arguments(code, node))
    if not isinstance(callee, jinja.Getattr):
        return calls.call_value(code.builder, code.value(callee), _arguments(code, node))
    name = callee.attr
    if not LIBRARY.methods_named(name) and name not in _TEMPLATE_METHODS:
        return code.error(
            callee, name, f"no method `{name}`", did_you_mean(name, LIBRARY.attribute_names)
        )
    receiver = code.value(callee.node)
    return calls.call_method(code.builder, LIBRARY, receiver, name, _arguments(code, node))


def _arguments(code: Expressions, node: jinja.Call | jinja.Filter | jinja.Test) -> Arguments:
    if node.dyn_args or node.dyn_kwargs:
        code.error(node, "", "`*` and `**` in a call are not supported in templates")
    positional = [code.value(each) for each in node.args]
    keywords = (each for each in node.kwargs if isinstance(each, jinja.Keyword))
    return Arguments(positional, {each.key: code.value(each.value) for each in keywords})


def _call_entry(
    code: Expressions,
    node: jinja.Node,
    name: str,
    entry: FunctionEntry | None,
    arguments: Arguments,
) -> ir.Operand:
    if entry is None:
        return ir.UNDEFINED
    if problem := calls.mismatch(entry, arguments):
        return code.error(node, name, f"`{name}`: {problem}")
    return calls.call_library(code.builder, entry, arguments)
