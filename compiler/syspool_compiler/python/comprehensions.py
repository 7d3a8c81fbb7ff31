"""Lowers comprehensions to loops in the function that holds them, and generator expressions to
generators."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import TYPE_CHECKING

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.python.scopes import Comprehension, Scope, assigned_names

if TYPE_CHECKING:
    from syspool_compiler.python.expressions import Expressions


def lower(outer: Expressions, node: Comprehension) -> ir.Operand:
    builder = outer.builder
    # As in CPython, only the first iterable is evaluated at once, and in the outer scope.
    first = builder.native("iterate", outer.value(node.generators[0].iter))
    inner_nodes = list(ast.walk(node))[1:]
    makes_closures = any(isinstance(each, ast.Lambda | ast.GeneratorExp) for each in inner_nodes)
    if not isinstance(node, ast.GeneratorExp) and not makes_closures:
        return _collect(_enter(outer, builder, node), node, first)
    # A frame of its own, so that closures from separate runs do not share a variable.
    is_generator = isinstance(node, ast.GeneratorExp)
    nested = builder.nested("<comprehension>", ir.Signature.of("first"), is_generator)
    inner = _enter(outer, nested, node)
    if isinstance(node, ast.GeneratorExp):
        element = node.elt
        _loops(
            inner,
            node.generators,
            nested.parameters[0],
            lambda: nested.yield_value(inner.value(element)),
        )
        function = nested.finish()
    else:
        function = nested.finish(_collect(inner, node, nested.parameters[0]))
    return builder.call(builder.closure(function), first)


def _enter(outer: Expressions, builder: Builder, node: Comprehension) -> Expressions:
    scope = Scope(builder, outer.scope)
    scope.declare(assigned_names(clause.target for clause in node.generators))
    return outer.within(scope)


def _collect(inner: Expressions, node: Comprehension, first: ir.Operand) -> ir.Operand:
    builder = inner.builder
    result = builder.dict_of([]) if isinstance(node, ast.DictComp) else builder.list_of([])

    def add() -> None:
        if isinstance(node, ast.DictComp):
            builder.native("dict_set", result, inner.value(node.key), inner.value(node.value))
        else:
            builder.native("list_append", result, inner.value(node.elt))

    with builder.temporaries():
        _loops(inner, node.generators, first, add)
    return builder.native("set_from", result) if isinstance(node, ast.SetComp) else result


def _loops(
    inner: Expressions,
    clauses: list[ast.comprehension],
    iterable: ir.Operand,
    produce: Callable[[], None],
) -> None:
    clause, *rest = clauses
    if clause.is_async:
        inner.refuse(clause.target, "`async for`")
    with inner.builder.for_each(iterable) as (item, loop):
        inner.assign(clause.target, item)
        for condition in clause.ifs:
            inner.branch(condition, False, loop.again)
        if rest:
            _loops(inner, rest, inner.value(rest[0].iter), produce)
        else:
            produce()
