"""The loop over years."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import static, take
from sbt_jax.model.season import (
    BIOMASS_FLOOR,
    CAP_KNEE,
    Fishing,
    cap,
    granted,
    grow_older,
    summed_over_fleets,
    survivors,
)


class SeasonFleets(eqx.Module):
    """The catches of one season. Standard fleets have a curve; direct ones remove given ages."""

    block: Int[Array, "*year fleet"]
    weight: Float[Array, "*year fleet age"]
    catch: Float[Array, "*year fleet"]
    removals: Float[Array, "*year age"] | None  # fish, over all direct fleets
    removed_tonnes: Float[Array, "*year age"] | None
    total_catch: Float[Array, "*year"]
    names: tuple[str, ...] = static()

    def fishing(self, curves: Float[Array, "block age"]) -> Fishing:
        selectivity = take(curves, self.block) if self.names else jnp.zeros(self.weight.shape)
        return Fishing(selectivity, self.weight, self.catch, self.removals)

    def asked_tonnes(
        self, fishing: Fishing, numbers: Float[Array, "age"], effort: Float[Array, "fleet"]
    ) -> Float[Array, "age"]:
        """The catch at age that the fleets would take if there were no cap."""
        standard = numbers * summed_over_fleets(effort, fishing.selectivity * fishing.weight)
        return standard if self.removed_tonnes is None else standard + self.removed_tonnes


class Drivers(eqx.Module):
    """What the parameters decide."""

    first_numbers: Float[Array, "age"]
    recruits: Float[Array, "year"]  # of the year after
    curves: Float[Array, "block age"]
    half_year_survival: Float[Array, "age"]


class Season(eqx.Module):
    numbers: Float[Array, "*year age"]  # at its start
    rate: Float[Array, "*year age"]
    shortfall: Float[Array, "*year"]  # tonnes


class History(eqx.Module):
    seasons: tuple[Season, Season]
    # Both seasons' numbers, then both times H/U, which a fleet's catch at age is proportional to.
    exposed: Float[Array, "year 4 age"]
    final_numbers: Float[Array, "age"]


class Workings(eqx.Module):
    """What the gradient needs of a season, beyond its results."""

    biomass: Float[Array, "*year fleet"]
    demand: Float[Array, "*year age"]
    granted: Float[Array, "*year age"]


def fish(
    numbers: Float[Array, "age"], fleets: SeasonFleets, curves: Float[Array, "block age"]
) -> tuple[Season, Workings]:
    nothing, everything = jnp.zeros_like(numbers), jnp.ones_like(numbers)
    unfished = (
        Season(numbers, nothing, jnp.zeros(())),
        Workings(1 + fleets.catch, nothing, everything),
    )
    return lax.cond(
        fleets.total_catch > 0, lambda: _fish(numbers, fleets, curves), lambda: unfished
    )


def _fish(
    numbers: Float[Array, "age"], fleets: SeasonFleets, curves: Float[Array, "block age"]
) -> tuple[Season, Workings]:
    fishing = fleets.fishing(curves)
    biomass = fishing.biomass(numbers)
    effort = fishing.catch / biomass
    demand = fishing.demand(numbers, effort)

    def at_the_cap() -> tuple[Array, Array, Array]:
        refused = (1 - granted(demand)) * fleets.asked_tonnes(fishing, numbers, effort)
        return cap(demand), granted(demand), jnp.sum(refused)

    # Few seasons reach the cap, and its exponential would be a third of the loop's time.
    rate, share, refused = lax.cond(
        jnp.max(demand) > CAP_KNEE, at_the_cap, lambda: (demand, jnp.ones_like(demand), 0.0)
    )
    shortfall = refused + BIOMASS_FLOOR * jnp.sum(effort)
    return Season(numbers, rate, shortfall), Workings(biomass, demand, share)


def run_years(
    drivers: Drivers, fleets: tuple[SeasonFleets, SeasonFleets]
) -> tuple[History, tuple[Workings, Workings]]:
    survival = drivers.half_year_survival

    def year(start: Array, this: tuple[Array, tuple[SeasonFleets, SeasonFleets]]) -> tuple:
        recruits, fleets = this
        first, early = fish(start, fleets[0], drivers.curves)
        middle = survivors(start, first.rate, survival)
        second, late = fish(middle, fleets[1], drivers.curves)
        exposed = jnp.stack([start, middle, start * early.granted, middle * late.granted])
        following = grow_older(survivors(middle, second.rate, survival), recruits)
        return following, ((first, second), exposed, (early, late))

    by_year: tuple
    final, by_year = lax.scan(year, drivers.first_numbers, (drivers.recruits, fleets))
    seasons, exposed, workings = by_year
    return History(seasons, exposed, final), workings
