"""Draws each rate beside its baseline, as SVG. Every pair of bars has a scale of its own."""

import statistics
from collections.abc import Sequence
from html import escape

from benchmarks import Figure

_WIDTH, _ROW, _MARGIN = 760, 58, 16
_LONGEST_BAR = 560
_BARS = (("syspool", "#0f766e"), ("baseline", "#a8b0b9"))


def draw(figures: Sequence[Figure]) -> str:
    rates = [figure for figure in figures if figure.baseline and figure.unit.endswith("/s")]
    height = 2 * _MARGIN + _ROW * len(rates)
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}"'
        ' font-family="sans-serif" font-size="12" fill="#1c2430">',
        f'<rect width="{_WIDTH}" height="{height}" fill="white"/>',
    ]
    for index, figure in enumerate(rates):
        lines += _pair(figure, top=_MARGIN + index * _ROW)
    return "\n".join([*lines, "</svg>\n"])


def _pair(figure: Figure, top: int) -> list[str]:
    title = escape(f"{figure.name}, {figure.unit}")
    lines = [f'<text x="{_MARGIN}" y="{top + 12}" font-weight="bold">{title}</text>']
    medians = [statistics.median(figure.samples), statistics.median(figure.baseline)]
    for index, ((label, colour), median) in enumerate(zip(_BARS, medians, strict=True)):
        y, length = top + 18 + 15 * index, round(_LONGEST_BAR * median / max(medians))
        lines += [
            f'<rect x="{_MARGIN}" y="{y}" width="{length}" height="12" fill="{colour}"/>',
            f'<text x="{_MARGIN + length + 6}" y="{y + 10}">{median:,.0f} {label}</text>',
        ]
    return lines
