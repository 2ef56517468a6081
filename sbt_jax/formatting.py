"""Numbers as the terminal and the report show them."""

from collections.abc import Mapping
from typing import Any

USUAL_LEVEL = 0.8  # of intervals
REFERENCE_POINTS = {
    "msy": "MSY (t)",
    "tromsy_over_b0": "TRO_msy / B0",
    "tro_over_tromsy": "TRO / TRO_msy",
    "f_over_fmsy": "F / F_msy",
}
COMPARED = {
    "relative_tro": "TRO/B0",
    "p_above_20": "P(>0.2)",
    "p_above_30": "P(>0.3)",
    "mean_tac": "TAC, t",
    "aav": "AAV, %",
    "largest_cut": "Cut, %",
    "shortfall_share": "Shortfall",
}
BY_PERIOD = {
    "final_tro": "TRO/B0 at end",
    "p_below_limit": "P(ever under limit)",
    "green": "Kobe green",
    "mean_tac": "Mean TAC, t",
    "final_tac": "TAC at end, t",
    "aav": "AAV, %",
}


def shown_periods(summary: Mapping[str, Any]) -> dict[str, str]:
    """Each period's years, but for the whole projection's where it has parts."""
    periods = summary.get("periods", {})
    shown = [name for name in periods if name != "all"] or periods
    return {name: "{}-{}".format(*periods[name]) for name in shown}


def number(value: Any) -> str:
    if value is None:
        return "n/a"
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def with_interval(three: Mapping[str, float | None]) -> str:
    return f"{number(three['estimate'])} ({number(three['lower'])} to {number(three['upper'])})"


def interval_label(summary: Mapping[str, Any]) -> str:
    """The level of a run's intervals, such as "80%"."""
    return f"{100 * summary.get('interval_level', USUAL_LEVEL):g}%"


def depletion_figures(summary: Mapping[str, Any]) -> dict[str, str]:
    """What stands beside the latest relative TRO of a fit, grid or posterior, by its label."""
    figures = {}
    for year, three in list(summary.get("relative_adult_biomass", {}).items())[-1:]:
        chance = summary["p_below_20"]
        figures[f"Chance that relative TRO is under 0.2, {year}"] = (
            "n/a" if chance is None else f"{chance:.3f}"
        )
        figures[f"Relative adult biomass, {year}"] = with_interval(three)
    return figures


def case_name(case: Mapping[str, Any], comparison: Mapping[str, Any]) -> str:
    """A comparison's test, with whatever sets its row apart from the others."""
    year, decisions = case.get("tuning_year"), case["decisions"]
    unused = decisions["total"] - decisions["followed"]
    notes = [
        "" if case["converged"] else "NOT CONVERGED",
        "" if year in (None, comparison["tuning_year"]) else f"tuning year {year}",
        f"no advice in {unused / decisions['total']:.1%} of decisions" if unused else "",
    ]
    return case["test"] + "".join(f" ({note})" for note in notes if note)
