"""What is upstream of what, among the formulas of a composition or the tasks of a formula."""

from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from syspool_compiler.composition.model import Dependency
from syspool_compiler.diagnostics import Report

_MOST_NAMED = 24


class Ancestry:
    """Reports a cycle if there is one. Everything then counts as upstream, so no more is said."""

    def __init__(
        self, dependencies: Mapping[str, Sequence[Dependency]], report: Report, prefix: str = ""
    ) -> None:
        self._names = list(dependencies)
        self._number = {name: number for number, name in enumerate(dependencies)}
        self._above: dict[str, int] | None = None  # sets of those numbers, as bits
        sources = {name: [each.on for each in edges] for name, edges in dependencies.items()}
        try:
            order = list(TopologicalSorter(sources).static_order())
        except CycleError as error:
            _report_cycle(error.args[1][::-1], dependencies, report, prefix)
            return
        self._above = dict.fromkeys(order, 0)
        for name in order:
            for source in sources[name]:
                self._above[name] |= self._above[source] | 1 << self._number[source]

    def is_upstream(self, earlier: str, later: str) -> bool:
        return self._above is None or bool(self._above[later] >> self._number[earlier] & 1)

    def above(self, name: str) -> Iterator[str]:
        """All that is upstream of `name`, in the order of the file. Nothing, given a cycle."""
        bits = 0 if self._above is None else self._above[name]
        while bits:
            lowest = bits & -bits
            yield self._names[lowest.bit_length() - 1]
            bits ^= lowest


def _report_cycle(
    cycle: list[str], dependencies: Mapping[str, Sequence[Dependency]], report: Report, prefix: str
) -> None:
    """Each name in `cycle` depends on the next, and the last is the first again."""
    closing = next(each for each in dependencies[cycle[0]] if each.on == cycle[1])
    names = [prefix + name for name in cycle]
    if len(names) > _MOST_NAMED + 1:
        names[_MOST_NAMED - 2 : -2] = [f"({len(names) - _MOST_NAMED:,} more)"]
    message = f"the dependencies form a cycle: {' -> '.join(names)}"
    report.error(closing.at, message, "each of these depends on the next")
