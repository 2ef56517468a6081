"""Residuals that are standard normal when the model is right, for counts and compositions."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import betainc, ndtri

_TAIL = 1e-12  # keeps a residual finite: about ±7


def _normal_between(low: ndarray, high: ndarray, rng: np.random.Generator) -> ndarray:
    return ndtri(np.clip(low + rng.random(low.shape) * (high - low), _TAIL, 1 - _TAIL))


def count_cdf(
    count: ndarray, trials: ndarray, p: ndarray, concentration: ndarray | None
) -> ndarray:
    """P(X ≤ count). The binomial's is continued smoothly between whole counts."""
    if concentration is not None:
        from scipy.stats import betabinom  # slow to import, and the default model does without

        shapes = np.maximum([concentration * p, concentration * (1 - p)], _TAIL)
        return betabinom.cdf(np.round(count), np.round(trials), *shapes)
    inside = betainc(np.maximum(trials - count, _TAIL), np.maximum(count + 1, _TAIL), 1 - p)
    return np.where(count <= -1, 0.0, np.where(count >= trials, 1.0, inside))


def count_residuals(
    count: ndarray,
    trials: ndarray,
    p: ndarray,
    concentration: ndarray | None,
    rng: np.random.Generator,
) -> ndarray:
    """Randomised quantile residuals (Dunn and Smyth)."""
    low, high = (count_cdf(k, trials, p, concentration) for k in (count - 1, count))
    return _normal_between(low, high, rng)


def count_interval(trials: ndarray, p: ndarray, concentration: ndarray | None) -> list[ndarray]:
    """The 2.5% and 97.5% points of the count."""
    inflation = 1.0 if concentration is None else (concentration + trials) / (concentration + 1)
    ceiling = np.ceil(np.minimum(trials, trials * p + 10 * np.sqrt(inflation * (trials * p + 1))))
    ends = []
    for level in (0.025, 0.975):
        low, high = np.full(len(p), -1.0), ceiling
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            enough = count_cdf(middle, trials, p, concentration) >= level
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        ends.append(high)
    return ends


def _from_here_on(values: Float[ndarray, "row bin"]) -> Float[ndarray, "row bin"]:
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def one_step_ahead(
    counts: Float[ndarray, "row bin"],
    shares: Float[ndarray, "row bin"],
    concentration: Float[ndarray, "row"] | None,
    rng: np.random.Generator,
) -> Float[ndarray, "row bin"]:
    """Each bin given those before it, for a multinomial or Dirichlet-multinomial.

    The last bin that has a share follows from the others, and its entry means nothing.
    """
    left = _from_here_on(shares)
    p = np.minimum(shares / np.maximum(left, 1e-300), 1.0)
    if concentration is not None:
        counts = np.diff(np.round(np.cumsum(counts, axis=1)), prepend=0.0)
        concentration = concentration[:, None] * left
    return count_residuals(counts, _from_here_on(counts), p, concentration, rng)


def dirichlet_one_step_ahead(
    observed: Float[ndarray, "row bin"], alpha: Float[ndarray, "row bin"]
) -> Float[ndarray, "row bin"]:
    share = observed / np.maximum(_from_here_on(observed), 1e-300)
    later = np.maximum(_from_here_on(alpha) - alpha, _TAIL)
    return ndtri(np.clip(betainc(np.maximum(alpha, _TAIL), later, share), _TAIL, 1 - _TAIL))
