"""The history of the stock at given parameters."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Scalar, Scalars, static, take
from sbt_jax.model.biology import beverton_holt, numbers_per_recruit
from sbt_jax.model.dynamics import Drivers, numbers_at_age
from sbt_jax.model.season import Fishing, Harvest, grow_older, harvest, survivors


class SeasonFleets(eqx.Module):
    """The catches of one season. Standard fleets have a curve; direct ones remove given ages."""

    block: Int[Array, "year fleet"]
    weight: Float[Array, "year fleet age"]
    catch: Float[Array, "year fleet"]
    removals: Float[Array, "year age"] | None  # fish, over all direct fleets
    removed_tonnes: Float[Array, "year age"] | None
    names: tuple[str, ...] = static()

    def fishing(self, curves: Float[Array, "block age"]) -> Fishing:
        selectivity = take(curves, self.block) if self.names else jnp.zeros(self.weight.shape)
        return Fishing(selectivity, self.weight, self.catch, self.removals)


class DirectFleet(eqx.Module):
    ages: Float[Array, "year age"]  # shares of the catch in numbers
    fish: Float[Array, "year"]
    weight: Float[Array, "year age"]
    reference_ages: Float[Array, "age"]  # averaging weights: implied selectivity has mean 1 there
    season: int = static()

    def selectivity(self, numbers: Float[Array, "year age"]) -> Float[Array, "year age"]:
        implied = self.ages / numbers
        level = implied @ self.reference_ages
        return implied / jnp.where(level > 0, level, 1.0)[:, None]


class Stock(eqx.Module):
    """`year` runs to the last year, and `year+1` to the start of the year after it."""

    scalars: Scalars
    mortality: Float[Array, "age"]
    output: Float[Array, "year+1 age"]
    curves: Float[Array, "block age"]
    numbers: Float[Array, "year+1 age"]
    mid_numbers: Float[Array, "year age"]
    fishing: tuple[Fishing, Fishing]
    harvest: tuple[Harvest, Harvest]
    tro: Float[Array, "year+1"]
    unfished_recruits: Scalar
    deviations: Float[Array, "year"]  # of recruitment, from the second year on
    selectivity: dict[str, Float[Array, "year age"]]  # every fleet's, and the CPUE series'

    def season_numbers(self, season: int) -> Float[Array, "year age"]:
        return self.mid_numbers if season else self.numbers[:-1]

    @property
    def survival(self) -> Float[Array, "year age"]:
        unfished = (1 - self.harvest[0].rate) * (1 - self.harvest[1].rate)
        return unfished * jnp.exp(-self.mortality)[None, :]


class Fishery(eqx.Module):
    seasons: tuple[SeasonFleets, SeasonFleets]
    direct: dict[str, DirectFleet]
    borrowed_curves: tuple[tuple[str, str], ...] = static()  # (borrower, lender)

    def stock(
        self,
        scalars: Scalars,
        log_recruits: Float[Array, "year"],
        mortality: Float[Array, "age"],
        output: Float[Array, "year+1 age"],
        curves: Float[Array, "block age"],
        block_of_year: dict[str, Int[Array, "year"]],
    ) -> Stock:
        per_recruit = numbers_per_recruit(mortality)
        r0 = scalars["B0"] / jnp.sum(per_recruit * output[0])
        recruits = jnp.pad(jnp.exp(log_recruits)[:, None], [(0, 0), (0, len(mortality) - 1)])
        entrants = jnp.concatenate([r0 * per_recruit[None, :], recruits[:-1]])
        fishing = self.seasons[0].fishing(curves), self.seasons[1].fishing(curves)
        half_year_survival = jnp.exp(-mortality / 2)

        start, middle = numbers_at_age(Drivers(entrants, fishing, half_year_survival))
        taken = harvest(start, fishing[0]), harvest(middle, fishing[1])
        end = survivors(middle[-1:], taken[1].rate[-1:], half_year_survival)
        numbers = jnp.concatenate([start, grow_older(end) + recruits[-1:]])

        tro = jnp.sum(numbers * output, axis=1)
        expected = beverton_holt(tro[1:], scalars["B0"], r0, scalars["h"])
        deviations = log_recruits - jnp.log(expected) + scalars["sigma_r"] ** 2 / 2

        selectivity = {name: take(curves, block) for name, block in block_of_year.items()}
        for name, fleet in self.direct.items():
            selectivity[name] = fleet.selectivity((start, middle)[fleet.season])
        selectivity |= {borrower: selectivity[lender] for borrower, lender in self.borrowed_curves}
        return Stock(
            scalars, mortality, output, curves, numbers, middle, fishing, taken, tro, r0,
            deviations, selectivity,
        )  # fmt: skip

    def asked_tonnes(self, stock: Stock, season: int) -> Float[Array, "year age"]:
        """The catch at age that the season's fleets would take if there were no cap."""
        fishing, direct = stock.fishing[season], self.seasons[season].removed_tonnes
        effort = stock.harvest[season].effort[:, :, None]
        per_fish = jnp.sum(effort * fishing.selectivity * fishing.weight, axis=1)
        return per_fish * stock.season_numbers(season) + (0.0 if direct is None else direct)

    def harvest_penalty(self, stock: Stock) -> Scalar:
        total = jnp.zeros(())
        for season, fleets in enumerate(self.seasons):
            catch = jnp.sum(fleets.catch, axis=1)
            if fleets.removed_tonnes is not None:
                catch += jnp.sum(fleets.removed_tonnes, axis=1)
            taken = self.asked_tonnes(stock, season) * stock.harvest[season].granted
            total += 0.5 * jnp.sum(((catch - jnp.sum(taken, axis=1)) / (1 + 0.01 * catch)) ** 2)
        return total

    def catch_at_age(self, stock: Stock) -> dict[str, Float[Array, "year age"]]:
        """The fish that each fleet really takes."""
        caught = {}
        for season, fleets in enumerate(self.seasons):
            taken = stock.harvest[season]
            granted = stock.season_numbers(season) * taken.granted
            for i, name in enumerate(fleets.names):
                caught[name] = taken.effort[:, i, None] * stock.selectivity[name] * granted
        for name, fleet in self.direct.items():
            caught[name] = fleet.fish[:, None] * fleet.ages * stock.harvest[fleet.season].granted
        return caught

    @property
    def weights(self) -> dict[str, Float[Array, "year age"]]:
        standard = {n: s.weight[:, i] for s in self.seasons for i, n in enumerate(s.names)}
        return standard | {name: fleet.weight for name, fleet in self.direct.items()}

    @property
    def catches(self) -> dict[str, Float[Array, "year"]]:
        """The input catch of each fleet, in tonnes."""
        standard = {n: s.catch[:, i] for s in self.seasons for i, n in enumerate(s.names)}
        return standard | {
            name: fleet.fish * jnp.sum(fleet.ages * fleet.weight, axis=1)
            for name, fleet in self.direct.items()
        }

    @property
    def season_of(self) -> dict[str, int]:
        standard = {name: s for s, fleets in enumerate(self.seasons) for name in fleets.names}
        return standard | {name: fleet.season for name, fleet in self.direct.items()}


class RecruitmentPrior(eqx.Module):
    """δ ~ N(0, σ_R²), but the newest years follow the autocorrelation of a well-known period."""

    window: tuple[int, int] = static()  # of deviations; empty where there are too few
    correlated_years: int = static()

    def correlation(self, deviations: Float[Array, "year"]) -> Scalar:
        first, stop = self.window
        if stop <= first:
            return jnp.zeros(())
        return lag_one_correlation(deviations[first:stop])

    def __call__(self, deviations: Float[Array, "year"], sigma: Scalar) -> Scalar:
        years = len(deviations)
        rho = self.correlation(deviations) * (np.arange(years) >= years - self.correlated_years)
        surprise = deviations - rho * jnp.pad(deviations[:-1], (1, 0))
        variance = sigma**2 * (1 - rho**2)
        return 0.5 * jnp.sum(surprise**2 / variance + jnp.log(2 * np.pi * variance))


def lag_one_correlation(series: Float[Array, "year"]) -> Scalar:
    before, after = series[:-1] - jnp.mean(series[:-1]), series[1:] - jnp.mean(series[1:])
    return jnp.sum(before * after) / jnp.sqrt(jnp.sum(before**2) * jnp.sum(after**2) + 1e-12)
