"""A procedure of your own starts as a copy of this file.

It moves the TAC towards the one at which the close-kin index stands at a target. The function is
traced by JAX, so it uses jax.numpy, and masks where NumPy would use `if` or select rows.
"""

import jax.numpy as jnp
from jax import Array

from sbt_jax import Observations, close_kin_indices

# The settings table procedure.parameters changes these, and `sbt-jax tune` scales them.
PARAMETERS = {
    "target": 1.5,  # the index aimed at, relative to its mean over the reference cohorts
    "gain": 0.25,
    "largest_change": 3000.0,  # tonnes
}
SMOOTHING = 4  # cohorts
REFERENCE_COHORTS = 12  # the first ones with data


def procedure(data: Observations, tac: Array, parameters: dict[str, Array]) -> Array:
    index = close_kin_indices(data, SMOOTHING)["combined"]
    has_data = index > 0
    is_reference = has_data & (jnp.cumsum(has_data) <= REFERENCE_COHORTS)
    reference = jnp.sum(index * is_reference) / jnp.sum(is_reference)
    newest = index[jnp.argmax(data.cohorts * has_data)]

    status = newest / (parameters["target"] * reference)
    change = tac * parameters["gain"] * (status - 1)
    return tac + jnp.clip(change, -parameters["largest_change"], parameters["largest_change"])
