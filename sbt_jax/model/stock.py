"""The history of the stock at given parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Scalar, Scalars, static, take, vector_log
from sbt_jax.model.biology import StockRecruit, numbers_per_recruit
from sbt_jax.model.dynamics import Drivers, Season, SeasonFleets
from sbt_jax.model.season import Fishing
from sbt_jax.model.tuned.adjoint import history

Years: TypeAlias = slice | Int[Array, ""]


class DirectFleet(eqx.Module):
    ages: Float[Array, "year age"]  # shares of the catch in numbers
    fish: Float[Array, "year"]
    weight: Float[Array, "year age"]
    reference_ages: Float[Array, "age"]  # averaging weights: implied selectivity has mean 1 there
    season: int = static()

    def selectivity(self, years: Years, numbers: Float[Array, "year age"]) -> Array:
        implied = self.ages[years] / numbers[years]
        level = implied @ self.reference_ages
        return implied / jnp.where(level > 0, level, 1.0)[..., None]


class Stock(eqx.Module):
    """`year` runs to the last year, and `year+1` to the start of the year after it."""

    scalars: Scalars
    mortality: Float[Array, "age"]
    output: Float[Array, "year+1 age"]
    curves: Float[Array, "block age"]
    numbers: Float[Array, "year+1 age"]
    seasons: tuple[Season, Season]
    exposed: Float[Array, "year 4 age"]  # as in `History`
    tro: Float[Array, "year+1"]
    unfished_recruits: Scalar
    deviations: Float[Array, "year"]  # of recruitment, from the second year on
    selectivity: dict[str, Float[Array, "year age"]]  # every fleet's, and the CPUE series'

    def granted(self, season: int) -> Float[Array, "year age"]:
        """H/U: 1 but where the harvest cap binds."""
        return self.exposed[:, 2 + season] / self.exposed[:, season]

    def log_survival(self, years: slice) -> Float[Array, "year age"]:
        first, second = (season.rate[years] for season in self.seasons)
        return vector_log((1 - first) * (1 - second)) - self.mortality[None, :]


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
        stock_recruit: StockRecruit,
    ) -> Stock:
        """Equations 3 and 5."""
        per_recruit = numbers_per_recruit(mortality)
        r0 = scalars["B0"] / jnp.sum(per_recruit * output[0])
        drivers = Drivers(r0 * per_recruit, jnp.exp(log_recruits), curves, jnp.exp(-mortality / 2))
        past = history(drivers, self.seasons)
        numbers = jnp.concatenate([past.seasons[0].numbers, past.final_numbers[None, :]])

        tro = jnp.sum(numbers * output, axis=1)
        expected = stock_recruit(tro[1:], scalars["B0"], r0, scalars)
        deviations = log_recruits - jnp.log(expected) + scalars["sigma_r"] ** 2 / 2

        selectivity = self.selectivity(slice(None), curves, block_of_year, past.seasons)
        return Stock(
            scalars, mortality, output, curves, numbers, past.seasons, past.exposed, tro, r0,
            deviations, selectivity,
        )  # fmt: skip

    def selectivity(
        self,
        years: Years,
        curves: Float[Array, "block age"],
        block_of_year: dict[str, Int[Array, "year"]],
        seasons: tuple[Season, Season],
    ) -> dict[str, Float[Array, "*year age"]]:
        """Every fleet's, and the CPUE series'."""
        found = {name: take(curves, block[years]) for name, block in block_of_year.items()}
        for name, fleet in self.direct.items():
            found[name] = fleet.selectivity(years, seasons[fleet.season].numbers)
        return found | {borrower: found[lender] for borrower, lender in self.borrowed_curves}

    def with_catches(self, tonnes: Mapping[str, Float[Array, "year"]], xp: Any = jnp) -> "Fishery":
        """The same fleets, taking these catches. With NumPy as `xp` nothing is compiled."""
        direct = {
            name: replace(fleet, fish=tonnes[name] / xp.sum(fleet.ages * fleet.weight, axis=1))
            for name, fleet in self.direct.items()
        }

        def season(s: int) -> SeasonFleets:
            fleets, removers = self.seasons[s], [f for f in direct.values() if f.season == s]
            removed = [fleet.fish[:, None] * fleet.ages for fleet in removers]
            weighed = [fish * fleet.weight for fish, fleet in zip(removed, removers, strict=True)]
            own = [catch for name, catch in tonnes.items() if self.season_of[name] == s]
            return replace(
                fleets,
                catch=xp.stack([tonnes[n] for n in fleets.names], axis=1)
                if fleets.names
                else fleets.catch,
                removals=sum(removed) if removers else None,
                removed_tonnes=sum(weighed) if removers else None,
                total_catch=sum(own, xp.zeros(len(fleets.total_catch))),
            )

        return replace(self, seasons=(season(0), season(1)), direct=direct)

    def harvest_penalty(self, stock: Stock) -> Scalar:
        """Equation 11."""
        first, second = (
            season.shortfall / (1 + 0.01 * fleets.total_catch)
            for season, fleets in zip(stock.seasons, self.seasons, strict=True)
        )
        return 0.5 * jnp.sum(first**2 + second**2)

    def asked_at_age(self, stock: Stock) -> dict[str, Float[Array, "year age"]]:
        """The fish that each fleet would take if there were no cap."""
        asked = {name: fleet.fish[:, None] * fleet.ages for name, fleet in self.direct.items()}
        for season, fleets in zip(stock.seasons, self.seasons, strict=True):
            effort = jax.vmap(Fishing.effort)(fleets.fishing(stock.curves), season.numbers)
            for i, name in enumerate(fleets.names):
                asked[name] = effort[:, i, None] * stock.selectivity[name] * season.numbers
        return asked

    def catch_at_age(self, stock: Stock) -> dict[str, Float[Array, "year age"]]:
        """The fish that each fleet really takes."""
        asked = self.asked_at_age(stock)
        return {name: asked[name] * stock.granted(s) for name, s in self.season_of.items()}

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
    """δ ~ N(0, σ_R²), but the newest years follow the autocorrelation of a well-known period.

    Equation 19.
    """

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
