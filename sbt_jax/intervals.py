"""The three-key form in which every summary gives a quantity: estimate, lower and upper.

`level` is the setting `interval_level`. A summary records it under that key, for
`formatting.interval_label`.
"""

from collections.abc import Iterable
from statistics import NormalDist

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.formatting import USUAL_LEVEL

KEYS = ("estimate", "lower", "upper")
_TIE = 1e-12

Interval = dict[str, float | None]


def probabilities(level: float) -> tuple[float, float, float]:
    """Those of the median, and of the two ends of a central interval."""
    return 0.5, round((1 - level) / 2, 15), round((1 + level) / 2, 15)


def lognormal(
    estimate: Float[ndarray, "*n"], log_se: Float[ndarray, "*n"], level: float = USUAL_LEVEL
) -> Float[ndarray, "3 *n"]:
    spread = np.exp(np.minimum(NormalDist().inv_cdf(probabilities(level)[2]) * log_se, 300.0))
    return np.stack([estimate, estimate / spread, estimate * spread])


def quantiles(
    draws: Float[ndarray, "draw *n"],
    weights: Float[ndarray, "draw"] | None = None,
    level: float = USUAL_LEVEL,
) -> Float[ndarray, "3 *n"]:
    """A single quantity's draws that are NaN are left out; the caller must say so."""
    if draws.ndim == 1 and np.isnan(draws).any():
        known = ~np.isnan(draws) if weights is None else ~np.isnan(draws) & (weights > 0)
        if not known.any():
            return np.full(3, np.nan)
        draws, weights = draws[known], None if weights is None else weights[known]
    wanted = probabilities(level)
    if weights is None:
        return np.quantile(draws, wanted, axis=0)
    # Equal priors put the median exactly between two cells, where rounding must not choose one.
    below, above = (
        np.quantile(draws, np.add(wanted, side), axis=0, weights=weights, method="inverted_cdf")
        for side in (-_TIE, _TIE)
    )
    return (below + above) / 2


def interval(three: Float[ndarray, "3"]) -> Interval:
    return dict(zip(KEYS, three.tolist(), strict=True))


def by_year(years: Iterable[int], three: Float[ndarray, "3 year"]) -> dict[str, Interval]:
    return {str(year): interval(column) for year, column in zip(years, three.T, strict=True)}
