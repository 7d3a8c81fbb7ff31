"""Lowers Python expressions, and assignments to the targets that they can denote."""

from __future__ import annotations

import ast
from collections.abc import Callable

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.python import calls, comprehensions, invocations
from syspool_compiler.python.calls import Arguments
from syspool_compiler.python.names import Names
from syspool_compiler.python.scopes import Origin, Scope, defaults_of, function_scope, signature_of

_BINARY: dict[type[ast.operator], str] = {
    ast.Add: "op_add",
    ast.Sub: "op_subtract",
    ast.Mult: "op_multiply",
    ast.Div: "op_divide",
    ast.FloorDiv: "op_floor_divide",
    ast.Mod: "op_modulo",
    ast.Pow: "op_power",
    ast.LShift: "op_shift_left",
    ast.RShift: "op_shift_right",
    ast.BitAnd: "op_bit_and",
    ast.BitOr: "op_bit_or",
    ast.BitXor: "op_bit_xor",
}
_UNARY: dict[type[ast.unaryop], str] = {
    ast.Not: "op_not",
    ast.USub: "op_negate",
    ast.UAdd: "op_positive",
    ast.Invert: "op_invert",
}
_COMPARISONS: dict[type[ast.cmpop], str] = {
    ast.Eq: "op_equal",
    ast.NotEq: "op_not_equal",
    ast.Lt: "op_less",
    ast.LtE: "op_less_or_equal",
    ast.Gt: "op_greater",
    ast.GtE: "op_greater_or_equal",
    ast.Is: "op_is",
    ast.IsNot: "op_is",
    ast.In: "op_in",
    ast.NotIn: "op_in",
}
_CONVERSIONS = {ord("s"): "str", ord("r"): "repr", ord("a"): "ascii"}


class Expressions:
    def __init__(self, origin: Origin, scope: Scope) -> None:
        self.origin = origin
        self.scope = scope
        self.builder: Builder = scope.builder
        self.names = Names(origin, scope)

    def within(self, scope: Scope) -> Expressions:
        return Expressions(self.origin, scope)

    def helper(self, module: str, name: str, *arguments: ir.Operand) -> ir.Operand:
        entry = self.origin.library.module(module).function(name)
        return calls.call_library(self.builder, entry, Arguments(list(arguments)))

    def refuse(self, node: ast.AST, what: str, hint: str | None = None) -> ir.Operand:
        self.origin.error(node, f"{what} is not supported", hint)
        return ir.NONE

    def value(self, node: ast.expr) -> ir.Operand:
        outer, site = self.builder.site, self.origin.site(node)
        if outer and site and site.line != outer.line:
            self.builder.site = site
        operand = self._value(node)
        self.builder.site = outer
        return operand

    def _value(self, node: ast.expr) -> ir.Operand:
        builder = self.builder
        match node:
            case ast.Constant(value=value):
                return self._constant(node, value)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return self._constant(node, -number)
            case ast.Name():
                return self.names.load(node)
            case ast.Attribute():
                return invocations.attribute(self, node)
            case ast.Call():
                return invocations.call(self, node)
            case ast.Subscript(container, ast.Slice() as bounds):
                return builder.native("get_slice", self.value(container), *self.bounds(bounds))
            case ast.Subscript(container, key):
                return builder.native("get_item", self.value(container), self.value(key))
            case ast.UnaryOp(operator, operand):
                return builder.native(_UNARY[type(operator)], self.value(operand))
            case ast.BinOp(left, operator, right):
                return self.binary(node, operator, self.value(left), self.value(right))
            case ast.BoolOp():
                return self._short_circuit(node)
            case ast.Compare():
                return self._comparison(node)
            case ast.IfExp():
                return self._conditional(node)
            case ast.List(items):
                return self.list_of(items)
            case ast.Tuple(items) if not any(isinstance(item, ast.Starred) for item in items):
                return builder.tuple_of([self.value(item) for item in items])
            case ast.Tuple(items):
                return builder.native("tuple_from", self.list_of(items))
            case ast.Set(items):
                return builder.native("set_from", self.list_of(items))
            case ast.Dict():
                return self._dict(node)
            case ast.JoinedStr(parts):
                return builder.text_of([self.value(part) for part in parts])
            case ast.FormattedValue():
                return self._formatted(node)
            case ast.ListComp() | ast.SetComp() | ast.DictComp() | ast.GeneratorExp():
                return comprehensions.lower(self, node)
            case ast.Lambda(parameters, body):
                return self.function(
                    "<lambda>", parameters, [body], lambda inner: inner.value(body)
                )
            case ast.NamedExpr(target, assigned):
                kept = builder.copy(self.value(assigned))
                self.names.store(target, target.id, kept)
                return kept
            case ast.Await(awaited):
                return self.value(awaited)  # nothing in a step waits, so a coroutine runs at once
            case ast.Yield() | ast.YieldFrom():
                return self.refuse(node, "using the value of `yield`")
        return self.refuse(node, f"`{ast.unparse(node)}`")

    def _constant(self, node: ast.expr, value: object) -> ir.Operand:
        if isinstance(value, int) and not -(1 << 63) <= value < 1 << 63:
            self.origin.error(node, "integer overflow: integers are limited to 64 bits")
            return ir.NONE
        if value is None or isinstance(value, bool | int | float | str | bytes):
            return ir.Constant(value)
        return self.refuse(node, "`...`" if value is ... else "a complex number")

    def bounds(self, node: ast.Slice) -> list[ir.Operand]:
        return [
            self.value(each) if each else ir.NONE for each in (node.lower, node.upper, node.step)
        ]

    def binary(
        self, node: ast.AST, operator: ast.operator, left: ir.Operand, right: ir.Operand
    ) -> ir.Operand:
        if isinstance(operator, ast.MatMult):
            return self.refuse(node, "the `@` operator")
        if isinstance(operator, ast.Mod) and not self.origin.is_library:
            return calls.modulo(self.builder, self.origin.library, left, right)
        return self.builder.native(_BINARY[type(operator)], left, right)

    def branch(self, node: ast.expr, truth: bool, label: ir.Label) -> None:
        """Jump to the label if the expression's truth equals `truth`."""
        builder = self.builder
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                self.branch(operand, not truth, label)
            case ast.BoolOp(operator, operands):
                deciding, undecided = isinstance(operator, ast.Or), ir.Label()
                for operand in operands[:-1]:
                    self.branch(operand, deciding, label if deciding == truth else undecided)
                self.branch(operands[-1], truth, label)
                builder.place(undecided)
            case ast.Compare(left, [ast.Is() | ast.IsNot() as test], [right]) if (
                self.origin.is_library or isinstance(right, ast.Constant)
            ):  # neither can be a class, the one thing that `is` compares by name
                same = isinstance(test, ast.Is) == truth
                builder.jump_if_same(self.value(left), self.value(right), label, same)
            case ast.Compare():
                builder.jump_if_same(self.value(node), ir.TRUE, label, truth)
            case _:
                builder.jump_if(self.value(node), label, truth)

    def _short_circuit(self, node: ast.BoolOp) -> ir.Operand:
        result, done = self.builder.temporary(), ir.Label()
        for operand in node.values:
            with self.builder.temporaries():
                self.builder.move(result, self.value(operand))
            if operand is not node.values[-1]:
                self.builder.jump_if(result, done, isinstance(node.op, ast.Or))
        self.builder.place(done)
        return result

    def _comparison(self, node: ast.Compare) -> ir.Operand:
        builder, done = self.builder, ir.Label()
        left = self.value(node.left)
        result: ir.Slot | None = None
        for operator, operand in zip(node.ops, node.comparators, strict=True):
            if result is not None:
                builder.jump_if_same(result, ir.FALSE, done)
            right = self.value(operand)
            verdict = builder.native(_COMPARISONS[type(operator)], left, right)
            if isinstance(operator, ast.IsNot | ast.NotIn):
                verdict = builder.native("op_not", verdict)
            result = result or verdict
            builder.move(result, verdict)
            left = right
        builder.place(done)
        assert result is not None
        return result

    def _conditional(self, node: ast.IfExp) -> ir.Operand:
        builder = self.builder
        result, otherwise, done = builder.temporary(), ir.Label(), ir.Label()
        with builder.temporaries():
            self.branch(node.test, False, otherwise)
            builder.move(result, self.value(node.body))
            builder.jump(done)
            builder.place(otherwise)
            builder.move(result, self.value(node.orelse))
            builder.place(done)
        return result

    def list_of(self, items: list[ast.expr]) -> ir.Operand:
        stars = (i for i, item in enumerate(items) if isinstance(item, ast.Starred))
        first_star = next(stars, len(items))
        result = self.builder.list_of([self.value(item) for item in items[:first_star]])
        for item in items[first_star:]:
            if isinstance(item, ast.Starred):
                self.builder.native("list_extend", result, self.value(item.value))
            else:
                self.builder.native("list_append", result, self.value(item))
        return result

    def _dict(self, node: ast.Dict) -> ir.Operand:
        entries = list(zip(node.keys, node.values, strict=True))
        first_star = node.keys.index(None) if None in node.keys else len(entries)
        leading = [(self.value(key), self.value(item)) for key, item in entries[:first_star] if key]
        result = self.builder.dict_of(leading)
        for key, item in entries[first_star:]:
            if key is None:
                self.builder.native("dict_merge", result, self.value(item), ir.FALSE)
            else:
                self.builder.native("dict_set", result, self.value(key), self.value(item))
        return result

    def _formatted(self, node: ast.FormattedValue) -> ir.Operand:
        operand = self.value(node.value)
        if node.conversion in _CONVERSIONS:
            operand = self.helper("formatting", f"as_{_CONVERSIONS[node.conversion]}", operand)
        if node.format_spec is None:
            # At once, since a later part of the same string may change the value.
            return self.builder.native("to_str", operand)
        return self.helper("formatting", "format", operand, self.value(node.format_spec))

    def function(
        self,
        name: str,
        parameters: ast.arguments,
        body: list[ast.AST],
        lower_body: Callable[[Expressions], ir.Operand],
    ) -> ir.Operand:
        """Make a closure. `lower_body` gives what the function returns if it runs to its end."""
        signature = signature_of(parameters)
        defaults = {name: self.value(node) for name, node in defaults_of(parameters).items()}
        inner = self.builder.nested(name, signature)
        result = lower_body(self.within(function_scope(inner, self.scope, parameters, body)))
        aligned = self.builder.tuple_of(
            [defaults.get(name, ir.UNBOUND) for name in signature.names]
        )
        return self.builder.closure(inner.finish(result), aligned)

    def assign(self, target: ast.expr, value: ir.Operand) -> None:
        builder = self.builder
        match target:
            case ast.Name(name):
                self.names.store(target, name, value)
            case ast.Subscript(container, ast.Slice() as bounds):
                self.helper(
                    "lists", "set_slice", self.value(container), *self.bounds(bounds), value
                )
            case ast.Subscript(container, key):
                invocations.refuse_changing_a_snapshot(self, container)
                builder.native("set_item", self.value(container), self.value(key), value)
            case ast.Attribute(owner, name) if self.origin.is_library:
                builder.native("set_attribute", self.value(owner), ir.Constant(name), value)
            case ast.Tuple(targets) | ast.List(targets):
                self._unpack(targets, value)
            case _:
                self.refuse(target, "assigning to an attribute", "keep the data in a dict")

    def _unpack(self, targets: list[ast.expr], value: ir.Operand) -> None:
        builder, count = self.builder, len(targets)
        star = next((i for i, each in enumerate(targets) if isinstance(each, ast.Starred)), count)
        has_star = star < count
        items = builder.native(
            "unpack", value, ir.Constant(count - has_star), ir.Constant(has_star)
        )
        parts = []
        for index in range(count):
            if index == star:
                stop = ir.Constant(index + 1 - count or None)
                rest = builder.native("get_slice", items, ir.Constant(index), stop, ir.NONE)
                parts.append(builder.list_of([]))
                builder.native("list_extend", parts[-1], rest)
            else:
                position = ir.Constant(index if index < star else index - count)
                parts.append(builder.native("get_item", items, position))
        for target, part in zip(targets, parts, strict=True):
            self.assign(target.value if isinstance(target, ast.Starred) else target, part)
