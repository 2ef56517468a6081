"""The gradient of the loop over years, written by hand.

Autodiff would store and replay every operation of `run_years`, at five times the cost. The tests
compare the two. A `cotangent` is the objective's derivative with respect to the thing it names.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import row, with_row
from sbt_jax.model.dynamics import Drivers, History, SeasonFleets, run_years
from sbt_jax.model.season import BIOMASS_FLOOR, CAP_CEILING, CAP_KNEE, granted, summed_over_fleets
from sbt_jax.model.tuned.custom_gradient import with_gradient
from sbt_jax.model.tuned.kernels import one_kernel

Fleets = tuple[SeasonFleets, SeasonFleets]


def _season_backwards(
    saved: tuple,
    cotangent: History,
    year: Int[Array, ""],
    s: int,
    survivor_cotangent: Float[Array, "age"],
    *,
    is_capped: bool,
) -> tuple[Float[Array, "age"], Float[Array, "fleet age"]]:
    """The cotangent of the season's starting numbers and of its selectivities."""
    drivers, fleets, exposed, rates, workings = saved
    own = fleets[s].in_year(year)
    fishing, survival = own.fishing(drivers.curves), drivers.half_year_survival
    numbers, rate = row(exposed, year)[s], row(rates[s], year)
    biomass = row(workings[s].biomass, year)
    effort, tonnes = own.catch / biomass, fishing.selectivity * fishing.weight
    season_cotangent = jax.tree.map(lambda by_year: row(by_year, year), cotangent.seasons[s])
    exposed_cotangent = row(cotangent.exposed, year)
    caught_cotangent = exposed_cotangent[2 + s]
    demand_cotangent = season_cotangent.rate - survivor_cotangent * numbers * survival
    numbers_cotangent = (
        season_cotangent.numbers + exposed_cotangent[s] + survivor_cotangent * (1 - rate) * survival
    )

    # A fleet's rate u = effort × selectivity adds to the demand, and to the tonnes refused.
    if is_capped:
        demand = fishing.demand(numbers, effort)
        share, asked = granted(demand), own.asked_tonnes(fishing, numbers, effort)
        share_cotangent = caught_cotangent * numbers - season_cotangent.shortfall * asked
        slope = (CAP_CEILING - rate) / (CAP_CEILING - CAP_KNEE)
        share_slope = (slope - share) / jnp.maximum(demand, CAP_KNEE)
        bent = demand_cotangent * slope + share_cotangent * share_slope
        demand_cotangent = jnp.where(demand > CAP_KNEE, bent, demand_cotangent)
        asked_cotangent = season_cotangent.shortfall * (1 - share)
        fleet_rate_cotangent = (
            demand_cotangent[None, :] + (asked_cotangent * numbers)[None, :] * fishing.weight
        )
        numbers_cotangent += caught_cotangent * share + asked_cotangent * summed_over_fleets(
            effort, tonnes
        )
    else:
        fleet_rate_cotangent = demand_cotangent[None, :]
        numbers_cotangent += caught_cotangent

    effort_cotangent = jnp.sum(fishing.selectivity * fleet_rate_cotangent, axis=1)
    biomass_cotangent = (
        -(effort_cotangent + BIOMASS_FLOOR * season_cotangent.shortfall) * effort / biomass
    )
    selectivity_cotangent = (
        effort[:, None] * fleet_rate_cotangent
        + biomass_cotangent[:, None] * numbers[None, :] * fishing.weight
    )
    numbers_cotangent += summed_over_fleets(biomass_cotangent, tonnes)
    if fishing.removals is not None:
        numbers_cotangent -= demand_cotangent * (fishing.removals / numbers) / numbers
    return numbers_cotangent, selectivity_cotangent


def _years_backwards(saved: tuple, cotangent: History) -> Drivers:
    drivers, fleets, exposed, rates, workings = saved

    def one_year(carried: tuple[Array, Array, Array], year: Array) -> tuple:
        following, curves_cotangent, survival_cotangent = carried
        later = jnp.concatenate([following[1:], following[-1:]])
        for s in (1, 0):
            survival_cotangent += later * row(exposed, year)[s] * (1 - row(rates[s], year))
            season = partial(_season_backwards, saved, cotangent, year, s, later)
            later, by_fleet = lax.cond(
                row(workings[s].is_capped, year),
                partial(season, is_capped=True),
                partial(season, is_capped=False),
            )
            for block, more in zip(row(fleets[s].block, year), by_fleet, strict=True):
                curves_cotangent = with_row(
                    curves_cotangent, block, row(curves_cotangent, block) + more
                )
        return (later, curves_cotangent, survival_cotangent), following[0]

    last = (
        cotangent.final_numbers,
        jnp.zeros_like(drivers.curves),
        jnp.zeros_like(cotangent.final_numbers),
    )
    years = jnp.arange(len(drivers.recruits))
    recruits: Array
    (first_numbers, curves, survival), recruits = lax.scan(one_year, last, years, reverse=True)
    return Drivers(first_numbers, recruits, curves, survival)


def _forwards(drivers: Drivers, fleets: Fleets) -> tuple[History, tuple]:
    past, workings = one_kernel(run_years, drivers, fleets)
    return past, (drivers, fleets, past.exposed, [season.rate for season in past.seasons], workings)


def _plain(drivers: Drivers, fleets: Fleets) -> History:
    return run_years(drivers, fleets)[0]


history = with_gradient(_plain, _forwards, partial(one_kernel, _years_backwards))
