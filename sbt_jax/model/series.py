"""The stock as users and their extensions see it: labelled, and with every series on one axis."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import static
from sbt_jax.model.stock import Fishery, Stock


class StockSeries(eqx.Module):
    """The stock at given parameters. It is a pytree, so it passes through `jit` and `vmap`.

    Every series by year aligns with `years`, which run to the year after the last conditioned one.
    That year has not been fished: its catch and harvest rates are 0, and its selectivity and
    weights are those of the year before. Numbers are at the start of the year, and weights and
    biomass are in tonnes.
    """

    tro: Float[Array, "year"]
    relative_tro: Float[Array, "year"]
    recruits: Float[Array, "year"]
    recruitment_deviations: Float[Array, "year"]  # 0 in the first year
    biomass: Float[Array, "year"]
    adult_biomass: Float[Array, "year"]
    numbers: Float[Array, "year age"]
    mid_year_numbers: Float[Array, "year age"]  # at the start of season 2
    reproductive_output: Float[Array, "year age"]
    natural_mortality: Float[Array, "age"]
    harvest_rate: Float[Array, "year season age"]
    selectivity: dict[str, Float[Array, "year age"]]  # by fleet, and for "CPUE"
    weight: dict[str, Float[Array, "year age"]]  # by fleet
    catch_at_age: dict[str, Float[Array, "year age"]]  # in fish, by fleet
    first_year: int = static()

    @property
    def relative_adult_biomass(self) -> Float[Array, "year"]:
        """As a share of that in the first year, when the stock is unfished."""
        return self.adult_biomass / self.adult_biomass[..., :1]

    @property
    def years(self) -> Int[np.ndarray, "year"]:
        """Plain NumPy, never traced."""
        return self.first_year + np.arange(self.tro.shape[-1])

    @property
    def ages(self) -> Int[np.ndarray, "age"]:
        """Plain NumPy, from 0 to the plus group."""
        return np.arange(self.natural_mortality.shape[-1])

    def index(self, years: Any) -> Any:
        """The positions of these years. One outside the model is an error; JAX would clamp it."""
        years = np.asarray(years)
        if len(outside := np.setdiff1d(years, self.years)):
            raise IndexError(
                f"{outside[0]} is not one of the model's years, {self.years[0]} to {self.years[-1]}"
            )
        return years.astype(int) - self.first_year


class Reporting(eqx.Module):
    """What labels a `Stock`, and weighs its biomass."""

    adult_weight: Float[Array, "year+1 age"]  # 0 below the adult age
    first_year: int = static()
    biomass_fleet: str = static()

    def adult_biomass(self, stock: Stock) -> Float[Array, "year+1"]:
        return jnp.sum(stock.numbers * self.adult_weight, axis=1)

    def series(self, stock: Stock, fishery: Fishery) -> StockSeries:
        def extended(by_year: Array, mode: str) -> Array:
            return jnp.pad(by_year, [(0, 1)] + [(0, 0)] * (by_year.ndim - 1), mode)

        weight = {name: extended(own, "edge") for name, own in fishery.weights.items()}
        biomass = stock.numbers * weight[self.biomass_fleet]
        unfished_middle = stock.numbers[-1] * jnp.exp(-stock.mortality / 2)
        return StockSeries(
            tro=stock.tro,
            relative_tro=stock.tro / stock.scalars["B0"],
            recruits=stock.numbers[:, 0],
            recruitment_deviations=jnp.pad(stock.deviations, (1, 0)),
            biomass=jnp.sum(biomass, axis=1),
            adult_biomass=self.adult_biomass(stock),
            numbers=stock.numbers,
            mid_year_numbers=jnp.vstack([stock.seasons[1].numbers, unfished_middle]),
            reproductive_output=jnp.asarray(stock.output),
            natural_mortality=stock.mortality,
            harvest_rate=extended(jnp.stack([s.rate for s in stock.seasons], axis=1), "constant"),
            selectivity={name: extended(own, "edge") for name, own in stock.selectivity.items()},
            weight=weight,
            catch_at_age={
                n: extended(c, "constant") for n, c in fishery.catch_at_age(stock).items()
            },
            first_year=self.first_year,
        )
