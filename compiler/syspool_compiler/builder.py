"""Writes the instructions of one IR function, with structured control flow on top of jumps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import NamedTuple

from syspool_compiler import ir
from syspool_protocol.manifest import Site

MOST_SPREAD = 256  # the size of the runtime's argument array

# Leaving out the check after these keeps modules smaller.
_NEVER_RAISE = ("is_a_", "list_of", "tuple_of", "closure", "op_not", "op_is", "exception_take")


class Loop(NamedTuple):
    again: ir.Label
    done: ir.Label


class Builder:
    def __init__(self, function: ir.Function, site: Site | None = None) -> None:
        self.function = function
        self.site = site  # where the code being written comes from
        self._marked: Site | None = None
        self._unwind = ir.Label()
        self.handler = self._unwind
        self._free: list[ir.Slot] = []
        self._held: list[ir.Slot] = []
        signature = function.signature
        count = len(signature.names) + signature.more_positional + signature.more_keywords
        self.parameters = [self.variable() for _ in range(count)]

    def nested(self, name: str, signature: ir.Signature, is_generator: bool = False) -> Builder:
        """Start a function that can read this one's slots."""
        return Builder(ir.Function(name, signature, self.function, is_generator), self.site)

    def finish(self, result: ir.Operand = ir.NONE) -> ir.Function:
        self.emit(ir.Return(result))
        self.place(self._unwind)
        self.emit(ir.Return(ir.UNBOUND))
        return self.function

    def variable(self) -> ir.Slot:
        """A slot that starts unbound and is never reused."""
        self.function.slot_count += 1
        return ir.Slot(self.function, self.function.slot_count - 1)

    def temporary(self) -> ir.Slot:
        """A slot that is free again when the innermost `temporaries` block ends."""
        slot = self._free.pop() if self._free else self.variable()
        self._held.append(slot)
        return slot

    @contextmanager
    def temporaries(self) -> Iterator[None]:
        start = len(self._held)
        yield
        self._free += reversed(self._held[start:])
        del self._held[start:]

    def emit(self, instruction: ir.Instruction) -> None:
        self.function.body.append(instruction)

    def place(self, label: ir.Label) -> None:
        self.emit(label)
        self._marked = None  # control may arrive from anywhere

    def jump(self, label: ir.Label) -> None:
        self.emit(ir.Jump(label))

    def jump_if(self, operand: ir.Operand, label: ir.Label, truth: bool = True) -> None:
        self.emit(ir.JumpOnTruth(operand, truth, label))

    def jump_if_same(
        self, left: ir.Operand, right: ir.Operand, label: ir.Label, same: bool = True
    ) -> None:
        self.emit(ir.JumpOnIdentity(left, right, same, label))

    def move(self, target: ir.Slot, source: ir.Operand) -> None:
        if target != source:
            self.emit(ir.Move(target, source))

    def copy(self, source: ir.Operand) -> ir.Slot:
        slot = self.temporary()
        self.emit(ir.Move(slot, source))
        return slot

    def native(
        self,
        name: str,
        *arguments: ir.Operand,
        spread: Sequence[ir.Operand] | None = None,
        checked: bool = True,
    ) -> ir.Slot:
        """Call the runtime. Unless `checked`, an UNBOUND result is a value and not an exception."""
        if self.site is not None and self.site != self._marked:
            self.emit(ir.Mark(self.site))
            self._marked = self.site
        on_raise = self.handler if checked and not name.startswith(_NEVER_RAISE) else None
        target = self.temporary()
        values = None if spread is None else tuple(spread)
        self.emit(ir.Native(target, name, arguments, values, on_raise))
        return target

    def call(
        self, callee: ir.Operand, *arguments: ir.Operand, keywords: Sequence[str] = ()
    ) -> ir.Slot:
        """The last arguments are the ones that `keywords` names."""
        if len(arguments) > MOST_SPREAD:
            split = len(arguments) - len(keywords)
            named = zip(map(ir.Constant, keywords), arguments[split:], strict=True)
            positional = self.list_of(arguments[:split])
            return self.native("call_unpacked", callee, positional, self.dict_of(list(named)))
        return self.native("call", callee, ir.Constant(tuple(keywords) or None), spread=arguments)

    def list_of(self, items: Sequence[ir.Operand]) -> ir.Slot:
        return self._in_parts("list_of", "list_extend", items)

    def dict_of(self, entries: Sequence[tuple[ir.Operand, ir.Operand]]) -> ir.Slot:
        return self._in_parts("dict_of", "dict_update", [x for entry in entries for x in entry])

    def tuple_of(self, items: Sequence[ir.Operand]) -> ir.Operand:
        values = [item.value for item in items if isinstance(item, ir.Constant)]
        if len(values) == len(items):
            return ir.Constant(tuple(values))
        if len(items) > MOST_SPREAD:
            return self.native("tuple_from", self.list_of(items))
        return self.native("tuple_of", spread=items)

    def text_of(self, parts: Sequence[ir.Operand]) -> ir.Slot:
        """The `str` of each part, joined."""
        while len(parts) > MOST_SPREAD:
            parts = [self.native("text_of", spread=parts[:MOST_SPREAD]), *parts[MOST_SPREAD:]]
        return self.native("text_of", spread=parts)

    def _in_parts(self, make: str, extend: str, operands: Sequence[ir.Operand]) -> ir.Slot:
        remaining = iter(operands)
        whole = self.native(make, spread=list(islice(remaining, MOST_SPREAD)))
        while part := list(islice(remaining, MOST_SPREAD)):
            self.native(extend, whole, self.native(make, spread=part))
        return whole

    def closure(self, function: ir.Function, defaults: ir.Operand = ir.NONE) -> ir.Slot:
        return self.native("closure", ir.Constant(function), defaults)

    @contextmanager
    def when(self, condition: ir.Operand, truth: bool = True) -> Iterator[None]:
        skip = ir.Label()
        self.jump_if(condition, skip, not truth)
        yield
        self.place(skip)

    def unless(self, condition: ir.Operand) -> AbstractContextManager[None]:
        return self.when(condition, truth=False)

    @contextmanager
    def when_same(self, left: ir.Operand, right: ir.Operand, same: bool = True) -> Iterator[None]:
        skip = ir.Label()
        self.jump_if_same(left, right, skip, not same)
        yield
        self.place(skip)

    def when_bound(self, operand: ir.Operand) -> AbstractContextManager[None]:
        return self.when_same(operand, ir.UNBOUND, same=False)

    @contextmanager
    def loop(self) -> Iterator[Loop]:
        loop = Loop(ir.Label(), ir.Label())
        self.place(loop.again)
        yield loop
        self.jump(loop.again)
        self.place(loop.done)

    @contextmanager
    def for_each(self, iterable: ir.Operand) -> Iterator[tuple[ir.Slot, Loop]]:
        iterator = self.native("iterate", iterable)
        with self.loop() as loop:
            item = self.native("iterator_next", iterator)
            self.jump_if_same(item, ir.STOP, loop.done)
            yield item, loop

    @contextmanager
    def catching(self, handler: ir.Label) -> Iterator[None]:
        outer, self.handler = self.handler, handler
        yield
        self.handler = outer

    def yield_value(self, operand: ir.Operand = ir.NONE) -> None:
        self.emit(ir.Yield(operand))

    def yield_from(self, iterable: ir.Operand) -> None:
        with self.for_each(iterable) as (item, _):
            self.yield_value(item)
