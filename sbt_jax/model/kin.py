"""Kin probabilities, for conditioning, simulated sampling and the adult model alike."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import windows
from sbt_jax.model.tuned.kernels import stored
from sbt_jax.model.tuned.products import matmul


def output_at_birth(
    output: Float[Array, "cohort age"], years_before: Int[np.ndarray | Array, "cohort capture"]
) -> Float[Array, "cohort capture age"]:
    """φ(c, a − (y − c)) of an adult of age a in year y, and 0 unless c < y < c + a."""
    age_then = np.arange(output.shape[1])[None, None, :] - years_before[:, :, None]
    possible = (years_before[:, :, None] > 0) & (age_then > 0)
    cohort = np.arange(len(output))[:, None, None]
    return possible * jnp.asarray(output)[cohort, jnp.clip(age_then, 0, output.shape[1] - 1)]


def parent_probability(output: Float[Array, "*shape"], tro: Float[Array, "*shape"]) -> Array:
    """The chance that an adult with this output is the mother or father of a given juvenile.

    Equation 15.
    """
    return 2 * output / tro


def half_sibling_probability(
    parents: Float[Array, "cohort age"],
    log_survival: Float[Array, "cohort age"],
    relative_output: Float[Array, "cohort age"],
) -> Float[Array, "earlier later"]:
    """The chance that two juveniles share a parent, for every pair in a run of cohorts.

    `parents` is γ, the age distribution of each cohort's parents, and `relative_output` is φ/TRO.
    Only entries above the diagonal mean anything. Retention and `hsp_q` are left to the caller.

    Along a parent's own line of ages, survival from c₁ to c₂ is a factor for c₁ times one for c₂,
    so the sum over parents is one matrix product.

    Equation 16.
    """
    cohorts, ages = parents.shape
    year = np.arange(cohorts)
    age = year[:, None] + np.arange(1 - cohorts, ages)[None, :]  # of each line in each year
    within, beyond = (age >= 0) & (age < ages), age >= ages

    def by_line(by_age: Float[Array, "cohort age"]) -> Float[Array, "cohort line"]:
        return windows(stored(by_age).ravel(), year * ages + age[:, 0], age.shape[1]) * within

    def with_plus_group(by_age: Float[Array, "cohort age"]) -> Float[Array, "cohort line"]:
        return by_line(by_age) + by_age[:, -1:] * beyond

    # Counting from the middle year keeps both factors far from overflow.
    elapsed = (year[:, None] > year[None, :]) * 1.0 - (cohorts // 2 > year[None, :])
    alive = jnp.exp(matmul(elapsed, with_plus_group(log_survival)))
    return 4 * matmul(by_line(parents) / alive, (with_plus_group(relative_output) * alive).T)
