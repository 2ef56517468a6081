"""The gradient of the loop over years, written by hand.

Autodiff would store and replay every operation of `run_years`, at five times the cost. The tests
compare the two. `worth` is the derivative of the objective with respect to the thing it names.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import row, with_row
from sbt_jax.model.dynamics import Drivers, History, SeasonFleets, run_years
from sbt_jax.model.season import BIOMASS_FLOOR, CAP_CEILING, CAP_KNEE, granted, summed_over_fleets
from sbt_jax.model.tuned.kernels import one_kernel

Fleets = tuple[SeasonFleets, SeasonFleets]


@jax.custom_vjp
def history(drivers: Drivers, fleets: Fleets) -> History:
    """`run_years`, differentiable in reverse with respect to the drivers, and on from there."""
    return one_kernel(run_years, drivers, fleets)[0]


def _season_backwards(
    saved: tuple,
    worth: History,
    year: Int[Array, ""],
    s: int,
    survivor_worth: Float[Array, "age"],
    *,
    is_capped: bool,
) -> tuple[Float[Array, "age"], Float[Array, "fleet age"]]:
    """The worth of the season's starting numbers and of its selectivities."""
    drivers, fleets, exposed, rates, workings = saved
    own = fleets[s].in_year(year)
    fishing, survival = own.fishing(drivers.curves), drivers.half_year_survival
    numbers, rate = row(exposed, year)[s], row(rates[s], year)
    biomass = row(workings[s].biomass, year)
    effort, tonnes = own.catch / biomass, fishing.selectivity * fishing.weight
    season_worth = jax.tree.map(lambda by_year: row(by_year, year), worth.seasons[s])
    exposed_worth = row(worth.exposed, year)
    caught_worth = exposed_worth[2 + s]
    demand_worth = season_worth.rate - survivor_worth * numbers * survival
    numbers_worth = season_worth.numbers + exposed_worth[s] + survivor_worth * (1 - rate) * survival

    # A fleet's rate u = effort × selectivity adds to the demand, and to the tonnes refused.
    if is_capped:
        demand = fishing.demand(numbers, effort)
        share, asked = granted(demand), own.asked_tonnes(fishing, numbers, effort)
        share_worth = caught_worth * numbers - season_worth.shortfall * asked
        slope = (CAP_CEILING - rate) / (CAP_CEILING - CAP_KNEE)
        share_slope = (slope - share) / jnp.maximum(demand, CAP_KNEE)
        bent = demand_worth * slope + share_worth * share_slope
        demand_worth = jnp.where(demand > CAP_KNEE, bent, demand_worth)
        asked_worth = season_worth.shortfall * (1 - share)
        fleet_rate_worth = demand_worth[None, :] + (asked_worth * numbers)[None, :] * fishing.weight
        numbers_worth += caught_worth * share + asked_worth * summed_over_fleets(effort, tonnes)
    else:
        fleet_rate_worth = demand_worth[None, :]
        numbers_worth += caught_worth

    effort_worth = jnp.sum(fishing.selectivity * fleet_rate_worth, axis=1)
    biomass_worth = -(effort_worth + BIOMASS_FLOOR * season_worth.shortfall) * effort / biomass
    selectivity_worth = (
        effort[:, None] * fleet_rate_worth
        + biomass_worth[:, None] * numbers[None, :] * fishing.weight
    )
    numbers_worth += summed_over_fleets(biomass_worth, tonnes)
    if fishing.removals is not None:
        numbers_worth -= demand_worth * (fishing.removals / numbers) / numbers
    return numbers_worth, selectivity_worth


def _years_backwards(saved: tuple, worth: History) -> Drivers:
    drivers, fleets, exposed, rates, workings = saved

    def one_year(carried: tuple[Array, Array, Array], year: Array) -> tuple:
        following, curves_worth, survival_worth = carried
        later = jnp.concatenate([following[1:], following[-1:]])
        for s in (1, 0):
            survival_worth += later * row(exposed, year)[s] * (1 - row(rates[s], year))
            season = partial(_season_backwards, saved, worth, year, s, later)
            later, by_fleet = lax.cond(
                row(workings[s].is_capped, year),
                partial(season, is_capped=True),
                partial(season, is_capped=False),
            )
            for block, more in zip(row(fleets[s].block, year), by_fleet, strict=True):
                curves_worth = with_row(curves_worth, block, row(curves_worth, block) + more)
        return (later, curves_worth, survival_worth), following[0]

    last = worth.final_numbers, jnp.zeros_like(drivers.curves), jnp.zeros_like(worth.final_numbers)
    years = jnp.arange(len(drivers.recruits))
    recruits: Array
    (first_numbers, curves, survival), recruits = lax.scan(one_year, last, years, reverse=True)
    return Drivers(first_numbers, recruits, curves, survival)


def _forwards(drivers: Drivers, fleets: Fleets) -> tuple[History, tuple]:
    past, workings = one_kernel(run_years, drivers, fleets)
    return past, (drivers, fleets, past.exposed, [season.rate for season in past.seasons], workings)


def _backwards(saved: tuple, worth: History) -> tuple[Drivers, None]:
    return one_kernel(_years_backwards, saved, worth), None


history.defvjp(_forwards, _backwards)
