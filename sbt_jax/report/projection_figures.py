"""Figures of projections, and of comparisons between procedures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from sbt_jax.formatting import interval_label
from sbt_jax.names import procedure_name, robustness_name, source_name
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure, run_names
from sbt_jax.runs.run import Run

SECTION = "Projections"
_YEARS_OF_HISTORY, _PATHS = 25, 4
_APART = 0.08  # of an axis
_TERMS = {
    "delta_cpue": "Change from CPUE (share)",
    "delta_ck": "Change from close kin (share)",
    "delta_gt": "Factor from gene tagging",
    "eta": "η: TRO over its target, less 1",
}
_COMPARED = {
    "relative_tro": "Median relative TRO",
    "p_above_30": "Chance of TRO over 0.3",
    "mean_tac": "Mean TAC (t)",
    "aav": "AAV (%)",
}


def cases_of(runs: tuple[Run, ...], table: str) -> list[tuple[str, pd.DataFrame]]:
    """A projection's table; or a comparison's, for each procedure under its first test."""
    cases = []
    for run, name in zip(runs, run_names(list(runs)), strict=True):
        rows = run.table(table)
        if "test" not in rows:
            procedure = procedure_name(run.summary["procedure"]["name"])
            cases.append((f"{name}: " * (len(runs) > 1) + procedure, rows))
            continue
        for (procedure, test), own in rows.groupby(["procedure", "test"], sort=False):
            if test == rows["test"].iloc[0]:
                cases.append((f"{name}: " * (len(runs) > 1) + procedure_name(procedure), own))
    return cases


def bands_title(runs: tuple[Run, ...]) -> str:
    levels = [interval_label(run.summary) for run in runs]
    return f"Medians, with {', '.join(levels if len(set(levels)) > 1 else levels[:1])} intervals"


@figure(SECTION, "The future stock and TAC", "fans.csv", compares=True)
def fans(*runs: Run) -> Figure:
    """Medians over replicates, with their intervals. A single case also has its 95% band, and a
    few replicates as thin lines. Removals include unaccounted catch. A comparison shows its first
    test."""
    cases, paths = cases_of(runs, "fans"), cases_of(runs, "paths")[0][1]
    quantities = ["relative_tro", "recruits", "tac", "catch"]
    widest = "upper_95" if len(cases) == 1 else "upper"
    if any(rows.query("quantity == 'shortfall'")[widest].max() >= 1 for _, rows in cases):
        quantities.append("shortfall")
    result, grid = d.panels(len(quantities))
    start = paths["year"].min()
    for axes, quantity in zip(grid, quantities, strict=True):
        title, scale = d.QUANTITIES[quantity]
        for i, (name, rows) in enumerate(cases):
            rows = rows[(rows["quantity"] == quantity) & (rows["year"] > start - _YEARS_OF_HISTORY)]
            d.band(axes, rows if len(cases) == 1 else rows.drop(columns="lower_95"), scale, i, name)
        shown = (paths["quantity"] == quantity) & (paths["replicate"] < _PATHS) & (len(cases) == 1)
        for _, path in paths[shown].groupby("replicate"):
            axes.plot(path["year"], scale * path["value"], color=d.BLACK, linewidth=0.6, alpha=0.7)
        axes.axvline(start, color=d.GREY, linewidth=0.8)
        d.label(axes, x="Year", y=title)
        d.from_zero(axes)
    for level in (0.2, 0.3):
        d.reference_line(grid[0], level)
    d.legend(result, 4, bands_title(runs))
    return result


@figure(SECTION, "Future selectivity", "future_selectivity.csv")
def future_selectivity(run: Run) -> Figure:
    """Each curve in one replicate, from the first projection year (pale) to the last (dark). The
    band is the interval over replicates in the last year."""
    table = run.table("future_selectivity")
    years = Normalize(table["year"].min(), table["year"].max())
    shades = ScalarMappable(years, ListedColormap(colormaps["Blues"](np.linspace(0.3, 1))))
    result, groups = d.by_group(table, "curve", 3, 2.3, sharey=True)
    for axes, name, rows in groups:
        last = rows[rows["year"] == years.vmax]
        axes.fill_between(last["age"], last["lower"], last["upper"], color=d.GOLD, alpha=0.3, lw=0)
        wide = rows.pivot(index="year", columns="age", values="first_replicate")
        lines = [np.column_stack([wide.columns, curve]) for curve in wide.to_numpy()]
        axes.add_collection(LineCollection(lines, colors=shades.to_rgba(wide.index), linewidths=1))
        d.label(axes, name)
    d.label_all(result, "Age", "Selectivity (peak of 1)")
    d.colour_bar(result, shades, result.axes, "Year")
    return result


def _has_rule_terms(run: Run) -> bool:
    return set(run.table("decisions")["term"]) >= set(_TERMS)


@figure(SECTION, "The rule's terms", "decisions.csv", applies=_has_rule_terms)
def decision_terms(run: Run) -> Figure:
    """The Cape Town Procedure's terms at each decision: medians, intervals and 95% bands. The rule
    turns passive as η passes 0."""
    table = run.table("decisions")
    result, grid = d.panels(len(_TERMS), 2, 2.3)
    for axes, (term, title) in zip(grid, _TERMS.items(), strict=True):
        d.band(axes, table[table["term"] == term])
        d.reference_line(axes, float(term == "delta_gt"))
        d.label(axes, x="Decision year", y=title)
    return result


@figure(SECTION, "Performance under each test", "comparison.csv")
def performance(run: Run) -> Figure:
    """Each procedure's statistics under each test. Lines are intervals over the replicates, where
    the statistic has a value in each."""
    table = run.table("comparison")
    tests, procedures = (list(table[key].unique()) for key in ("test", "procedure"))
    height = 1.2 + len(tests) * (0.1 + 0.12 * len(procedures))
    result, grid = d.panels(len(_COMPARED), 4, height, years=False, sharey=True)
    for axes, (statistic, title) in zip(grid, _COMPARED.items(), strict=True):
        for name, rows in table[table["statistic"] == statistic].groupby("procedure"):
            i = procedures.index(name)
            place = rows["test"].map(tests.index) + 0.7 * ((i + 0.5) / len(procedures) - 0.5)
            style, label = d.point_style(i), d.named(procedure_name(name))
            axes.hlines(place, rows["lower"], rows["upper"], style["color"], linewidth=1)
            axes.plot(rows["estimate"], place, ls="none", ms=4.5, label=label, **style)
        d.label(axes, x=title)
        axes.locator_params("x", nbins=3)
    grid[0].set_yticks(np.arange(len(tests)), [d.text(robustness_name(test)) for test in tests])
    grid[0].set_ylim(len(tests) - 0.5, -0.5)
    d.legend(result)
    return result


def _name_farthest(axes: Axes, points: pd.DataFrame) -> None:
    """Names the points that lie well apart from the first and from those already named."""
    span = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    scaled = points / span
    named = [scaled.iloc[0]]
    for test in ((scaled - named[0]) ** 2).sum(axis=1).sort_values(ascending=False).index:
        if all(np.hypot(*(scaled.loc[test] - other)) > _APART for other in named):
            named.append(scaled.loc[test])
            place: dict[str, Any] = {
                "xytext": (0, 4),
                "textcoords": "offset points",
                "ha": "center",
            }
            axes.annotate(d.text(test), tuple(points.loc[test]), fontsize=8, **place)


@figure(SECTION, "Trade-offs", "comparison.csv", opens=True)
def trade_offs(run: Run) -> Figure:
    """Catch against rebuilding, and against stability. Each point is a procedure under one test,
    the first test being the large one. The tests that move the first procedure most are named."""
    table = run.table("comparison")
    wide = table.pivot_table("estimate", ["procedure", "test"], "statistic", sort=False)
    result, grid = d.panels(2, height=3.4, years=False)
    for axes, statistic in zip(grid, ("relative_tro", "aav"), strict=True):
        for i, (name, rows) in enumerate(wide.groupby("procedure", sort=False)):
            x, y, label = rows["mean_tac"], rows[statistic], d.named(procedure_name(name))
            style: dict[str, Any] = d.point_style(i) | {"ls": "none"}
            axes.plot(x[1:], y[1:], markersize=4.5, alpha=0.55, **style)
            axes.plot(x[:1], y[:1], markersize=10, mec="white", label=label, **style)
        _name_farthest(axes, wide.loc[wide.index[0][0], ["mean_tac", statistic]])
        axes.margins(0.12)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.locator_params("x", nbins=5)
        d.label(axes, x=_COMPARED["mean_tac"], y=_COMPARED[statistic])
    d.legend(result)
    return result


@figure(SECTION, "Tuning", "tuning.csv")
def tuning(run: Run) -> Figure:
    """The chance of meeting the target at each multiplier that was tried, with two Monte Carlo
    errors each way. The dashed line is the chance aimed at."""
    table, found = run.table("tuning"), run.summary["tuning"]
    result, (axes,) = d.panels(1, years=False)
    errors = 2 * table["probability_error"]
    axes.errorbar(table["multiplier"], table["probability"], errors, fmt="o-", color=d.BLUE, lw=1)
    name = "Tuned" if found["reached"] else "Nearest: the target was not reached"
    axes.plot(found["multiplier"], found["probability"], "D", color=d.ORANGE, zorder=3, label=name)
    d.reference_line(axes, found["target_probability"])
    chance = f"P(TRO / B0 > {found['level']:g} in {found['year']})"
    d.label(axes, x="Multiplier on the tuned parameters (ratio)", y=chance)
    d.legend(result)
    return result


@figure(SECTION, "Exceptional circumstances", "exceptional.csv", opens=True)
def exceptional_circumstances(run: Run) -> Figure:
    """Each new observation against the median and 95% range that were projected for it."""
    table = run.table("exceptional")
    table = table.rename(columns={"median": "expected", "lower_95": "lower", "upper_95": "upper"})
    result, groups = d.by_group(table, "source", 2, 2.4)
    for axes, source, rows in groups:
        d.observed_and_expected(axes, rows["year"], rows, joined=False)
        if len(flagged := rows[rows["outside"]]):
            ring: dict[str, Any] = {
                "ms": 11,
                "mfc": "none",
                "color": "black",
                "label": "Outside the range",
            }
            axes.plot(flagged["year"], flagged["observed"], "o", **ring)
        unit = "Index (the file's units)" if source == "cpue" else "Found (number)"
        d.label(axes, source_name(source), "Year or cohort", unit)
        axes.set_xlim(rows["year"].min() - 1, rows["year"].max() + 1)
        d.from_zero(axes)
    d.legend(result)
    return result
