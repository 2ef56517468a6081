"""The loop over years."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.model.arrays import row, static, take, with_row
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

    def in_year(self, year: Int[Array, ""]) -> "SeasonFleets":
        return jax.tree.map(lambda by_year: row(by_year, year), self)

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
    is_capped: Bool[Array, "*year"]


def fish(
    numbers: Float[Array, "age"],
    fleets: SeasonFleets,
    year: Int[Array, ""],
    curves: Float[Array, "block age"],
) -> tuple[Season, Float[Array, "age"], Workings]:
    """The season, its H/U, and its workings."""
    fishing = fleets.in_year(year).fishing(curves)
    biomass = fishing.biomass(numbers)
    effort = fishing.catch / biomass
    demand = fishing.demand(numbers, effort)

    def at_the_cap() -> tuple[Array, Array, Array]:
        own = fleets.in_year(year)  # made here, it is not copied in every other year too
        asked = own.asked_tonnes(own.fishing(curves), numbers, effort)
        return cap(demand), granted(demand), jnp.sum((1 - granted(demand)) * asked)

    # Few seasons reach the cap, and its exponential would be half of the loop's time.
    is_capped = jnp.any(demand > CAP_KNEE)
    rate, share, refused = lax.cond(
        is_capped, at_the_cap, lambda: (demand, jnp.ones_like(demand), 0.0)
    )
    shortfall = refused + BIOMASS_FLOOR * jnp.sum(effort)
    return Season(numbers, rate, shortfall), share, Workings(biomass, is_capped)


def run_years(
    drivers: Drivers, fleets: tuple[SeasonFleets, SeasonFleets]
) -> tuple[History, tuple[Workings, Workings]]:
    years, ages = len(drivers.recruits), len(drivers.first_numbers)

    def one_year(carried: tuple[Array, Array], year: Array) -> tuple:
        numbers, exposed = carried
        results = []
        for s in (0, 1):
            season, share, workings = fish(numbers, fleets[s], year, drivers.curves)
            exposed = with_row(exposed, 4 * year + s, numbers)
            exposed = with_row(exposed, 4 * year + 2 + s, numbers * share)
            numbers = survivors(numbers, season.rate, drivers.half_year_survival)
            results.append((season.rate, season.shortfall, workings))
        return (grow_older(numbers, row(drivers.recruits, year)), exposed), results

    first = drivers.first_numbers, jnp.zeros((4 * years, ages))
    results: list
    (final, exposed), results = lax.scan(one_year, first, jnp.arange(years))
    exposed = exposed.reshape(years, 4, ages)
    early, late = (Season(exposed[:, s], *results[s][:2]) for s in (0, 1))
    return History((early, late), exposed, final), (results[0][2], results[1][2])
