"""Kin probabilities, for conditioning, simulated sampling and the adult model alike."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.model.season import grow_older


def output_at_birth(
    output: Float[Array, "cohort age"], years_before: Int[np.ndarray | Array, "cohort capture"]
) -> Float[Array, "cohort capture age"]:
    """φ(c, a − (y − c)) of an adult of age a in year y, and 0 unless c < y < c + a."""
    age_then = np.arange(output.shape[1])[None, None, :] - years_before[:, :, None]
    possible = (years_before[:, :, None] > 0) & (age_then > 0)
    cohort = np.arange(len(output))[:, None, None]
    return possible * jnp.asarray(output)[cohort, jnp.clip(age_then, 0, output.shape[1] - 1)]


def parent_probability(output: Float[Array, "*shape"], tro: Float[Array, "*shape"]) -> Array:
    """The chance that an adult with this output is the mother or father of a given juvenile."""
    return 2 * output / tro


def half_sibling_probability(
    parents: Float[Array, "cohort age"],
    survival: Float[Array, "cohort age"],
    relative_output: Float[Array, "cohort age"],
    widest_gap: int,
) -> Float[Array, "gap cohort"]:
    """The chance that two juveniles share a parent, by gap (from 1) and the later one's cohort.

    `parents` is γ, the age distribution of each cohort's parents, and `relative_output` is φ/TRO.
    Retention and `hsp_q` are left to the caller.
    """

    def one_year_on(alive: Array, _: None) -> tuple[Array, Array]:
        alive = jnp.pad(grow_older(alive * survival)[:-1], [(1, 0), (0, 0)])
        return alive, 4 * jnp.sum(alive * relative_output, axis=1)

    return lax.scan(one_year_on, parents, length=widest_gap)[1]
