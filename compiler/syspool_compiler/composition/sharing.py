"""Lets functions that differ only in their constants and source positions share their code.

Generated compositions have thousands of tasks of a few shapes, and every worker must turn the
whole module into native code. So one function of each shape is kept. Where the others differ from
it, it reads `ir.GIVEN` instead, and each task is that function with a tuple of its own values.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from syspool_compiler import ir
from syspool_compiler.python.step import STEP_FUNCTION
from syspool_protocol.manifest import Site

Variable = ir.Constant | Site


@dataclass
class _Group:
    function: ir.Function
    members: dict[int, list[Variable]] = field(default_factory=dict)


class Shapes:
    def __init__(self) -> None:
        self._groups: dict[tuple[Hashable, ...], _Group] = {}
        self._count = 0

    def add(self, function: ir.Function) -> int:
        """Returns the function's key in what `share` gives."""
        variables: list[Variable] = []
        shape = _Walk(variables.append).shape_of(function)
        self._count += 1
        self._groups.setdefault(shape, _Group(function)).members[self._count] = variables
        return self._count

    def share(self, source_map: list[Site]) -> dict[int, ir.Value]:
        """For each function that was added, the one to call and the tuple to give it."""
        numbers = {site: number for number, site in enumerate(source_map, 1)}
        shared: dict[int, ir.Value] = {}
        for group in self._groups.values():
            rows = [
                [each.value if isinstance(each, ir.Constant) else numbers[each] for each in row]
                for row in group.members.values()
            ]
            columns = _generalise(group.function, rows)
            for index, key in enumerate(group.members):
                shared[key] = (group.function, tuple(column[index] for column in columns))
        return shared


def _generalise(function: ir.Function, rows: list[list[ir.Value]]) -> list[tuple[ir.Value, ...]]:
    """Make the function read what differs between the rows, and return those columns."""
    remaining = zip(*rows, strict=True)
    columns: list[tuple[ir.Value, ...]] = []
    slots: dict[tuple[str, ...], ir.Slot] = {}

    def replacement(_: Variable) -> ir.Slot | None:
        column = next(remaining)
        written = tuple(map(repr, column))  # to Python, 1 equals True and 1.0
        if len(set(written)) > 1 and written not in slots:
            slots[written] = ir.Slot(ir.GIVEN, len(columns))
            columns.append(column)
        return slots.get(written)

    _Walk(replacement).shape_of(function)
    return columns


class _Walk:
    """Describes a function and those inside it, leaving out each constant and site.

    Those are shown to `visit` instead, in a fixed order, and it may put a slot in their place.
    """

    def __init__(self, visit: Callable[[Variable], ir.Slot | None]) -> None:
        self._visit = visit
        self._shape: list[Hashable] = []
        self._numbers: dict[ir.Label | ir.Function | None, int] = {}
        self._own: dict[ir.Function, None] = {}
        self._pending: list[ir.Function] = []

    def shape_of(self, root: ir.Function) -> tuple[Hashable, ...]:
        self._adopt(root)
        while self._pending:
            function = self._pending.pop()
            heading = (function.name, repr(function.signature), function.is_generator)
            self._shape += (*heading, function.slot_count, self._number(function.enclosing))
            for instruction in function.body:
                self._shape.append(type(instruction).__name__)
                self._instruction(instruction)
        return tuple(self._shape)

    def _adopt(self, function: ir.Function) -> None:
        if function not in self._own:
            self._own[function] = None
            self._pending.append(function)
        self._shape.append(self._number(function))

    def _number(self, thing: ir.Label | ir.Function | None) -> int:
        return self._numbers.setdefault(thing, len(self._numbers))

    def _instruction(self, it: ir.Instruction) -> None:
        match it:
            case ir.Native():
                spread = None if it.spread is None else len(it.spread)
                self._shape += (it.name, spread, self._number(it.on_raise))
                self._operand(it.target)
                it.arguments = tuple(map(self._operand, it.arguments))
                it.spread = it.spread and tuple(map(self._operand, it.spread))
            case ir.Label():
                self._shape.append(self._number(it))
            case ir.Move():
                self._operand(it.target)
                it.source = self._operand(it.source)
            case ir.Jump():
                self._shape.append(self._number(it.label))
            case ir.JumpOnTruth():
                self._shape += (it.truth, self._number(it.label))
                it.operand = self._operand(it.operand)
            case ir.JumpOnIdentity():
                self._shape += (it.same, self._number(it.label))
                it.left, it.right = self._operand(it.left), self._operand(it.right)
            case ir.Return() | ir.Yield() | ir.Give():
                it.operand = self._operand(it.operand)
            case ir.Mark(Site() as site):
                it.site = self._visit(site) or site

    def _operand(self, operand: ir.Operand) -> ir.Operand:
        if isinstance(operand, ir.Slot):
            self._shape.append((self._number(operand.function), operand.index))
            return operand
        value = operand.value
        if isinstance(value, ir.Function) and (
            value.enclosing in self._own or value.name == STEP_FUNCTION
        ):
            self._adopt(value)
            return operand
        self._shape.append(None)
        return self._visit(operand) or operand
