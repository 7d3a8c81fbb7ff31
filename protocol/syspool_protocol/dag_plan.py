"""A composition's graph, as its module carries it in a custom section.

A run starts as a copy of these nodes, to which `system/orchestrate` adds its own fields.

    run ──> formula ──first──> gate ──> task ──> task
               └──> formula

An edge between formulas is one edge, however many last and first tasks they have. No node has more
than `MOST_EDGES` edges in a list: the rest hang on relays, so what a drive reads stays small.
"""

from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from syspool_protocol.errors import InvalidModule
from syspool_protocol.wasm_binary import custom_section

KIND = "composition"  # in the catalog
SECTION_NAME = "syspool.plan.1"  # the number is the format's version
SEPARATOR = "::"
GATE_NAME = "health-gate"
MOST_EDGES = 32

Condition = Literal["completed", "failed", "always"]
# What one execution runs: a task, a gate's check, or of a fan-out a page of items or one item.
Part = Literal["task", "check", "page", "item"]


class Edge(NamedTuple):
    to: int
    condition: Condition


class _Node(BaseModel, defer_build=True):
    id: int  # its index in the plan
    waits: int = 0  # how many edges lead to it
    next: list[Edge] = []
    near: list[int] = []  # shown to a drive along with this one, since it may well need them


class RunNode(_Node):
    kind: Literal["run"] = "run"
    left: int  # formulas
    max_parallel_tasks: int
    fail_fast: bool
    free_id: int = 0  # for the nodes that a run adds


class FormulaNode(_Node):
    kind: Literal["formula"] = "formula"
    name: str
    left: int  # tasks, and the gate
    parallel: bool
    has_gate: bool
    first: list[Edge] = []


class _Work(_Node):
    name: str  # formula_id::task_name
    parent: int  # its formula
    reads: dict[Part, list[int]]  # the tasks whose results each piece of its code uses


class TaskNode(_Work):
    kind: Literal["task"] = "task"
    loop: Literal["list", "cursor"] | None
    retries: int
    retry_delay: float
    timeout: float | None


class GateNode(_Work):
    kind: Literal["health-gate"] = "health-gate"
    interval: float
    timeout: float


class RelayNode(_Node):
    kind: Literal["relay"] = "relay"


PlanNode = RunNode | FormulaNode | TaskNode | GateNode | RelayNode

_PLAN = TypeAdapter(
    list[Annotated[PlanNode, Field(discriminator="kind")]], config=ConfigDict(defer_build=True)
)


def encode_plan(nodes: list[PlanNode]) -> bytes:
    return _PLAN.dump_json(nodes)


def plan_json(wasm: bytes) -> bytes:
    section = custom_section(wasm, SECTION_NAME)
    if section is None:
        raise InvalidModule("the module holds no plan that this release can read")
    return section


def read_plan(wasm: bytes) -> list[PlanNode]:
    return _PLAN.validate_json(plan_json(wasm))
