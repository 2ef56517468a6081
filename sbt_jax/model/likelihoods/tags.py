"""Conventional tags. A set is the releases of one cohort, by one group of taggers, at one age."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, checked_index, take
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.densities import (
    SMALLEST_PROBABILITY,
    as_probability,
    concentration,
    log_gamma,
    log_rising,
)
from sbt_jax.model.stock import Stock


class Tags(Likelihood):
    cell: Int[Array, "set age"]  # the cohort's year and age, into the flattened harvest rates
    at_liberty: Float[Array, "set age"]  # 1 from the age of release on
    reporting: Float[Array, "set age"]  # 0 outside the ages whose returns count
    retention: Float[Array, "set 1"]
    shedding: Float[Array, "set 1"]
    outcomes: Float[Array, "set age+1"]  # returns at each age, then the tags never seen again
    concentration: Float[Array, "set 1"] | None
    constant: Float[Array, "set"]

    @classmethod
    def build(cls, rows: Rows, years: int, ages: int) -> "Tags":
        age = checked_index(np.arange(rows["returns"].shape[1]), ages)[None, :]
        year = np.clip(rows["cohort"][:, None] + age, 0, years - 1)  # clipped ages do not count
        unseen = rows["effective_releases"] - rows["returns"].sum(axis=1)
        total = concentration(rows["releases"], rows["overdispersion"])
        constant = np.zeros(len(unseen))
        if total is not None:
            constant = log_gamma(total + rows["effective_releases"]) - log_gamma(total)
        return cls(
            weight=rows["weight"],
            cell=checked_index(year * ages + age, years * ages),
            at_liberty=(age >= rows["release_age"][:, None]).astype(float),
            reporting=rows["reporting"],
            retention=rows["retention"][:, None],
            shedding=rows["shedding"][:, None],
            outcomes=np.column_stack([rows["returns"], unseen]),
            concentration=None if total is None else total[:, None],
            constant=constant,
        )

    def with_observed(self, values: Float[Array, "set age"]) -> Self:
        """Returns in the year of release have been taken off the releases, and stay as they are."""
        returns = values * (self.reporting > 0)
        unseen = jnp.sum(self.outcomes, axis=1) - jnp.sum(returns, axis=1)
        return replace(self, outcomes=jnp.column_stack([returns, unseen]))

    def predict(self, stock: Stock) -> Float[Array, "set age+1"]:
        """Equation 17."""
        first, second = (take(season.rate.ravel(), self.cell) for season in stock.seasons)
        first = as_probability(stock.scalars["tag_mixing"] * first)
        ages = self.cell.shape[1]
        younger = np.triu(np.ones((ages, ages)), 1)
        # Fishing in the year of release is dealt with by adjusting the number released.
        mixed = jnp.pad(self.at_liberty[:, :-1], [(0, 0), (1, 0)])
        fishing = -mixed * (jnp.log1p(-first) + jnp.log1p(-second))

        def recaptured(tags: int) -> Float[Array, "set age"]:
            loss = stock.mortality[None, :ages] + tags * self.shedding
            alive = jnp.exp(-(self.at_liberty * loss + fishing) @ younger)
            return alive * (first + (1 - first) * jnp.exp(-loss / 2) * second)

        tagged = 2 * self.retention * recaptured(1) - self.retention**2 * recaptured(2)
        returned = self.reporting * tagged
        unseen = 1 - jnp.sum(returned, axis=1, keepdims=True)
        return jnp.concatenate([returned, unseen], axis=1) + SMALLEST_PROBABILITY

    def pointwise(self, stock: Stock) -> Float[Array, "set"]:
        is_possible = jnp.pad(self.reporting > 0, [(0, 0), (0, 1)], constant_values=True)
        probability = jnp.where(is_possible, self.predict(stock), 1.0)
        if self.concentration is None:
            return -jnp.sum(self.outcomes * jnp.log(probability), axis=1)
        by_outcome = log_rising(self.concentration * probability, self.outcomes)
        return self.constant - jnp.sum(by_outcome, axis=1)
