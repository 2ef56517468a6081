"""The loop over years, and its derivative.

Autodiff through the loop would store and replay every operation in it. Instead, note that a small
change in numbers passes through a season by a diagonal matrix plus one rank for each fleet.
Derivatives of any order then need only two tiny linear loops, one forwards and one backwards;
the rest is ordinary autodiff over all years at once. The tests compare this with the plain loop.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from sbt_jax.model.arrays import one_kernel
from sbt_jax.model.season import (
    CAP_CEILING,
    CAP_KNEE,
    Fishing,
    grow_older,
    harvest,
    summed_over_fleets,
    survivors,
)

Numbers = tuple[Float[Array, "year age"], Float[Array, "year age"]]
"""Numbers at the start of season 1 and of season 2."""


class Drivers(eqx.Module):
    """All that decides the numbers at age."""

    entrants: Float[Array, "year age"]  # the whole stock in the first year, then recruits
    fishing: tuple[Fishing, Fishing]
    half_year_survival: Float[Array, "age"]


@jax.custom_jvp
def numbers_at_age(drivers: Drivers) -> Numbers:
    return one_kernel(run_years, drivers)


def run_years(drivers: Drivers) -> Numbers:
    survival = drivers.half_year_survival

    def year(last_survivors: Array, this: tuple[Array, tuple[Fishing, Fishing]]) -> tuple:
        entrants, (first, second) = this
        start = grow_older(last_survivors) + entrants
        middle = survivors(start, harvest(start, first).rate, survival)
        return survivors(middle, harvest(middle, second).rate, survival), (start, middle)

    return lax.scan(year, jnp.zeros_like(survival), (drivers.entrants, drivers.fishing))[1]


class _Response(eqx.Module):
    """The derivative of a season's survivors with respect to the numbers at its start."""

    kept: Float[Array, "*year age"]  # at unchanged effort
    spared: Float[Array, "*year age"]  # survivors gained as demand falls
    relief: Float[Array, "*year fleet"]  # effort saved as exploitable biomass rises
    selectivity: Float[Array, "*year fleet age"]
    weight: Float[Array, "*year fleet age"]

    def forwards(self, change: Float[Array, "*year age"]) -> Float[Array, "*year age"]:
        biomass = jnp.sum(self.selectivity * self.weight * change[..., None, :], axis=-1)
        demand = summed_over_fleets(self.relief * biomass, self.selectivity)
        return self.kept * change + self.spared * demand

    def backwards(self, worth: Float[Array, "*year age"]) -> Float[Array, "*year age"]:
        effort = jnp.sum(self.selectivity * (self.spared * worth)[..., None, :], axis=-1)
        through_effort = summed_over_fleets(self.relief * effort, self.selectivity * self.weight)
        return self.kept * worth + through_effort


def _response(
    numbers: Float[Array, "year age"], fishing: Fishing, survival: Float[Array, "age"]
) -> _Response:
    taken = harvest(numbers, fishing)
    slope = jnp.where(
        taken.demand > CAP_KNEE, (CAP_CEILING - taken.rate) / (CAP_CEILING - CAP_KNEE), 1.0
    )
    kept = 1 - taken.rate
    if fishing.removals is not None:
        kept += slope * fishing.removals / numbers
    return _Response(
        kept=kept * survival[None, :],
        spared=slope * numbers * survival[None, :],
        relief=taken.effort / taken.biomass,
        selectivity=fishing.selectivity,
        weight=fishing.weight,
    )


def _next_year(end: Float[Array, "year age"]) -> Float[Array, "year age"]:
    return jnp.pad(grow_older(end[:-1]), [(1, 0), (0, 0)])


def _one_season_on(numbers: Numbers, drivers: Drivers) -> Numbers:
    """Each season's numbers from those of the season before. `numbers_at_age` is its fixed point."""
    middle, end = (
        survivors(start, harvest(start, fishing).rate, drivers.half_year_survival)
        for start, fishing in zip(numbers, drivers.fishing, strict=True)
    )
    return _next_year(end) + drivers.entrants, middle


def _carry_forwards(responses: tuple[_Response, _Response], added: Numbers) -> Numbers:
    def year(end: Array, this: tuple) -> tuple:
        (first, second), (at_start, at_middle) = this
        start = grow_older(end) + at_start
        middle = first.forwards(start) + at_middle
        return second.forwards(middle), (start, middle)

    return lax.scan(year, jnp.zeros_like(added[0][0]), (responses, added))[1]


def _carry_backwards(responses: tuple[_Response, _Response], added: Numbers) -> Numbers:
    def year(next_start: Array, this: tuple) -> tuple:
        (first, second), (at_start, at_middle) = this
        is_oldest = np.arange(len(next_start)) == len(next_start) - 1
        end = jnp.pad(next_start[1:], (0, 1)) + jnp.where(is_oldest, next_start, 0.0)
        middle = second.backwards(end) + at_middle
        start = first.backwards(middle) + at_start
        return start, (start, middle)

    return lax.scan(year, jnp.zeros_like(added[0][0]), (responses, added), reverse=True)[1]


@numbers_at_age.defjvp
def _numbers_at_age_jvp(primals: tuple[Drivers], tangents: tuple[Drivers]) -> tuple:
    (drivers,) = primals
    numbers = numbers_at_age(drivers)
    _, direct = jax.jvp(lambda given: _one_season_on(numbers, given), primals, tangents)
    first, second = (
        _response(start, fishing, drivers.half_year_survival)
        for start, fishing in zip(numbers, drivers.fishing, strict=True)
    )

    def not_carried_over(change: Numbers) -> Numbers:
        start, middle = change
        return start - _next_year(second.forwards(middle)), middle - first.forwards(start)

    change = lax.custom_linear_solve(
        not_carried_over,
        direct,
        solve=lambda _, added: one_kernel(_carry_forwards, (first, second), added),
        transpose_solve=lambda _, added: one_kernel(_carry_backwards, (first, second), added),
    )
    return numbers, change
