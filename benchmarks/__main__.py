"""Run the benchmarks, and print a Markdown table. The exit status is 1 if a target is missed."""

import argparse
import importlib
import os
import pkgutil
import platform
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

import benchmarks
from benchmarks import Figure, Options
from benchmarks._chart import draw
from syspool._stack import interrupt_on_termination


def main() -> int:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    subjects = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("subjects", nargs="*", help=f"of {', '.join(subjects)}; by default all")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--rows", type=int, default=20_000, help="in each repeat of a rate")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the rates there, as SVG")
    arguments = parser.parse_args()
    if unknown := set(arguments.subjects) - set(subjects):
        parser.error(f"no subject {', '.join(sorted(unknown))}")
    if min(arguments.repeats, arguments.rows) < 1:
        parser.error("--repeats and --rows must be at least 1")
    options = Options(arguments.repeats, arguments.rows)

    interrupt_on_termination()
    print(
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, load "
        f"{os.getloadavg()[0]:.1f}, Python {platform.python_version()}. "
        f"Median (least to most) of {options.repeats} repeats.\n"
    )
    print("| Measure | syspool | Baseline | Ratio | Target |\n|---|---|---|---|---|", flush=True)
    figures = []
    for subject in arguments.subjects or subjects:
        for figure in importlib.import_module(f"benchmarks.{subject}").measure(options):
            print(_row(figure), flush=True)
            figures.append(figure)
    if arguments.chart is not None:
        arguments.chart.write_text(draw(figures))
    return 0 if all(figure.meets_target for figure in figures) else 1


def _row(figure: Figure) -> str:
    bounds = (("at least", figure.at_least), ("at most", figure.at_most))
    target = ", ".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None)
    if target:
        target += ": met" if figure.meets_target else ": MISSED"
    spreads = map(_spread, (figure.samples, figure.baseline, figure.ratios))
    return f"| {' | '.join([f'{figure.name}, {figure.unit}', *spreads, target])} |"


def _spread(samples: Sequence[float]) -> str:
    if not samples:
        return ""
    median, least, most = map(_number, (statistics.median(samples), min(samples), max(samples)))
    return f"{median} ({least} to {most})"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 3 else f"{value:.2f}"


if __name__ == "__main__":
    sys.exit(main())
