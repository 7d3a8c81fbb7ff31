"""Lowers the expressions of a template."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from jinja2 import nodes as jinja

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.diagnostics import Position
from syspool_compiler.python import calls
from syspool_compiler.python.library_code import LIBRARY, helper
from syspool_compiler.sites import Context
from syspool_compiler.template import functions
from syspool_compiler.template.parse import Template

_BINARY = {
    "+": "op_add",
    "-": "op_subtract",
    "*": "op_multiply",
    "/": "op_divide",
    "//": "op_floor_divide",
    "**": "op_power",
}
_UNARY = {"not": "op_not", "-": "op_negate", "+": "op_positive"}
_COMPARISONS = {
    "eq": "op_equal",
    "ne": "op_not_equal",
    "lt": "op_less",
    "lteq": "op_less_or_equal",
    "gt": "op_greater",
    "gteq": "op_greater_or_equal",
    "in": "op_in",
    "notin": "op_in",
}
_EVENT_SYNONYMS = {"step.done": "call.done", "step.failed": "call.error"}
_CHANGING_METHODS = frozenset(
    {
        "append",
        "clear",
        "extend",
        "insert",
        "pop",
        "popitem",
        "remove",
        "reverse",
        "setdefault",
        "sort",
        "update",
    }
)


class Reference(NamedTuple):
    """A name and the keys that follow it, such as `fetch.data[0]`.

    The keys come along because some names, a step's above all, answer to aliases that are not
    in their value.
    """

    name: str
    keys: Sequence[ir.Operand]
    at: Position
    is_guarded: bool  # the template allows for its being undefined


class Environment(Protocol):
    """The names that the playbook gives a template."""

    def resolve(self, builder: Builder, reference: Reference) -> ir.Operand: ...


@dataclass
class Locals:
    """The names that `set`, `for` and `with` bind in one block of a template."""

    parent: Locals | None = None
    slots: dict[str, ir.Slot] = field(default_factory=dict)
    bound: set[str] = field(default_factory=set)  # for certain, at this point


def descend(builder: Builder, value: ir.Operand, keys: Sequence[ir.Operand]) -> ir.Operand:
    for key in keys:
        value = builder.native("lookup", value, key)
    return value


class Expressions:
    def __init__(
        self, context: Context, builder: Builder, environment: Environment, template: Template
    ) -> None:
        self.builder = builder
        self.locals = Locals()
        self._context = context
        self._environment = environment
        self._template = template
        self._site_line = 0
        # A template that changes lists or dicts works on its own copies of the playbook's data.
        methods = (call.node for call in template.tree.find_all(jinja.Call))
        changes = any(isinstance(m, jinja.Getattr) and m.attr in _CHANGING_METHODS for m in methods)
        self._copies = builder.dict_of([]) if changes else None

    def error(
        self, node: jinja.Node, fragment: str, message: str, hint: str | None = None
    ) -> ir.Operand:
        self._context.report.error(self._template.position(node, fragment), message, hint)
        return ir.UNDEFINED

    def value(self, node: jinja.Node, *, is_guarded: bool = False) -> ir.Operand:
        builder = self.builder
        if node.lineno and node.lineno != self._site_line:
            self._site_line = node.lineno
            builder.site = self._context.site(self._template.position(node))
        match node:
            case jinja.Const(value=int(number)) if not -(1 << 63) <= number < 1 << 63:
                return self.error(
                    node, str(number), "integer overflow: integers are limited to 64 bits"
                )
            case jinja.Const(value=constant) | jinja.TemplateData(data=constant):
                return ir.Constant(constant)
            case jinja.Neg(node=jinja.Const(value=int(number))) if number <= 1 << 63:
                return ir.Constant(-number)
            case jinja.Name() | jinja.Getattr() | jinja.Getitem():
                return self._path(node, is_guarded)
            case jinja.List():
                return builder.list_of([self.value(item) for item in node.items])
            case jinja.Tuple():
                return builder.tuple_of([self.value(item) for item in node.items])
            case jinja.Dict():
                return builder.dict_of(
                    [(self.value(p.key), self.value(p.value)) for p in node.items]
                )
            case jinja.Concat():
                return builder.text_of([self.value(part) for part in node.nodes])
            case jinja.And() | jinja.Or():
                return self._short_circuit(node)
            case jinja.Mod():
                return calls.modulo(builder, LIBRARY, self.value(node.left), self.value(node.right))
            case jinja.BinExpr():
                return builder.native(
                    _BINARY[node.operator], self.value(node.left), self.value(node.right)
                )
            case jinja.UnaryExpr():
                return builder.native(_UNARY[node.operator], self.value(node.node))
            case jinja.Compare():
                return self._comparison(node)
            case jinja.CondExpr():
                return self._conditional(node)
            case jinja.Filter() | jinja.Test():
                return functions.apply(self, node)
            case jinja.Call():
                return functions.call(self, node)
        return self.error(
            node, "", f"this kind of expression ({type(node).__name__}) is not supported"
        )

    def _path(self, node: jinja.Node, is_guarded: bool) -> ir.Operand:
        if isinstance(node, jinja.Getitem) and isinstance(node.arg, jinja.Slice):
            bounds = (node.arg.start, node.arg.stop, node.arg.step)
            sequence = self.value(node.node)
            return self.builder.native(
                "get_slice", sequence, *(self.value(b) if b else ir.NONE for b in bounds)
            )
        steps: list[str | jinja.Node] = []
        while isinstance(node, jinja.Getattr) or (
            isinstance(node, jinja.Getitem) and not isinstance(node.arg, jinja.Slice)
        ):
            steps.insert(0, node.attr if isinstance(node, jinja.Getattr) else node.arg)
            node = node.node
        root = node if isinstance(node, jinja.Name) else self.value(node)
        keys = [ir.Constant(step) if isinstance(step, str) else self.value(step) for step in steps]
        if not isinstance(root, jinja.Name):
            return descend(self.builder, root, keys)
        at = self._template.position(root, root.name)
        return self._name(Reference(root.name, keys, at, is_guarded), self.locals)

    def _name(self, reference: Reference, scope: Locals | None) -> ir.Operand:
        builder = self.builder
        while scope is not None and reference.name not in scope.slots:
            scope = scope.parent
        if scope is None:
            if self._copies:
                return self._in_own_copy(reference, self._copies)
            return self._environment.resolve(builder, reference)
        slot = scope.slots[reference.name]
        if reference.name in scope.bound:
            return descend(builder, slot, reference.keys)
        # Until a block's `set` has run, the name means what it does outside the block.
        result, done = builder.temporary(), ir.Label()
        with builder.when_bound(slot):
            builder.move(result, descend(builder, slot, reference.keys))
            builder.jump(done)
        builder.move(result, self._name(reference._replace(is_guarded=True), scope.parent))
        builder.place(done)
        return result

    def _in_own_copy(self, reference: Reference, copies: ir.Operand) -> ir.Operand:
        """Follow the keys in the template's copies, so that it sees what it has changed."""
        builder, keys = self.builder, reference.keys
        parts = [reference._replace(keys=keys[:n], is_guarded=True) for n in range(len(keys))]
        originals = [self._environment.resolve(builder, each) for each in (*parts, reference)]
        path = builder.tuple_of(originals), builder.tuple_of(keys)
        return helper(builder, "templates.in_own_copy", *path, copies)

    def is_local(self, name: str) -> bool:
        scope: Locals | None = self.locals
        while scope is not None and name not in scope.slots:
            scope = scope.parent
        return scope is not None

    def _short_circuit(self, node: jinja.And | jinja.Or) -> ir.Operand:
        is_or = isinstance(node, jinja.Or)
        result = self.builder.copy(self.value(node.left, is_guarded=is_or))
        with self.builder.when(result, truth=not is_or):
            self.builder.move(result, self.value(node.right))
        return result

    def _conditional(self, node: jinja.CondExpr) -> ir.Operand:
        builder = self.builder
        result, done = builder.temporary(), ir.Label()
        is_guard = isinstance(node.test, jinja.Test)
        with builder.when(self.value(node.test)):
            builder.move(result, self.value(node.expr1, is_guarded=is_guard))
            builder.jump(done)
        builder.move(result, self.value(node.expr2) if node.expr2 else ir.UNDEFINED)
        builder.place(done)
        return result

    def _comparison(self, node: jinja.Compare) -> ir.Operand:
        builder = self.builder
        terms = [node.expr, *(operand.expr for operand in node.ops)]
        if any(map(_is_event_name, terms)):
            terms = [_without_synonyms(term) for term in terms]
        result, done = builder.temporary(), ir.Label()
        left = self.value(terms[0])
        for operand, term in zip(node.ops, terms[1:], strict=True):
            if operand is not node.ops[0]:
                builder.jump_if_same(result, ir.FALSE, done)
            right = self.value(term)
            verdict = builder.native(_COMPARISONS[operand.op], left, right)
            builder.move(
                result, builder.native("op_not", verdict) if operand.op == "notin" else verdict
            )
            left = right
        builder.place(done)
        return result


def _is_event_name(node: jinja.Node) -> bool:
    match node:
        case jinja.Getattr(node=jinja.Name(name="event"), attr="name"):
            return True
    return False


def _without_synonyms(node: jinja.Expr) -> jinja.Expr:
    """`event.name` has one value, but two spellings can be compared with it."""
    match node:
        case jinja.Const(value=str(name)) if name in _EVENT_SYNONYMS:
            return jinja.Const(_EVENT_SYNONYMS[name], lineno=node.lineno)
        case jinja.List() | jinja.Tuple():
            return jinja.List([_without_synonyms(item) for item in node.items], lineno=node.lineno)
    return node
