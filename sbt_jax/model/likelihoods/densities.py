"""Negative log densities, with their constants."""

import math
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma
from jaxtyping import Array, ArrayLike, Float

from sbt_jax.model.arrays import soft_cap

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
SMALLEST_PROBABILITY = 1e-30
SMALLEST_CONCENTRATION = 1e-3

log_gamma = np.vectorize(math.lgamma, otypes=[float])


def normal(value: Float[Array, "*shape"], mean: ArrayLike, sd: ArrayLike) -> Float[Array, "*shape"]:
    return 0.5 * ((value - mean) / sd) ** 2 + jnp.log(sd) + HALF_LOG_TWO_PI


def as_probability(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Keeps a ratio such as tags per fish inside (0, 1), even for a stock that has collapsed."""
    return soft_cap(ratio, 0.98, 0.999) + SMALLEST_PROBABILITY


def concentration(trials: np.ndarray, overdispersion: float) -> np.ndarray | None:
    """The α + β that multiplies the variance of counts by `overdispersion`; None if that is 1."""
    if overdispersion == 1:
        return None
    return np.maximum((trials - overdispersion) / (overdispersion - 1), SMALLEST_CONCENTRATION)


def log_rising(start: Float[Array, "*shape"], count: Float[Array, "*shape"]) -> Array:
    """ln Γ(start + count) − ln Γ(start)."""
    return lgamma(start + count) - lgamma(start)


class Counts(eqx.Module):
    """Successes out of trials: binomial, or beta-binomial where there is a concentration."""

    successes: Float[Array, "row"]
    trials: Float[Array, "row"]
    constant: Float[Array, "row"]
    concentration: Float[Array, "row"] | None

    @classmethod
    def build(cls, successes: np.ndarray, trials: np.ndarray, overdispersion: float) -> "Counts":
        constant = log_gamma(successes + 1) + log_gamma(trials - successes + 1)
        constant -= log_gamma(trials + 1)
        total = concentration(trials, overdispersion)
        if total is not None:
            constant += log_gamma(total + trials) - log_gamma(total)
        return cls(successes, trials, constant, total)

    def with_successes(self, successes: Float[Array, "row"]) -> "Counts":
        def arrangements(hits: Array) -> Array:
            return lgamma(hits + 1) + lgamma(self.trials - hits + 1)

        change = arrangements(successes) - arrangements(self.successes)
        return replace(self, successes=successes, constant=self.constant + change)

    def __call__(self, probability: Float[Array, "row"]) -> Float[Array, "row"]:
        failures = self.trials - self.successes
        if self.concentration is None:
            hits = self.successes * jnp.log(probability)
            return self.constant - hits - failures * jnp.log1p(-probability)
        alpha = self.concentration * probability
        beta = self.concentration - alpha
        return self.constant - log_rising(alpha, self.successes) - log_rising(beta, failures)
