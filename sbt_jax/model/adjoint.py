"""The gradient of the loop over years, written by hand.

Autodiff would store and replay every operation of `run_years`, at five times the cost. The tests
compare the two. `worth` is the derivative of the objective with respect to the thing it names.
"""

from dataclasses import replace
from enum import Enum
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sbt_jax.model.arrays import one_kernel
from sbt_jax.model.dynamics import Drivers, History, Season, SeasonFleets, Workings, run_years
from sbt_jax.model.season import BIOMASS_FLOOR, CAP_CEILING, CAP_KNEE, summed_over_fleets

Fleets = tuple[SeasonFleets, SeasonFleets]


class _Case(Enum):
    """Most seasons need only part of the work."""

    UNFISHED, FISHED, CAPPED = range(3)


@jax.custom_vjp
def history(drivers: Drivers, fleets: Fleets) -> History:
    """`run_years`, differentiable in reverse with respect to the drivers, and on from there."""
    return one_kernel(run_years, drivers, fleets)[0]


def _season_backwards(
    drivers: Drivers,
    fleets: SeasonFleets,
    season: Season,
    workings: Workings,
    worth: Season,
    caught_worth: Float[Array, "age"],
    survivor_worth: Float[Array, "age"],
    *,
    case: _Case,
) -> tuple[Float[Array, "age"], Float[Array, "fleet age"]]:
    """The worth of the season's starting numbers and of its selectivities."""
    fishing, survival = fleets.fishing(drivers.curves), drivers.half_year_survival
    numbers, effort = season.numbers, fleets.catch / workings.biomass
    tonnes = fishing.selectivity * fishing.weight
    demand_worth = worth.rate - survivor_worth * numbers * survival
    numbers_worth = worth.numbers + survivor_worth * (1 - season.rate) * survival
    numbers_worth += caught_worth * workings.granted if case is _Case.CAPPED else caught_worth
    if case is _Case.UNFISHED:
        return numbers_worth, jnp.zeros_like(tonnes)

    # A fleet's rate u = effort × selectivity adds to the demand, and to the tonnes refused.
    fleet_rate_worth = demand_worth[None, :]
    if case is _Case.CAPPED:
        asked = fleets.asked_tonnes(fishing, numbers, effort)
        granted_worth = caught_worth * numbers - worth.shortfall * asked
        slope = (CAP_CEILING - season.rate) / (CAP_CEILING - CAP_KNEE)
        granted_slope = (slope - workings.granted) / jnp.maximum(workings.demand, CAP_KNEE)
        bent = demand_worth * slope + granted_worth * granted_slope
        demand_worth = jnp.where(workings.demand > CAP_KNEE, bent, demand_worth)
        asked_worth = worth.shortfall * (1 - workings.granted)
        fleet_rate_worth = demand_worth[None, :] + (asked_worth * numbers)[None, :] * fishing.weight
        numbers_worth += asked_worth * summed_over_fleets(effort, tonnes)

    effort_worth = jnp.sum(fishing.selectivity * fleet_rate_worth, axis=1)
    biomass_worth = -(effort_worth + BIOMASS_FLOOR * worth.shortfall) * effort / workings.biomass
    selectivity_worth = (
        effort[:, None] * fleet_rate_worth
        + biomass_worth[:, None] * numbers[None, :] * fishing.weight
    )
    numbers_worth += summed_over_fleets(biomass_worth, tonnes)
    if fishing.removals is not None:
        numbers_worth -= demand_worth * (fishing.removals / numbers) / numbers
    return numbers_worth, selectivity_worth


def _years_backwards(saved: tuple, worth: History) -> tuple[Array, Array, Array, list[Array]]:
    drivers, fleets, seasons, workings = saved

    def year(carried: tuple[Array, Array], this: tuple) -> tuple:
        following, survival_worth = carried
        fleets, seasons, workings, season_worth, exposed = this
        later = jnp.concatenate([following[1:], following[-1:]])
        by_season: list[Array] = []
        for s in (1, 0):
            own = replace(season_worth[s], numbers=season_worth[s].numbers + exposed[s])
            survival_worth += later * seasons[s].numbers * (1 - seasons[s].rate)
            given = drivers, fleets[s], seasons[s], workings[s], own, exposed[2 + s], later
            later, selectivity = lax.switch(
                (fleets[s].total_catch > 0) * (1 + (jnp.max(workings[s].demand) > CAP_KNEE)),
                [partial(_season_backwards, *given, case=case) for case in _Case],
            )
            by_season.insert(0, selectivity)
        return (later, survival_worth), (following[0], by_season)

    recruits: Array
    selectivity: list[Array]
    (first_numbers, survival), (recruits, selectivity) = lax.scan(
        year,
        (worth.final_numbers, jnp.zeros_like(worth.final_numbers)),
        (fleets, seasons, workings, worth.seasons, worth.exposed),
        reverse=True,
    )
    return first_numbers, recruits, survival, selectivity


def _forwards(drivers: Drivers, fleets: Fleets) -> tuple[History, tuple]:
    result, workings = one_kernel(run_years, drivers, fleets)
    return result, (drivers, fleets, result.seasons, workings)


def _backwards(saved: tuple, worth: History) -> tuple[Drivers, None]:
    drivers, fleets = saved[:2]
    first_numbers, recruits, survival, selectivity = one_kernel(_years_backwards, saved, worth)
    curves = jnp.zeros_like(drivers.curves)
    for season, by_year in zip(fleets, selectivity, strict=True):
        if season.names:
            curves = curves.at[season.block].add(
                by_year, mode="promise_in_bounds", wrap_negative_indices=False
            )
    return Drivers(first_numbers, recruits, curves, survival), None


history.defvjp(_forwards, _backwards)
