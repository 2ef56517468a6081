"""The gradient of the loop over years, written by hand.

Autodiff would store and replay every operation of `run_years`, at five times the cost. The tests
compare the two. `worth` is the derivative of the objective with respect to the thing it names.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from sbt_jax.model.arrays import one_kernel
from sbt_jax.model.dynamics import Drivers, History, Season, SeasonFleets, Workings, run_years
from sbt_jax.model.season import BIOMASS_FLOOR, CAP_CEILING, CAP_KNEE, summed_over_fleets

Fleets = tuple[SeasonFleets, SeasonFleets]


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
) -> tuple[Float[Array, "age"], Float[Array, "fleet age"], Float[Array, "age"]]:
    """The worth of the season's starting numbers, selectivities and natural survival."""
    fishing, survival = fleets.fishing(drivers.curves), drivers.half_year_survival
    numbers, effort = season.numbers, fleets.catch / workings.biomass

    rate_worth = worth.rate - survivor_worth * numbers * survival
    asked = fleets.asked_tonnes(fishing, numbers, effort)
    granted_worth = caught_worth * numbers - worth.shortfall * asked
    asked_worth = worth.shortfall * (1 - workings.granted)
    slope = (CAP_CEILING - season.rate) * (1 / (CAP_CEILING - CAP_KNEE))
    granted_slope = (slope - workings.granted) / jnp.maximum(workings.demand, CAP_KNEE)
    demand_worth = jnp.where(
        workings.demand > CAP_KNEE, rate_worth * slope + granted_worth * granted_slope, rate_worth
    )

    # A fleet's rate u = effort × selectivity adds to the demand and to the tonnes asked.
    fleet_rate_worth = demand_worth[None, :] + (asked_worth * numbers)[None, :] * fishing.weight
    effort_worth = jnp.sum(fishing.selectivity * fleet_rate_worth, axis=1)
    biomass_worth = -(effort_worth + BIOMASS_FLOOR * worth.shortfall) * effort / workings.biomass
    selectivity_worth = (
        effort[:, None] * fleet_rate_worth
        + biomass_worth[:, None] * numbers[None, :] * fishing.weight
    )

    tonnes = fishing.selectivity * fishing.weight
    numbers_worth = (
        worth.numbers
        + caught_worth * workings.granted
        + survivor_worth * (1 - season.rate) * survival
        + asked_worth * summed_over_fleets(effort, tonnes)
        + summed_over_fleets(biomass_worth, tonnes)
    )
    if fishing.removals is not None:
        numbers_worth -= demand_worth * (fishing.removals / numbers) / numbers
    return numbers_worth, selectivity_worth, survivor_worth * numbers * (1 - season.rate)


def _years_backwards(saved: tuple, worth: History) -> tuple[Array, Array, Array, list[Array]]:
    drivers, fleets, seasons, workings = saved

    def year(carried: tuple[Array, Array], this: tuple) -> tuple:
        following, survival_worth = carried
        fleets, seasons, workings, season_worth, exposed = this
        later = jnp.concatenate([following[1:], following[-1:]])
        by_season: list[Array] = []
        for s in (1, 0):
            own = replace(season_worth[s], numbers=season_worth[s].numbers + exposed[s])
            later, selectivity, survival = _season_backwards(
                drivers, fleets[s], seasons[s], workings[s], own, exposed[2 + s], later
            )
            by_season.insert(0, selectivity)
            survival_worth += survival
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
