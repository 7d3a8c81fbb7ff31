"""What the arcs say about the steps: which can be reached, and which wait for which."""

from syspool_compiler.workflow.model import Playbook


def forward_predecessors(playbook: Playbook) -> dict[str, list[str]]:
    """For each step that the entry can reach, the steps with a forward arc to it.

    An arc is backward if it leads to a step on the path by which a depth-first walk got to it.
    Without those the graph has no cycle, so no two joins can wait for each other.
    """
    steps = playbook.steps
    if playbook.entry not in steps:
        return {}
    predecessors: dict[str, list[str]] = {playbook.entry: []}
    path = {playbook.entry: steps[playbook.entry].targets()}  # a dict keeps the order of a stack
    while path:
        name = next(reversed(path))
        target = next(path[name], None)
        if target is None:
            del path[name]
        elif target.step in steps and target.step not in path:
            if target.step not in predecessors:
                predecessors[target.step] = []
                path[target.step] = steps[target.step].targets()
            predecessors[target.step].append(name)
    return {name: list(dict.fromkeys(sources)) for name, sources in predecessors.items()}


def backward_predecessors(
    playbook: Playbook, forward: dict[str, list[str]]
) -> dict[str, list[str]]:
    """The arcs that `forward_predecessors` left out, by their target."""
    forward_arcs = {(source, name) for name, sources in forward.items() for source in sources}
    predecessors: dict[str, list[str]] = {}
    for name in forward:
        for target in playbook.steps[name].targets():
            if (name, target.step) not in forward_arcs:
                predecessors.setdefault(target.step, []).append(name)
    return predecessors


def can_fan_out(playbook: Playbook) -> bool:
    """If not, only one step is ever running, and no join has anything to wait for."""
    return any(
        (step.is_inclusive and len(step.arcs) > 1) or any(len(arc.targets) > 1 for arc in step.arcs)
        for step in playbook.steps.values()
    )
