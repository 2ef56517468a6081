"""Values of scalars against their ranges: starts, coordinates, and what a prior allows."""

from collections.abc import Mapping
from itertools import pairwise
from math import exp, isfinite, log

import numpy as np

from sbt_jax.conditioning.setup.scalars import ScalarPlan, setting_key
from sbt_jax.errors import InputError
from sbt_jax.model.free_scalar import FreeScalar


def interval(scalar: FreeScalar, known: dict) -> tuple[float, float]:
    """The values that it may take, given those of the scalars before it."""
    low, high = scalar.between_others(known)
    return max(low, scalar.lower), min(high, scalar.upper)


def check_mortality_order(fixed: Mapping[str, float]) -> None:
    given = [(name, fixed[name]) for name in ("m10", "m4", "m0") if name in fixed]
    for (lower, low), (upper, high) in pairwise(given):
        if low >= high:
            raise InputError(
                f"Settings: piecewise mortality falls with age, so {lower} ({low:g}) must be "
                f"below {upper} ({high:g})."
            )


def coordinates(
    free: tuple[FreeScalar, ...], known: dict, source: str | None = None
) -> list[float]:
    """The free scalars as entries of the vector. `source` is the file that they came from."""
    entries = []
    for scalar in free:
        (low, high), value = interval(scalar, known), known[scalar.name]
        if not low < value < high:
            key = f"{source}: {scalar.name}" if source else f"Setting {setting_key(scalar.name)}"
            raise InputError(
                f"{key} is {value:g}, but as an estimated scalar it must lie between {low:g} "
                f"and {high:g}."
            )
        if scalar.fills_stationary_range:
            entries.append(
                log(value - low) + log(2 + value + low) - log(high - value) - log(2 - value - high)
            )
        elif isfinite(low):
            entries.append(log(value - low) - (log(high - value) if scalar.is_two_sided else 0.0))
        else:
            entries.append(log(high - value) if isfinite(high) else value)
    return entries


def starting_scalars(plan: ScalarPlan, fixed: Mapping[str, float], b0: float) -> dict[str, float]:
    """The user's starts, else the defaults, else a value well inside the scalar's range."""
    known = dict(fixed)
    for scalar in plan.free:
        start = plan.values[scalar.name]
        start = b0 if start is None and scalar.name == "B0" else start
        low, high = interval(scalar, known)
        if scalar.stationary_with and start is not None and not low < start < high:
            start = low + (0.1 if start <= low else 0.9) * (high - low)
        if start is None or not (low < start < high or scalar.name in plan.chosen_starts):
            start = (low + high) / 2 if isfinite(high) else 2 * low
        known[scalar.name] = start
    return known


def prior_range(scalar: FreeScalar, known: dict) -> tuple[float, float] | None:
    """The middle 95% of its prior in natural units, within its bounds; None for a flat prior."""
    low, high = interval(scalar, known)
    if isfinite(scalar.sd):
        ends = [scalar.mean - 1.96 * scalar.sd, scalar.mean + 1.96 * scalar.sd]
    elif scalar.is_two_sided and (scalar.scale == "natural" or (scalar.scale == "log" and low > 0)):
        first, last = (low, high) if scalar.scale == "natural" else (log(low), log(high))
        ends = [first + share * (last - first) for share in (0.025, 0.975)]
    else:
        return None
    if scalar.scale == "log":
        ends = [exp(min(end, 700)) for end in ends]
    elif scalar.scale == "logit":
        first, last = scalar.logit_ends(known)
        ends = [first + (last - first) / (1 + exp(min(-end, 700))) for end in ends]
    return min(max(ends[0], low), high), max(min(ends[1], high), low)


@np.errstate(divide="ignore", invalid="ignore")
def on_scale(scalar: FreeScalar, known: dict, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Natural values on the scale of the scalar's prior, and that scale's slope."""
    if scalar.scale == "natural":
        return values, np.ones(len(values))
    if scalar.scale == "log":
        return np.log(values), 1 / values
    low, high = scalar.logit_ends(known)
    return np.log(values - low) - np.log(high - values), (high - low) / (
        (values - low) * (high - values)
    )
