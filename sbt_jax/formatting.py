"""Numbers as the terminal and the report show them."""

from collections.abc import Mapping
from typing import Any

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


def number(value: Any) -> str:
    if value is None:
        return "n/a"
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def with_interval(three: Mapping[str, float | None]) -> str:
    return f"{number(three['estimate'])} ({number(three['lower'])} to {number(three['upper'])})"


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
