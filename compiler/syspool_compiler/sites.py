"""The places in the YAML that a run-time error can be blamed on."""

from dataclasses import dataclass, field, replace

from syspool_compiler.diagnostics import Position, Report
from syspool_protocol.manifest import Site


@dataclass(frozen=True)
class Context:
    """What every lowering pass needs: where faults go, and which step it is working on."""

    report: Report
    step: str | None = None
    _sites: dict[Site, None] = field(default_factory=dict)  # shared by all steps

    def in_step(self, step: str) -> "Context":
        return replace(self, step=step)

    def site(self, at: Position) -> Site:
        site = Site(self.step, at.line, at.column)
        self._sites[site] = None
        return site

    @property
    def source_map(self) -> list[Site]:
        return list(self._sites)
