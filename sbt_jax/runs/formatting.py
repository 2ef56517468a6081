"""Numbers as the terminal and the report show them."""

from collections.abc import Mapping
from typing import Any

REFERENCE_POINTS = {
    "msy": "MSY (t)",
    "tromsy_over_b0": "TRO_msy / B0",
    "tro_over_tromsy": "TRO / TRO_msy",
    "f_over_fmsy": "F / F_msy",
}


def number(value: Any) -> str:
    if value is None:
        return "n/a"
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def with_interval(three: Mapping[str, float | None]) -> str:
    return f"{number(three['estimate'])} ({number(three['lower'])} to {number(three['upper'])})"
