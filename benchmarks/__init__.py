"""Speed and memory, each figure beside its baseline in the same run. `make bench` runs them.

Every module here whose name has no leading underscore is a subject. It has a function
`measure(options: Options) -> Iterator[Figure]`, and the runner finds it by itself.
"""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    repeats: int
    rows: int  # in each repeat of a throughput measurement


@dataclass(frozen=True)
class Figure:
    """`baseline[i]` was measured next to `samples[i]`, so both met the same machine."""

    name: str
    unit: str
    samples: Sequence[float]
    baseline: Sequence[float] = ()
    # The target, which applies to the median ratio if there is a baseline, else to the median.
    at_least: float | None = None
    at_most: float | None = None

    @property
    def ratios(self) -> list[float]:
        if not self.baseline:
            return []
        return [ours / theirs for ours, theirs in zip(self.samples, self.baseline, strict=True)]

    @property
    def meets_target(self) -> bool:
        value = statistics.median(self.ratios or self.samples)
        too_low = self.at_least is not None and value < self.at_least
        too_high = self.at_most is not None and value > self.at_most
        return not (too_low or too_high)
