"""Turns a composition's graph into the nodes of its plan."""

from collections import deque

from syspool_compiler.composition.model import Composition, Formula, Gate, Task, Work
from syspool_compiler.workflow.model import Loop
from syspool_protocol.dag_plan import (
    MOST_EDGES,
    Edge,
    FormulaNode,
    GateNode,
    PlanNode,
    RelayNode,
    RunNode,
    TaskNode,
)

_MOST_NEAR = 12  # beyond a node's own successors


def number_nodes(composition: Composition) -> dict[str, int]:
    """In the order of the file, which is also the order in which ready tasks start."""
    names = [
        name
        for formula in composition.formulas.values()
        for name in (formula.id, *(work.name for work in formula.work))
    ]
    return {name: number for number, name in enumerate(names, 1)}


def build_plan(composition: Composition, ids: dict[str, int]) -> list[PlanNode]:
    run = RunNode(
        id=0,
        left=len(composition.formulas),
        max_parallel_tasks=composition.max_parallel_tasks,
        fail_fast=composition.fail_fast,
    )
    nodes: list[PlanNode] = [run]
    for formula in composition.formulas.values():
        nodes.append(
            FormulaNode(
                id=ids[formula.id],
                name=formula.id,
                left=len(formula.work),
                parallel=formula.parallel,
                has_gate=formula.gate is not None,
            )
        )
        nodes += [_work_node(work, ids[formula.id], ids) for work in formula.work]
    for formula in composition.formulas.values():
        _connect(nodes, formula, ids)
    for node in list(nodes):
        node.next = _through_relays(node.next, nodes)
        if isinstance(node, FormulaNode):
            node.first = _through_relays(node.first, nodes)
    for node in nodes:
        node.near = _near(node, nodes)
    run.near, run.free_id = [], len(nodes)  # every drive is shown the run
    return nodes


def _work_node(work: Work, formula: int, ids: dict[str, int]) -> PlanNode:
    reads = {part: [ids[name] for name in names] for part, names in work.reads.items()}
    common = {"id": ids[work.name], "name": work.name, "parent": formula, "reads": reads}
    if isinstance(work, Gate):
        return GateNode.model_validate(
            common | {"interval": work.interval, "timeout": work.timeout}
        )
    assert isinstance(work, Task)
    loop = work.step.work
    return TaskNode.model_validate(
        common
        | {
            "loop": ("cursor" if loop.cursor else "list") if isinstance(loop, Loop) else None,
            "retries": work.retries,
            "retry_delay": work.retry_delay,
            "timeout": work.timeout,
        }
    )


def _connect(nodes: list[PlanNode], formula: Formula, ids: dict[str, int]) -> None:
    def add(edges: list[Edge], edge: Edge) -> None:
        edges.append(edge)
        nodes[edge.to].waits += 1

    node = nodes[ids[formula.id]]
    assert isinstance(node, FormulaNode)
    for each in formula.depends_on:
        add(nodes[ids[each.on]].next, Edge(node.id, each.condition))
    if not formula.depends_on:
        add(nodes[0].next, Edge(node.id, "always"))
    entrance = node.first
    if formula.gate:
        add(node.first, Edge(ids[formula.gate.name], "completed"))
        entrance = nodes[ids[formula.gate.name]].next
    for task in formula.tasks.values():
        for each in task.depends_on:
            add(nodes[ids[formula.tasks[each.on].name]].next, Edge(ids[task.name], each.condition))
        if not task.depends_on:
            add(entrance, Edge(ids[task.name], "completed"))


def _through_relays(edges: list[Edge], nodes: list[PlanNode]) -> list[Edge]:
    while len(edges) > MOST_EDGES:
        first = len(nodes)
        for start in range(0, len(edges), MOST_EDGES):
            nodes.append(RelayNode(id=len(nodes), next=edges[start : start + MOST_EDGES]))
        edges = [Edge(relay, "always") for relay in range(first, len(nodes))]
    return edges


def _near(node: PlanNode, nodes: list[PlanNode]) -> list[int]:
    """Its formula, its successors, and a few nodes beyond. Any list is correct: a drive leaves
    what it cannot see to the next one.
    """
    found = dict.fromkeys([node.parent] if isinstance(node, TaskNode | GateNode) else [])
    found |= dict.fromkeys(edge.to for edge in _onward(node, nodes))
    pending, most = deque(edge.to for edge in _onward(node, nodes)), len(found) + _MOST_NEAR
    for _ in range(_MOST_NEAR):
        for edge in _onward(nodes[pending.popleft()], nodes) if pending else ():
            if len(found) < most and edge.to not in found and nodes[edge.to].kind != "relay":
                found[edge.to] = None
                pending.append(edge.to)
    return list(found)


def _onward(node: PlanNode, nodes: list[PlanNode]) -> list[Edge]:
    if isinstance(node, FormulaNode):
        return node.first
    if isinstance(node, TaskNode) and not node.next:
        return nodes[node.parent].next
    return node.next
