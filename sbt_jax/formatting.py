"""Numbers as the terminal and the report show them."""

import math
from collections.abc import Mapping
from typing import Any, TypeGuard

USUAL_LEVEL = 0.8  # of intervals
_ROUNDING = 1e-6  # a smaller error or difference, such as a constant catch has, is shown as none
GRID_CAVEAT = (
    "A grid's intervals and chances come from the best estimates of its cells alone, so they are "
    "too narrow. Sampling the grid's posterior adds the doubt within each cell."
)
REFERENCE_POINTS = {
    "tro_over_tromsy": "TRO / TRO at MSY",
    "f_over_fmsy": "F / F at MSY",
    "msy": "MSY (t)",
    "tromsy_over_b0": "Relative TRO at MSY",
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


def capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def _is_known(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def _to_power(value: float, power: int) -> str:
    """Rounded to this power of ten."""
    return f"{round(value, -power) + 0.0:,.{max(-power, 0)}f}"


def _power(size: float, error: float | None, digits: int = 1) -> int | None:
    """That of the error's first digits, though a value is never given more than three or four."""
    if not _is_known(error) or error <= 1e-12 * abs(size) or not 1e-6 < max(size, error) < 1e15:
        return None
    own = math.floor(math.log10(max(size, error)))
    finest = own - (3 if size >= 1e3 or digits > 1 else 2)
    return max(math.floor(math.log10(error)) + 1 - digits, finest)


def to_error(value: float | None, error: float | None, digits: int = 1) -> str:
    """Rounded to the first `digits` of its error, where it has one."""
    if not _is_known(value):
        return "n/a"
    power = _power(abs(value), error, digits)
    return number(float(value)) if power is None else _to_power(value, power)


def interval_texts(three: Mapping[str, Any]) -> list[str]:
    """The estimate, and the ends where it has them, in 5 to 50 steps of the interval's width."""
    estimate, lower, upper = three["estimate"], three["lower"], three["upper"]
    if not (_is_known(estimate) and _is_known(lower) and _is_known(upper)):
        return [number(estimate)]
    # The estimate keeps two digits, and the small end of a skewed interval keeps one.
    step = min([(upper - lower) / 5, *(least for least in (estimate / 10, lower) if least > 0)])
    power = _power(abs(estimate), step)
    if power is None or upper > 1e15:
        return [number(value) for value in (estimate, lower, upper)]
    return [_to_power(value, power) for value in (estimate, lower, upper)]


def with_interval(three: Mapping[str, Any]) -> str:
    estimate, *ends = interval_texts(three)
    return estimate if set(ends) <= {estimate} else f"{estimate} ({' to '.join(ends)})"


def chance(share: float | None) -> str:
    """In whole percent, and never as certain."""
    if not _is_known(share):
        return "n/a"
    return ">99%" if share > 0.99 else "<1%" if share < 0.01 else f"{share:.0%}"


def _small_share(share: float) -> str:
    return "0%" if share == 0 else "<0.1%" if share < 0.001 else f"{share:.1%}"


def is_share(statistic: str) -> bool:
    return statistic.startswith(("p_", "green", "shortfall_share"))


def statistic_text(statistic: str, value: float | None, error: float | None) -> str:
    """A performance statistic, rounded to its Monte Carlo error."""
    if not (is_share(statistic) and _is_known(value)):
        return to_error(value, error)
    if statistic == "shortfall_share":
        return _small_share(value)
    # A few replicates cannot tell 99% from 90%.
    if _is_known(error) and error > 0.03 and not 0.01 <= value <= 0.99:
        bound = min(5 * math.ceil(40 * error), 50)
        return f">{100 - bound}%" if value > 0.5 else f"<{bound}%"
    return chance(value)


def error_text(statistic: str, error: float | None) -> str:
    if not _is_known(error) or error < _ROUNDING:
        return ""
    scale, unit = (100, "%") if is_share(statistic) else (1, "")
    return f"±\N{NO-BREAK SPACE}{to_error(scale * error, scale * error)}{unit}"


def difference_text(statistic: str, difference: float | None, error: float | None) -> str:
    """With its sign and its paired error. That of a share is in percentage points."""
    if not _is_known(difference):
        return "n/a"
    scale, unit = (100, "%") if is_share(statistic) else (1, "")
    if abs(difference) < _ROUNDING and not error_text(statistic, error):
        return f"0{unit}"
    size = to_error(scale * abs(difference), error and scale * error)
    sign = "" if not size.strip("0.") else "−" if difference < 0 else "+"
    return f"{sign}{size}{unit} {error_text(statistic, error)}".strip()


def interval_label(summary: Mapping[str, Any]) -> str:
    """The level of a run's intervals, such as "80%"."""
    return f"{100 * summary.get('interval_level', USUAL_LEVEL):g}%"


def status_figures(summary: Mapping[str, Any]) -> dict[str, str]:
    """The latest status of a fit, grid or posterior, by its labels."""
    figures = {}
    for year, three in list(summary["relative_tro"].items())[-1:]:
        figures[f"Relative TRO, {year}"] = with_interval(three)
    for year, three in list(summary.get("relative_adult_biomass", {}).items())[-1:]:
        figures[f"Chance that relative TRO is under 0.2, {year}"] = chance(summary["p_below_20"])
        figures[f"Relative adult biomass, {year}"] = with_interval(three)
    points = summary.get("reference_points", {})
    return figures | {
        label: with_interval(points[key])
        for key, label in REFERENCE_POINTS.items()
        if key in points
    }


def case_remark(case: Mapping[str, Any], comparison: Mapping[str, Any]) -> str:
    """Whatever sets a comparison's case apart from the others, in brackets."""
    year, decisions = case.get("tuning_year"), case["decisions"]
    unused = decisions["total"] - decisions["followed"]
    missed = [row["procedure"] for row in comparison.get("frontier", []) if row.get("met") is False]
    share = _small_share(unused / max(decisions["total"], 1))
    notes = [
        "" if case["converged"] else "NOT CONVERGED",
        "CONSTRAINT MISSED" if case["procedure"] in missed else "",
        "" if year in (None, comparison["tuning_year"]) else f"tuning year {year}",
        f"no advice in {share} of decisions" if unused else "",
    ]
    return "".join(f" ({note})" for note in notes if note)


def how_met(design: Mapping[str, Any]) -> str:
    """A constraint counts as met up to two Monte Carlo errors past its level."""
    is_past = any(
        (row["estimate"] - row["level"]) * (1 if row["kind"] == "at_most" else -1) > 0
        for row in design["constraints"]
    )
    return (
        "meets its constraints, within Monte Carlo error," if is_past else "meets its constraints"
    )
