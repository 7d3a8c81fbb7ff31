"""A playbook's steps or a composition's tasks as a graph, for drawing."""

from typing import Literal

from syspool_protocol.wire import Message


class GraphNode(Message, frozen=True):
    name: str
    kind: Literal["step", "formula", "task", "health-gate"]
    formula: str | None = None  # the one that a task or a gate is part of
    tools: tuple[str, ...] = ()
    loops: bool = False
    line: int | None = None  # None if it stands in another file, as with `formulas_from`


class GraphEdge(Message, frozen=True):
    """Joins two steps, two formulas, or two nodes of one formula."""

    source: str
    target: str
    condition: str | None = None  # an arc's `when`, or a dependency's `failed` or `always`


class Graph(Message, frozen=True):
    """`GET /api/catalog/{catalog_id}/graph`. A ready-made module's is empty.

    A playbook's first node is the step that it starts at.
    """

    nodes: tuple[GraphNode, ...] = ()
    edges: tuple[GraphEdge, ...] = ()
