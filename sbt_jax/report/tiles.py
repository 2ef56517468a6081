"""Dozens of small panels on shared scales. They are drawn in one Axes, since each of Matplotlib's
costs as much as a whole figure of these."""

from collections.abc import Iterable, Sequence
from math import ceil
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sbt_jax.report import drawing as d

_FILLED = np.array([0.9, 0.88])  # of a tile's width and height
_LEFT, _BELOW, _ABOVE = 0.62, 0.5, 0.35  # margins, in inches

Points: TypeAlias = Float[np.ndarray, "point 2"]


class Tiles:
    def __init__(
        self,
        names: Sequence[Any],
        columns: int,
        height: float,
        span: tuple[float, float],
        top: float,
    ) -> None:
        self._count, self._columns = len(names), min(columns, len(names))
        self._span = span if span[1] > span[0] else (span[0] - 1, span[1] + 1)
        self._top, rows = top or 1.0, ceil(len(names) / self._columns)
        whole = rows * height + _BELOW + _ABOVE
        self.figure = Figure(figsize=(d.WIDTH, whole))
        box = _LEFT / d.WIDTH, _BELOW / whole, 1 - _LEFT / d.WIDTH, rows * height / whole
        self.axes = self.figure.add_axes(box, frameon=False, xticks=[], yticks=[])
        self.axes.set(xlim=(0, self._columns), ylim=(1 - rows, 1))
        corner = [self._span[0], *self._span], [self._top, 0, 0]
        frames = [self.place(i, *corner) for i in range(len(names))]
        self.lines(frames, color=d.GREY, linewidth=0.6)
        for i, name in enumerate(names):
            self._write(i, self._span[1], self._top, d.text(name), ha="right", va="top")

    def place(self, tile: int, x: Any, y: Any) -> Points:
        """Where these values lie in a tile."""
        (left, right), (row, column) = self._span, divmod(tile, self._columns)
        across = (np.asarray(x, float) - left) / (right - left)
        return np.column_stack([across, np.asarray(y) / self._top]) * _FILLED + [column, -row]

    def lines(self, lines: Iterable[Points], **style: Any) -> None:
        self.axes.add_collection(LineCollection(list(lines), clip_on=False, **style), autolim=False)

    def areas(self, outlines: Iterable[Points], **style: Any) -> None:
        self.axes.add_collection(
            PolyCollection(list(outlines), linewidth=0, **style), autolim=False
        )

    def _write(self, tile: int, x: float, y: float, words: str, **style: Any) -> None:
        x, y = self.place(tile, [x], [y])[0]
        self.axes.text(x, y, words, fontsize=7, **style)

    def finished(self, x: str, y: str) -> Figure:
        """With scales on the outer tiles, the axes' titles and a legend."""
        (left, right), below, beside = self._span, -0.07 * self._top, self._span[0]
        across = np.array(MaxNLocator(3, integer=True).tick_values(left, right))
        level = max(v for v in MaxNLocator(3).tick_values(0, self._top) if v <= self._top)
        marks = []
        for i in range(self._count):
            for value in across[(across >= left) & (across < right - 0.05 * (right - left))]:
                marks.append(self.place(i, [value, value], [0, 0.6 * below]))
                if i + self._columns >= self._count:
                    self._write(i, value, below, f"{value:g}", ha="center", va="top")
            marks.append(self.place(i, [beside, beside - 0.03 * (right - left)], [level, level]))
            if not i % self._columns:
                self._write(i, beside, level, f"{level:g}  ", ha="right", va="center")
        self.lines(marks, color=d.GREY, linewidth=0.6)
        self.figure.supxlabel(d.text(x), fontsize=9)
        self.figure.supylabel(d.text(y), x=0.005, fontsize=9)
        self.figure.legend(loc="upper center", ncols=3, frameon=False, fontsize=9, borderaxespad=0)
        return self.figure
