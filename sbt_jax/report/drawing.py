"""The look that all figures share, and the marks that several of them use."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import ceil
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

# Okabe and Ito's colours, which stay distinct under each kind of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, GOLD, BLACK = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", "#222222",
)  # fmt: skip
GREY = "#8A8A8A"
WIDTH = 9.0  # inches
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vPX*"

QUANTITIES = {
    "relative_tro": ("Relative TRO (TRO / B0)", 1.0),
    "tro": ("TRO (millions)", 1e-6),
    "recruits": ("Recruits (million fish)", 1e-6),
    "tac": ("TAC (thousand t)", 1e-3),
    "catch": ("Removals (thousand t)", 1e-3),
    "shortfall": ("Shortfall (thousand t)", 1e-3),
}
"""Each quantity's axis label, and the factor to its units."""


def text(name: Any) -> str:
    """A name from a user's file, which Matplotlib must not take for mathematics."""
    return str(name).replace("$", r"\$")


def line_style(i: int) -> dict[str, Any]:
    """Series differ in more than colour."""
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": _DASHES[i % len(_DASHES)]}


def point_style(i: int) -> dict[str, Any]:
    return {"color": COLOURS[i % len(COLOURS)], "marker": _MARKERS[i % len(_MARKERS)]}


def panels(
    count: int,
    columns: int = 2,
    height: float = 2.9,
    *,
    years: bool = True,
    width: float = WIDTH,
    **shared: Any,
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels. With `years`, their x axes have whole-number ticks."""
    columns = min(columns, count)
    rows = ceil(count / columns)
    figure = Figure(figsize=(width, rows * height + 0.5), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in grid[count:]:
        spare.remove()
    for i, axes in enumerate(grid[:count]):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        if i + columns >= count:  # the lowest of its column, even above a spare place
            axes.tick_params(labelbottom=True)
        axes.grid(color="#ECECEC", linewidth=0.6)
        axes.set_axisbelow(True)
        # Few ticks: they take most of the time that a figure needs.
        axes.yaxis.set_major_locator(MaxNLocator(5 if height > 2.5 else 4, steps=[1, 2, 5, 10]))
        if years:
            most = 10 if width / columns > WIDTH / 2 else 5 if columns > 2 else 6
            axes.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))
    return figure, grid[:count]


def by_group(
    table: pd.DataFrame, key: str | list[str], columns: int = 2, height: float = 2.9, **options: Any
) -> tuple[Figure, Iterator[tuple[Axes, Any, pd.DataFrame]]]:
    """A panel for each group of rows, in the table's own order."""
    groups = list(table.groupby(key, sort=False))
    figure, grid = panels(len(groups), columns, height, **options)
    return figure, ((axes, name, rows) for axes, (name, rows) in zip(grid, groups, strict=True))


def label(axes: Axes, title: Any = "", x: str = "", y: str = "") -> None:
    axes.set_title(text(title), loc="left", fontsize=10, y=1.0)  # with `y`, no search for a place
    axes.set_xlabel(text(x), fontsize=9)
    axes.set_ylabel(text(y), fontsize=9)


def label_all(figure: Figure, x: str, y: str) -> None:
    figure.supxlabel(text(x), fontsize=9)
    figure.supylabel(text(y), fontsize=9)


def stamp(figure: Figure, words: str) -> None:
    style: dict[str, Any] = {"color": ORANGE, "alpha": 0.3, "fontsize": 40, "weight": "bold"}
    figure.text(0.5, 0.5, words, ha="center", va="center", **style)


def legend(figure: Figure, columns: int = 5, title: str | None = None) -> None:
    """One legend above the panels, of every labelled mark in them, in as many columns as fit."""
    marks: dict[str, Any] = {}
    for axes in figure.axes:
        marks |= {name: mark for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    options: dict[str, Any] = {"loc": "outside upper center", "frameon": False, "fontsize": 9}
    inches = sorted((0.6 + 0.065 * len(name) for name in marks), reverse=True)
    fitting = sum(width <= figure.get_figwidth() for width in accumulate(inches))
    options |= {"ncols": max(min(columns, fitting), 1), "title": title, "title_fontsize": 9}
    figure.legend(marks.values(), marks.keys(), columnspacing=1.2, **options)


def named(name: Any) -> str:
    """A legend's entry. Matplotlib would drop one that starts with an underscore."""
    return f" {text(name)}" if str(name).startswith("_") else text(name)


def band(axes: Axes, rows: pd.DataFrame, scale: float = 1.0, i: int = 0, name: Any = None) -> None:
    """An estimate by year, inside its interval and its 95% range, where the rows have them."""
    style = line_style(i)
    for lower, upper, alpha in [("lower_95", "upper_95", 0.13), ("lower", "upper", 0.22)]:
        if lower in rows and rows[lower].notna().any():
            ends = scale * rows[lower], scale * rows[upper]
            axes.fill_between(rows["year"], *ends, color=style["color"], alpha=alpha, linewidth=0)
    name = None if name is None else named(name)
    axes.plot(rows["year"], scale * rows["estimate"], label=name, linewidth=1.7, **style)


def observed_and_expected(
    axes: Axes, x: Sequence | pd.Series, rows: pd.DataFrame, *, joined: bool = True
) -> None:
    """Points for the data, and the model's value with its 95% range where the rows have one."""
    if "lower" in rows:
        ends = rows["lower"], rows["upper"]
        axes.vlines(x, *ends, color=SKY, linewidth=3, alpha=0.6, label="95% predictive range")
    style: dict[str, Any] = {} if joined else {"linestyle": "none", "marker": "_"}
    axes.plot(x, rows["expected"], color=BLUE, linewidth=1.3, label="Expected", **style)
    axes.plot(x, rows["observed"], "o", color=ORANGE, markersize=3.2, label="Observed")


def name_every_row(axes: Axes) -> None:
    """For a y axis of names, which must not be thinned as one of numbers is."""
    axes.yaxis.set_major_locator(MultipleLocator(1))


def from_zero(axes: Axes) -> None:
    top = axes.dataLim.y1
    axes.set_ylim(min(0.0, axes.dataLim.y0) - 0.02 * top, 1.06 * top if top > 0 else None)


def reference_line(axes: Axes, level: float) -> None:
    axes.axhline(level, color=GREY, linewidth=0.8, linestyle="--", zorder=0.9)


def heat_map(axes: Axes, table: pd.DataFrame, row: str, value: str, **options: Any) -> Any:
    """`value` by year and `row`. A year without rows is left blank."""
    wide = table.pivot_table(value, row, "year")
    wide = wide.reindex(columns=range(wide.columns.min(), wide.columns.max() + 1))
    axes.grid(False)
    options.setdefault("cmap", "cividis")
    options |= {"shading": "nearest", "rasterized": True}
    return axes.pcolormesh(wide.columns, wide.index, wide, **options)


def colour_bar(figure: Figure, mesh: Any, axes: Any, title: str, **options: Any) -> None:
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10])
    bar = figure.colorbar(mesh, ax=axes, pad=0.02, aspect=30, ticks=ticks, **options)
    bar.ax.tick_params(labelsize=8)
    bar.set_label(title, fontsize=9)
