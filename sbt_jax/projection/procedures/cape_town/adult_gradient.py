"""The gradient of the adult model's objective, written by hand. The tests compare it with autodiff.

It is most of a closed loop's work, so it goes a year at a time, on arrays that stay in the cache.
A `cotangent` is the derivative of the objective with respect to the thing it names.

With φ the same in all years, the parents that two cohorts can share are the later year's adults,
each weighted by its φ in both years. Only the plus group, whose members had various ages in the
earlier year, has to be followed through time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sbt_jax.model.arrays import row
from sbt_jax.model.season import grow_older
from sbt_jax.projection.procedures.cape_town.adult_model import (
    ORDERS,
    TINY,
    AdultModel,
    KinTotals,
    Theta,
)


def gradient(model: AdultModel, kin: KinTotals, theta: Theta) -> Theta:
    (first, recruits, z), pull_back = jax.vjp(model.drivers, theta)
    count, age, plus_survival = model.cohorts, np.arange(len(first)), jnp.exp(-model.z_oldest)
    is_younger, enters = age < age[-1], age == age[-2]
    first_output, entrant_output = model.oldest_output[0], model.oldest_output[1:]

    def forwards(state: tuple, this: tuple) -> tuple[tuple, tuple]:
        numbers, oldest, inverse_tro, log_tro_cotangent = state
        year, younger, entrant, own_z, next_recruits = this
        failures, pairs = row(kin.hsp_failures, year), row(kin.hsp_pairs, year)
        survival, is_now = jnp.exp(-model.z_at_age(own_z[None])[0]), np.arange(count) == year
        inverse = 1 / (numbers @ model.output)
        inverse_tro += jnp.where(is_now, inverse, 0.0)
        shared = oldest + numbers @ younger
        p = shared * inverse_tro * (4 * model.hsp_detection * inverse)
        log_p_cotangent = failures * sum(p**k for k in ORDERS) - pairs
        log_tro_cotangent -= log_p_cotangent + jnp.where(
            is_now, log_p_cotangent @ jnp.ones(count), 0.0
        )
        survivors = numbers * survival
        oldest = plus_survival * oldest + survivors[-2] * entrant
        following = grow_older(survivors, next_recruits), oldest, inverse_tro, log_tro_cotangent
        return following, (log_p_cotangent / (shared + TINY), survivors, survival)

    blank = jnp.zeros(count)
    (_, _, inverse_tro, log_tro_cotangent), workings = lax.scan(
        forwards,
        (first, first[-1] * first_output, blank, blank),
        (
            np.arange(count),
            model.younger_output,
            entrant_output,
            z[:count],
            recruits[1 : count + 1],
        ),
    )
    expected = sum(k * kin.pop_moments[k - 1] * inverse_tro**k for k in ORDERS)
    tro_cotangent = (log_tro_cotangent + kin.pop_pairs - expected) * inverse_tro

    def backwards(state: tuple, this: tuple) -> tuple[tuple, tuple]:
        later_cotangent, oldest_cotangent = state
        younger, entrant, own_tro_cotangent, shared_cotangent, survivors, survival = this
        survivor_cotangent = jnp.concatenate([later_cotangent[1:], later_cotangent[-1:]])
        survivor_cotangent += enters * (oldest_cotangent @ entrant)
        cotangent = (
            shared_cotangent @ younger
            + own_tro_cotangent * model.output
            + survivor_cotangent * survival
        )
        z_cotangent = (survivor_cotangent * survivors) @ (model.senescence - 1)
        return (cotangent, plus_survival * oldest_cotangent + shared_cotangent), (
            later_cotangent[0],
            z_cotangent,
        )

    (first_cotangent, oldest_cotangent), (recruit_cotangent, z_cotangent) = lax.scan(
        backwards,
        (jnp.zeros_like(first), blank),
        (model.younger_transposed, entrant_output, tro_cotangent, *workings),
        reverse=True,
    )
    first_cotangent += ~is_younger * (oldest_cotangent @ first_output)
    later = len(z) - count
    cotangents = (
        first_cotangent,
        jnp.pad(recruit_cotangent, (1, later)),
        jnp.pad(z_cotangent, (0, later)),
    )
    return pull_back(cotangents)[0] + theta.at[0].set(0.0)
