"""The few small figures that a report opens with."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sbt_jax.formatting import interval_label
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import SUMMARY, figure, run_names
from sbt_jax.report.projection_figures import bands_title, cases_of
from sbt_jax.runs.run import Run

_QUADRANTS = {(1, 0): d.GREEN, (0, 0): "#F0E442", (1, 1): d.GOLD, (0, 1): d.ORANGE}
_KOBE = ["tro_over_tromsy", "f_over_fmsy"]
_YEARS_OF_HISTORY = 45
_MOST_BANDS = 4  # more would hide each other


def _small(*, years: bool = True) -> tuple[Figure, Axes]:
    result, (axes,) = d.panels(1, height=3.1, years=years, width=d.WIDTH / 2)
    return result, axes


def _levels(axes: Axes) -> None:
    d.label(axes, x="Year", y=d.QUANTITIES["relative_tro"][0])
    axes.locator_params("y", nbins=7)
    d.from_zero(axes)
    for level in (0.2, 0.3):
        d.reference_line(axes, level)


@figure(SUMMARY, "The stock so far", "trajectory.csv", compares=True)
def status_history(*runs: Run) -> Figure:
    """Total reproductive output (TRO) as a share of its unfished level, with its interval. The
    dashed lines are at 0.2 and 0.3."""
    result, axes = _small()
    for i, (run, name) in enumerate(zip(runs, run_names(list(runs)), strict=True)):
        rows = run.table("trajectory").query("quantity == 'relative_tro'")
        d.band(axes, rows, 1.0, i, f"{name} ({interval_label(run.summary)} interval)")
    _levels(axes)
    d.legend(result, 2)
    return result


def _kobe_path(run: Run) -> tuple[pd.DataFrame, str]:
    if run.has("median_status.csv"):
        return run.table("median_status"), ""
    whose = {"grid": ": path of its heaviest cell", "sample": ": path of its starting fit"}
    return run.table("status"), whose.get(run.kind, "")


@figure(SUMMARY, "Kobe plot", "status.csv", compares=True)
def kobe(*runs: Run) -> Figure:
    """Fishing mortality (F) in each year and the TRO at its end, against the MSY values of that
    year's fishery. The path of a grid or posterior is its median, unless the legend says
    otherwise. The cross is the latest status, with its intervals."""
    result, axes = _small(years=False)
    paths = [_kobe_path(run) for run in runs]
    right, top = (
        (1.08 * pd.concat(path for path, _ in paths)[_KOBE].max()).clip(lower=2.0).fillna(2)
    )
    for (is_right, is_up), colour in _QUADRANTS.items():
        across, up = (1, right) if is_right else (0, 1), (1, top) if is_up else (0, 1)
        axes.fill_between(across, *up, color=colour, alpha=0.17, linewidth=0)
    for i, (run, name) in enumerate(zip(runs, run_names(list(runs)), strict=True)):
        (path, whose), style = paths[i], d.line_style(i)
        x, y = (run.summary["reference_points"][key] for key in _KOBE)
        if x["lower"] is not None and y["lower"] is not None:
            cross: dict[str, Any] = {
                "colors": style["color"] if runs[1:] else d.BLACK,
                "zorder": 4,
                "linewidth": 1.6,
            }
            axes.hlines(y["estimate"], x["lower"], x["upper"], **cross)
            axes.vlines(x["estimate"], y["lower"], y["upper"], **cross)
        name = d.named(f"{name} ({interval_label(run.summary)} interval){whose}")
        axes.plot(*path[_KOBE].T.to_numpy(), marker="o", ms=2.2, lw=0.9, label=name, **style)
    _mark_years(axes, paths[0][0].dropna(subset=_KOBE))
    axes.set(xlim=(0, right), ylim=(0, top))
    axes.grid(False)
    d.label(axes, x="TRO / TRO at MSY", y="F / F at MSY")
    d.legend(result, 2)
    return result


def _mark_years(axes: Axes, path: pd.DataFrame) -> None:
    """The first, the last, and that of the hardest fishing."""
    if len(path):
        for row in {path.index[0], path["f_over_fmsy"].idxmax(), path.index[-1]}:
            place: dict[str, Any] = {"xytext": (4, 4), "textcoords": "offset points", "fontsize": 8}
            axes.annotate(f"{path['year'][row]:.0f}", tuple(path.loc[row, _KOBE]), **place)


def _outlook(runs: tuple[Run, ...], quantity: str) -> tuple[Figure, Axes]:
    result, axes = _small()
    cases = cases_of(runs, "fans")
    start = min(rows.loc[rows["quantity"] == "tac", "year"].min() for _, rows in cases)
    for i, (name, rows) in enumerate(cases):
        rows = rows[(rows["quantity"] == quantity) & (rows["year"] > start - _YEARS_OF_HISTORY)]
        rows = rows.drop(columns=["lower_95", *["lower"] * (len(cases) > _MOST_BANDS)])
        d.band(axes, rows, d.QUANTITIES[quantity][1], i, name)
    if quantity == "relative_tro":
        axes.axvline(start, color=d.GREY, linewidth=0.8)
    d.legend(result, 3, bands_title(runs) if len(cases) <= _MOST_BANDS else "Medians")
    return result, axes


@figure(SUMMARY, "The stock ahead", "fans.csv", compares=True)
def tro_outlook(*runs: Run) -> Figure:
    """Relative TRO over the simulated futures. The grey dashed lines are at 0.2 and 0.3. A
    comparison shows its first test."""
    result, axes = _outlook(runs, "relative_tro")
    _levels(axes)
    return result


@figure(SUMMARY, "The TAC ahead", "fans.csv", compares=True)
def tac_outlook(*runs: Run) -> Figure:
    """The total allowable catch (TAC) over the simulated futures. A comparison shows its first
    test."""
    result, axes = _outlook(runs, "tac")
    d.label(axes, x="Year", y=d.QUANTITIES["tac"][0])
    d.from_zero(axes)
    return result
