"""Figures of projections, of comparisons between procedures, and of TAC advice."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure, run_names
from sbt_jax.report.fit_figures import pair_panels
from sbt_jax.runs.run import Run

PROJECTION, ADVICE = "Projections", "The TAC advice"
_YEARS_OF_HISTORY, _PATHS = 25, 4
_TERMS = {
    "delta_cpue": "Change from CPUE (share)",
    "delta_ck": "Change from close kin (share)",
    "delta_gt": "Factor from gene tagging",
    "eta": "η: TRO over its target, less 1",
}
_COMPARED = {
    "relative_tro": "Median TRO / B0",
    "p_above_30": "P(TRO / B0 > 0.3)",
    "mean_tac": "Mean TAC (t)",
    "aav": "AAV (%)",
}


def _cases(runs: tuple[Run, ...], table: str) -> list[tuple[str, pd.DataFrame]]:
    """A projection's table; or a comparison's, for each procedure under its first test."""
    cases = []
    for run, name in zip(runs, run_names(list(runs)), strict=True):
        rows = run.table(table)
        if "test" not in rows:
            cases.append((name, rows))
            continue
        for (procedure, test), own in rows.groupby(["procedure", "test"], sort=False):
            if test == rows["test"].iloc[0]:
                cases.append((f"{name}: " * (len(runs) > 1) + f"{procedure}, {test}", own))
    return cases


@figure(PROJECTION, "The future stock and TAC", "fans.csv", compares=True)
def fans(*runs: Run) -> Figure:
    """Medians over replicates, with 80% bands. A single case also has its 95% band, and a few
    replicates as thin lines. Removals include unaccounted catch. A comparison shows its first
    test."""
    cases, paths = _cases(runs, "fans"), _cases(runs, "paths")[0][1]
    quantities = ["relative_tro", "recruits", "tac", "catch"]
    if any(rows.loc[rows["quantity"] == "shortfall", "upper_95"].max() > 0 for _, rows in cases):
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
    d.legend(result, 3)
    return result


def _with_rule_terms(run: Run) -> list[str]:
    return [""] * bool(run.table("decisions")["term"].isin(_TERMS).any())


@figure(PROJECTION, "The rule's terms", "decisions.csv", variants=_with_rule_terms)
def decision_terms(run: Run) -> Figure:
    """The Cape Town Procedure's terms at each decision: medians, with 80% and 95% bands. The rule
    turns passive as η passes 0."""
    table = run.table("decisions")
    result, grid = d.panels(len(_TERMS), 2, 2.3)
    for axes, (term, title) in zip(grid, _TERMS.items(), strict=True):
        d.band(axes, table[table["term"] == term])
        d.reference_line(axes, float(term == "delta_gt"))
        d.label(axes, x="Decision year", y=title)
    return result


@figure(PROJECTION, "Performance under each test", "comparison.csv")
def performance(run: Run) -> Figure:
    """Each procedure's statistics under each test. Lines span 80% of replicates, where the
    statistic has a value in each."""
    table = run.table("comparison")
    tests, procedures = (list(table[key].unique()) for key in ("test", "procedure"))
    height = 1.2 + len(tests) * (0.1 + 0.12 * len(procedures))
    result, grid = d.panels(len(_COMPARED), 4, height, years=False, sharey=True)
    for axes, (statistic, title) in zip(grid, _COMPARED.items(), strict=True):
        for name, rows in table[table["statistic"] == statistic].groupby("procedure"):
            i = procedures.index(name)
            place = rows["test"].map(tests.index) + 0.7 * ((i + 0.5) / len(procedures) - 0.5)
            style = d.point_style(i)
            axes.hlines(place, rows["lower"], rows["upper"], style["color"], linewidth=1)
            axes.plot(rows["estimate"], place, ls="none", ms=4.5, label=d.named(name), **style)
        d.label(axes, x=title)
    grid[0].set_yticks(np.arange(len(tests)), map(d.text, tests))
    grid[0].set_ylim(len(tests) - 0.5, -0.5)
    d.legend(result)
    return result


@figure(PROJECTION, "Trade-offs", "comparison.csv")
def trade_offs(run: Run) -> Figure:
    """Catch against rebuilding, and against stability. Each point is a procedure under one test,
    the first test being the large one."""
    table = run.table("comparison")
    wide = table.pivot_table("estimate", ["procedure", "test"], "statistic", sort=False)
    result, grid = d.panels(2, height=3.4, years=False)
    for axes, statistic in zip(grid, ("relative_tro", "aav"), strict=True):
        for i, (name, rows) in enumerate(wide.groupby("procedure", sort=False)):
            x, y = rows["mean_tac"], rows[statistic]
            style: dict[str, Any] = d.point_style(i) | {"ls": "none"}
            axes.plot(x[1:], y[1:], markersize=4.5, alpha=0.55, **style)
            axes.plot(x[:1], y[:1], markersize=10, mec="white", label=d.named(name), **style)
        d.label(axes, x=_COMPARED["mean_tac"], y=_COMPARED[statistic])
    d.legend(result)
    return result


@figure(PROJECTION, "Tuning", "tuning.csv")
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


@figure(PROJECTION, "Exceptional circumstances", "exceptional.csv")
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
        d.label(axes, d.source_name(source), "Year or cohort", unit)
        axes.set_xlim(rows["year"].min() - 1, rows["year"].max() + 1)
        d.from_zero(axes)
    d.legend(result)
    return result


@figure(ADVICE, "The rule's inputs", "rule_inputs.csv")
def tac_inputs(run: Run) -> Figure:
    """The series that the rule averages, with the years used in orange and their mean as a line.
    Between the dashed lines, a series asks for no change."""
    means = {
        "cpue": ("cpue_mean", "Scaled index", 1.0),
        "gene_tagging": ("age2_mean", "Fish at age 2 (millions)", 1e-6),
    }
    result, groups = d.by_group(run.table("rule_inputs"), "source")
    for axes, source, rows in groups:
        (key, unit, scale), used = means[source], rows[rows["weight"] > 0]
        axes.plot(rows["year"], scale * rows["value"], ".-", color=d.BLUE, linewidth=1)
        axes.plot(used["year"], scale * used["value"], "o", color=d.ORANGE)
        axes.hlines(scale * run.summary[key], used["year"].min(), used["year"].max(), d.ORANGE)
        for level in ("low", "high"):
            d.reference_line(axes, scale * rows[level].iloc[0])
        d.label(axes, d.source_name(source), "Year", unit)
        d.from_zero(axes)
    return result


@figure(ADVICE, "The adult model", "adult_model.csv")
def adult_model(run: Run) -> Figure:
    """The procedure's own estimates of adult TRO and total mortality, with 80% intervals."""
    result, groups = d.by_group(run.table("adult_model"), "quantity")
    for axes, quantity, rows in groups:
        title, scale = d.QUANTITIES.get(quantity, ("Z (per year)", 1.0))
        d.band(axes, rows, scale)
        d.label(axes, x="Year", y=title)
        d.from_zero(axes)
    return result


def _adult_fits(run: Run) -> pd.DataFrame:
    names = {"lower_95": "lower", "upper_95": "upper", "level": "year", "second_level": "label"}
    return run.table("adult_fits").rename(columns=names)


@figure(ADVICE, "The adult model's fits", "adult_fits.csv")
def adult_model_fits(run: Run) -> Figure:
    """Kin pairs found, and expected by the adult model."""
    result, groups = d.by_group(_adult_fits(run).query("by != 'pair'"), ["source", "by"], 2, 2.4)
    for axes, (source, by), rows in groups:
        d.observed_and_expected(axes, rows["year"], rows)
        title = by.replace("_", " ").capitalize() + " (years)" * by.endswith("age")
        d.label(axes, d.source_name(source), title, "Pairs (number)")
        d.from_zero(axes)
    d.legend(result)
    return result


def _with_pairs(run: Run) -> list[str]:
    return [""] * bool((run.table("adult_fits")["by"] == "pair").any())


@figure(ADVICE, "The adult model's half-sibling pairs", "adult_fits.csv", variants=_with_pairs)
def adult_model_pairs(run: Run) -> Figure:
    """HSPs between each two cohorts, with a panel for each first cohort."""
    return pair_panels(_adult_fits(run).query("by == 'pair'"))
