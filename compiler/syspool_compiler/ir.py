"""The intermediate representation that the workflow, templates and Python all lower to.

A function is a flat list of instructions over the slots of its frame. Every slot holds one
dynamically typed value, and whatever is done to a value is a call to the runtime, so the IR needs
only moves, calls and jumps. Frames live on the guest's heap, which gives three things for free:
a nested function reads its parent's slots, `Yield` has nothing to save, and the collector sees
every live value.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from syspool_protocol.manifest import Site


class Special(Enum):
    """The runtime's values that no program can write down."""

    UNBOUND = "unbound"
    UNDEFINED = "undefined"
    STOP = "stop"


@dataclass(eq=False)
class Signature:
    """Parameters fill the first slots: those in `names`, then `*args`, then `**kwargs`."""

    names: tuple[str, ...] = ()
    positional: int = 0  # how many of the names; the rest are keyword-only
    positional_only: int = 0
    more_positional: bool = False
    more_keywords: bool = False
    defaults: dict[str, Value] = field(default_factory=dict)  # those that are constants

    @classmethod
    def of(cls, *names: str) -> Signature:
        return cls(names, len(names))


@dataclass(eq=False, repr=False)
class Function:
    name: str
    signature: Signature = field(default_factory=Signature)
    enclosing: Function | None = None
    is_generator: bool = False
    slot_count: int = 0
    body: list[Instruction] = field(default_factory=list)


@dataclass(eq=False, repr=False)
class Class:
    name: str
    covers: tuple[str, ...]  # its own name and its subclasses'
    factory: Function | None = None
    is_exception: bool = False
    methods: dict[str, Function] = field(default_factory=dict)
    properties: dict[str, Function] = field(default_factory=dict)


Value = None | bool | int | float | str | bytes | Special | Function | Class | tuple["Value", ...]


@dataclass(frozen=True, eq=False)
class Constant:
    value: Value


@dataclass(frozen=True)
class Slot:
    function: Function  # the one in hand, or one that encloses it
    index: int


Operand = Constant | Slot

NONE = Constant(None)
TRUE = Constant(True)
FALSE = Constant(False)
UNBOUND = Constant(Special.UNBOUND)
UNDEFINED = Constant(Special.UNDEFINED)
STOP = Constant(Special.STOP)

# Any function may read this one's slots: they are the members of the tuple last passed to `Give`.
GIVEN = Function("<given>")


@dataclass(eq=False)
class Label:
    """Both a jump's target and the instruction that places it."""


@dataclass
class Move:
    target: Slot
    source: Operand


@dataclass
class Native:
    """Calls a function of the runtime.

    `spread` is a run of operands of any length. They go into the runtime's argument array, and
    their count is passed as one more argument.
    """

    target: Slot
    name: str
    arguments: tuple[Operand, ...]
    spread: tuple[Operand, ...] | None
    on_raise: Label | None  # None if the call cannot raise


@dataclass
class Jump:
    label: Label


@dataclass
class JumpOnTruth:
    """Jumps if the operand's truth, by Python's rules, equals `truth`."""

    operand: Operand
    truth: bool
    label: Label


@dataclass
class JumpOnIdentity:
    """Jumps if "these are the very same value" equals `same`."""

    left: Operand
    right: Operand
    same: bool
    label: Label


@dataclass
class Return:
    """Returning UNBOUND passes the pending exception on to the caller."""

    operand: Operand


@dataclass(eq=False)
class Yield:
    operand: Operand


@dataclass
class Mark:
    """Errors from here on are blamed on this place in the YAML."""

    site: Site | Slot  # a slot holds a site's number


@dataclass
class Give:
    """Fills the slots of `GIVEN`. The tuple must be a constant, which is never collected."""

    operand: Operand


Instruction = (
    Label | Move | Native | Jump | JumpOnTruth | JumpOnIdentity | Return | Yield | Mark | Give
)


@dataclass
class Program:
    """`main(payload, job)` is a generator whose return value is the execution's result."""

    main: Function
    sites: list[Site]  # a site's number, which code may hold as an integer, is 1 + its index
