"""A future season's fishing: where the harvest cap binds, fleets raise their effort."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sbt_jax.model.season import BIOMASS_FLOOR, CAP_KNEE, Fishing, granted

_MOST_EFFORT = 1e6  # times what the catch would need if there were no cap
_TOLERANCE = 1e-11
_ROUNDS = 200


def raised_effort(fishing: Fishing, numbers: Float[Array, "age"]) -> Float[Array, "fleet"]:
    """The effort at which each fleet takes its catch under the cap, or else the most it can."""
    plain, biomass = fishing.effort(numbers), fishing.biomass(numbers)
    by_age = fishing.selectivity * fishing.weight * numbers[None, :] / biomass[:, None]

    def share_taken(factor: Array, share_granted: Array) -> Array:
        kept = jnp.sum(by_age * share_granted[None, :], axis=1)
        return factor * (kept + BIOMASS_FLOOR / biomass)

    def surplus(factor: Array) -> Array:
        taken = share_taken(factor, granted(fishing.demand(numbers, factor * plain)))
        return jnp.where(factor < _MOST_EFFORT, taken - 1, factor - _MOST_EFFORT)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A fleet's catch is concave in its own effort and falls with the others', so Newton's
        # steps for each fleet alone rise to the answer without passing it.
        factor, _, rounds = state
        demand = fishing.demand(numbers, factor * plain)
        share, bend = jax.jvp(granted, (demand,), (jnp.ones_like(demand),))
        taken = share_taken(factor, share)
        crowding = jnp.sum(by_age * fishing.selectivity * bend[None, :], axis=1)
        slope = jnp.maximum(taken / factor + factor * plain * crowding, 1e-30)
        better = jnp.clip(factor + (1 - taken) / slope, factor, _MOST_EFFORT)
        return better, jnp.max(better / factor) - 1 > _TOLERANCE, rounds + 1

    def solve(_: object, ones: Array) -> Array:
        binds = jnp.max(fishing.demand(numbers, plain)) > CAP_KNEE
        first = ones, binds, jnp.zeros((), int)
        return lax.while_loop(lambda state: state[1] & (state[2] < _ROUNDS), improve, first)[0]

    def tangent(linear: object, change: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(change), change)  # type: ignore[arg-type]

    return plain * lax.custom_root(surplus, jnp.ones_like(plain), solve, tangent)
