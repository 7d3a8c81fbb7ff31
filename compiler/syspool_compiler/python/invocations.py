"""Lowers Python's calls and attribute reads, and refuses those that the library cannot honour."""

from __future__ import annotations

import ast
import datetime
import hashlib
import re
import types
import uuid
from typing import TYPE_CHECKING

from syspool_compiler import ir
from syspool_compiler.diagnostics import did_you_mean
from syspool_compiler.python import calls
from syspool_compiler.python.calls import Arguments
from syspool_compiler.python.library import ClassEntry, Entry, FunctionEntry

if TYPE_CHECKING:
    from syspool_compiler.python.expressions import Expressions

# CPython's own types say which attributes a program may expect to find.
_BUILT_IN_TYPES = (str, bytes, list, tuple, dict, set, range, int, bool, float, type(None))
_OTHER_TYPES = (
    datetime.datetime,
    datetime.timedelta,
    re.Match,
    re.Pattern,
    uuid.UUID,
    type(hashlib.sha256()),
    OSError,
    SyntaxError,  # which has the `msg` and `lineno` of a JSONDecodeError
    types.GeneratorType,
)
_HAVE_ATTRIBUTES = (
    *_BUILT_IN_TYPES,
    datetime.date,
    datetime.datetime,
    datetime.timedelta,
    types.FunctionType,
    types.GeneratorType,
)
_RUNTIME_CONSTANTS = {"UNDEFINED": ir.UNDEFINED, "STOP": ir.STOP}


def _runtime_member(code: Expressions, node: ast.expr) -> str | None:
    """The name in `rt.name`, which only the library may write."""
    match node:
        case ast.Attribute(ast.Name("rt"), name) if code.origin.is_library:
            return name
    return None


def attribute(code: Expressions, node: ast.Attribute) -> ir.Operand:
    if name := _runtime_member(code, node):
        return _RUNTIME_CONSTANTS[name]
    if (owner := _built_in_owner(code, node)) is not None:
        method = ir.Constant(owner.members[node.attr].value)
        return code.helper("builtins", "_unbound", ir.Constant(owner.value), method)
    if (entry := code.names.entry_for(node)) is not None:
        return code.names.value_of(entry, node)
    _check_attribute(code, node, node.attr)
    receiver = code.value(node.value)
    if code.origin.is_library:  # it reads only its own classes' fields this way
        return code.builder.native("get_attribute", receiver, ir.Constant(node.attr))
    return calls.load_attribute(code.builder, code.origin.library, receiver, node.attr)


def _built_in_owner(code: Expressions, node: ast.expr) -> ClassEntry | None:
    """The class in a step's `str.lower`. Such a method trusts its `self`, so that needs a check."""
    if isinstance(node, ast.Attribute) and not code.origin.is_library:
        owner = code.names.entry_for(node.value)
        if isinstance(owner, ClassEntry) and owner.is_builtin and node.attr in owner.members:
            return None if owner.members[node.attr].is_marked("staticmethod") else owner
    return None


def _check_attribute(code: Expressions, node: ast.AST, name: str) -> None:
    library = code.origin.library
    if code.origin.is_library or library.methods_named(name) or name in library.attribute_names:
        return
    if any(hasattr(each, name) for each in _BUILT_IN_TYPES + _OTHER_TYPES):
        code.refuse(node, f"the attribute `{name}`")
    else:
        hint = did_you_mean(name, library.attribute_names) or f'for a key, write `["{name}"]`'
        code.origin.warn(node, f"no value has the attribute `{name}`", hint)


def call(code: Expressions, node: ast.Call) -> ir.Operand:
    builder, library = code.builder, code.origin.library
    if name := _runtime_member(code, node.func):
        return builder.native(name, *map(code.value, node.args))
    if any(isinstance(each, ast.Starred) for each in node.args) or any(
        keyword.arg is None for keyword in node.keywords
    ):
        return _call_unpacked(code, node)
    if isinstance(node.func, ast.Name) and code.scope.owner_of(node.func.id) is None:
        if node.func.id in ("getattr", "hasattr"):
            return _reflect(code, node, node.func.id)
        if node.func.id in ("globals", "locals"):
            return _snapshot(code, node.func.id)
        if node.func.id == "isinstance" and len(node.args) == 2:
            node = ast.copy_location(
                ast.Call(node.func, _without_unions(node.args), node.keywords), node
            )
    is_unbound = _built_in_owner(code, node.func) is not None
    entry = code.names.entry_for(node.func)
    if entry is not None and not is_unbound:
        return _call_entry(code, node, entry)
    if is_unbound or not isinstance(node.func, ast.Attribute):
        return calls.call_value(builder, code.value(node.func), _arguments(code, node))
    _check_attribute(code, node.func, node.func.attr)
    if node.func.attr in ("update", "setdefault", "pop"):
        refuse_changing_a_snapshot(code, node.func.value)
    receiver = code.value(node.func.value)
    return calls.call_method(builder, library, receiver, node.func.attr, _arguments(code, node))


def _without_unions(nodes: list[ast.expr]) -> list[ast.expr]:
    """The arguments of `isinstance`, with `int | None` written as a tuple of classes."""

    def classes(node: ast.expr, in_union: bool = False) -> ast.expr:
        match node:
            case ast.BinOp(left, ast.BitOr(), right):
                members = [classes(left, True), classes(right, True)]
                return ast.copy_location(ast.Tuple(members, ast.Load()), node)
            case ast.Tuple(members):
                return ast.copy_location(ast.Tuple(list(map(classes, members)), ast.Load()), node)
            case ast.Constant(None) if in_union:
                return ast.copy_location(ast.Attribute(node, "__class__", ast.Load()), node)
        return node

    return [nodes[0], classes(nodes[1])]


def _arguments(code: Expressions, node: ast.Call) -> Arguments:
    positional = [code.value(each) for each in node.args]
    return Arguments(positional, {str(each.arg): code.value(each.value) for each in node.keywords})


def _call_entry(code: Expressions, node: ast.Call, entry: Entry) -> ir.Operand:
    name, arguments = ast.unparse(node.func), _arguments(code, node)
    function, checked = entry, arguments
    if isinstance(entry, ClassEntry) and "__new__" in entry.members:
        function = entry = entry.members["__new__"]
    elif isinstance(entry, ClassEntry) and "__init__" in entry.all_members:
        function, checked = entry.all_members["__init__"], arguments.after(ir.NONE)
    elif isinstance(entry, ClassEntry) and entry.is_builtin:
        return code.refuse(node, f"making a `{name}`")
    if isinstance(function, FunctionEntry) and (problem := calls.mismatch(function, checked)):
        code.origin.error(node, f"{name}(): {problem}")
        return ir.NONE
    if isinstance(entry, FunctionEntry):
        return calls.call_library(code.builder, entry, arguments)
    return calls.call_value(code.builder, code.names.value_of(entry, node.func), arguments)


def _call_unpacked(code: Expressions, node: ast.Call) -> ir.Operand:
    builder, callee = code.builder, code.value(node.func)
    positional, named = code.list_of(node.args), builder.dict_of([])
    for keyword in node.keywords:
        more = code.value(keyword.value)
        if keyword.arg is not None:
            more = builder.dict_of([(ir.Constant(keyword.arg), more)])
        builder.native("dict_merge", named, more, ir.TRUE)
    return builder.native("call_unpacked", callee, positional, named)


def _reflect(code: Expressions, node: ast.Call, function: str) -> ir.Operand:
    """getattr and hasattr. Methods are linked by name, so only a literal name can find one."""
    builder = code.builder
    match node.args:
        case [subject, ast.Constant(str(name)), *fallback] if len(fallback) < 2:
            receiver = code.value(subject)
        case _:
            known = tuple(
                sorted({name for each in _BUILT_IN_TYPES for name in dir(each) if name[0] != "_"})
            )
            return code.helper(
                "builtins", f"_{function}", ir.Constant(known), *map(code.value, node.args)
            )
    owners = tuple(each.__name__ for each in _HAVE_ATTRIBUTES if name in dir(each))
    present = code.helper(
        "builtins", "_has_attribute", receiver, ir.Constant(name), ir.Constant(owners)
    )
    if function == "hasattr":
        return present
    if owners and name != "__dict__":
        _check_attribute(code, node, name)
    result = builder.copy(code.value(fallback[0]) if fallback else ir.NONE)
    with builder.when(present if fallback else ir.TRUE):
        builder.move(result, calls.load_attribute(builder, code.origin.library, receiver, name))
    return result


def refuse_changing_a_snapshot(code: Expressions, container: ast.expr) -> None:
    match container:
        case ast.Call(ast.Name("globals" | "locals" as name)) if not code.scope.owner_of(name):
            code.refuse(container, f"changing `{name}()`", "assign to the variable itself")


def _snapshot(code: Expressions, function: str) -> ir.Operand:
    """globals() and locals() give a copy: good for asking whether a name is bound."""
    scope = code.scope.outermost if function == "globals" else code.scope
    snapshot = code.builder.dict_of([])
    for name, slot in scope.variables.items():
        with code.builder.when_bound(slot):
            code.builder.native("dict_set", snapshot, ir.Constant(name), slot)
    return snapshot
