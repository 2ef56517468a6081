"""Parent-offspring pairs, for adults with an age and for those with only a length.

Aged rows with the same cohort and the same age at its birth share one probability. They form a
group, and a binomial needs only each group's totals.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, Scalar, checked_index, static, take, vector_log
from sbt_jax.model.kin import output_at_birth, parent_probability
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.densities import SMALLEST_PROBABILITY, Counts, as_probability
from sbt_jax.model.stock import Stock

_ORDERS = np.arange(1.0, 49)  # exact to rounding while p < 0.5; real values are near 1e-6


class CohortTotals(eqx.Module):
    """Sufficient statistics where φ is known, so that p varies with a cohort's TRO alone.

    ln(1 − p) is summed as its power series, whose coefficients are sums over the cohort's rows.
    """

    largest_output: Float[Array, "cohort"]
    found: Float[Array, "cohort"]
    moments: Float[Array, "cohort order"]
    constant: Scalar

    def __call__(self, tro: Float[Array, "cohort"]) -> Scalar:
        log_largest = jnp.log(as_probability(parent_probability(self.largest_output, tro)))
        powers = jnp.exp(jnp.maximum(log_largest[:, None] * _ORDERS[None, :], -300.0))
        return self.constant - jnp.sum(self.found * log_largest) + jnp.sum(self.moments * powers)


class Pop(Likelihood):
    pairs: Counts
    group: Int[Array, "row"]
    cohort: Int[Array, "group"]
    cell: Int[Array, "group"]  # into the aged, then the length-only, outputs, both flattened
    failures: Float[Array, "group"]
    found: Float[Array, "group"]
    constant: Scalar
    length_given_age: Float[Array, "capture age bin"]
    age_prior: Float[Array, "capture age"] | None  # None takes it from `adult_fleet`
    known_output: Float[Array, "group"] | None
    totals: CohortTotals | None
    capture_years: tuple[int, ...] = static()  # of length-only adults
    cohorts: tuple[int, int] = static()  # as a slice of years
    adult_fleet: str = static()

    @classmethod
    def build(cls, rows: Rows, years: int, ages: int) -> "Pop":
        cohort, captures = checked_index(rows["cohort"], years), rows["capture_years"]
        first, cohorts = int(cohort.min()), int(np.ptp(cohort)) + 1
        bins, by_length = rows["length_given_age"].shape[2], rows["by_length"]
        aged = (cohort - first) * ages + rows["covariate"] - (rows["year"] - cohort)
        measured = (cohort - first) * len(captures) + np.searchsorted(captures, rows["year"])
        cell = np.where(by_length, cohorts * ages + measured * bins + rows["covariate"], aged)
        cell, example, group = np.unique(cell, return_index=True, return_inverse=True)
        pairs = Counts.build(rows["successes"], rows["trials"], rows["overdispersion"])
        found = np.bincount(group, rows["successes"])
        return cls(
            weight=rows["weight"],
            pairs=pairs,
            group=checked_index(group, len(cell)),
            cohort=cohort[example],
            cell=checked_index(cell, cohorts * (ages + len(captures) * bins)),
            failures=np.bincount(group, rows["trials"]) - found,
            found=found,
            constant=np.sum(pairs.constant),
            length_given_age=rows["length_given_age"],
            age_prior=rows["age_prior"],
            known_output=None,
            totals=None,
            capture_years=tuple(checked_index(captures, years).tolist()),
            cohorts=(first, first + cohorts),
            adult_fleet=rows["adult_fleet"],
        )

    def with_observed(self, values: Float[Array, "row"]) -> Self:
        pairs, found = (
            self.pairs.with_successes(values),
            jnp.zeros(len(self.found)).at[self.group].add(values),
        )
        failures = self.failures + self.found - found
        return replace(
            self, pairs=pairs, found=found, failures=failures, constant=jnp.sum(pairs.constant)
        )

    def prior_ages(self, stock: Stock) -> Float[Array, "capture age"]:
        """π(a|y), up to a factor in each year."""
        if self.age_prior is not None:
            return self.age_prior
        captures = np.array(self.capture_years, dtype=int)
        return stock.numbers[captures] * stock.selectivity[self.adult_fleet][captures]

    def _adult_output(
        self, output: Float[Array, "year+1 age"], prior: Float[Array, "capture age"]
    ) -> Float[Array, "group"]:
        """The φ that each group's adults are expected to have had when its cohort was born."""
        output = output[slice(*self.cohorts)]
        joint = self.length_given_age * prior[:, :, None]
        total = jnp.sum(joint, axis=1, keepdims=True)
        age_given_length = joint / jnp.where(total > 0, total, 1.0)
        before = np.array(self.capture_years, dtype=int) - np.arange(*self.cohorts)[:, None]
        by_length = jnp.einsum("cya,yab->cyb", output_at_birth(output, before), age_given_length)
        return take(jnp.concatenate([output.ravel(), by_length.ravel()]), self.cell)

    def given_output(self, output: Float[Array, "year+1 age"]) -> Self:
        if self.age_prior is None:
            return self
        adults = self._adult_output(output, self.age_prior)
        if self.pairs.concentration is not None:
            return replace(self, known_output=adults)
        in_cohort = self.cohort[None, :] == np.arange(*self.cohorts)[:, None]
        largest = jnp.max(in_cohort * adults[None, :], axis=1) + SMALLEST_PROBABILITY
        relative = adults / take(largest, self.cohort - self.cohorts[0]) + SMALLEST_PROBABILITY
        powers = jnp.exp(_ORDERS[None, :] * jnp.log(relative)[:, None])
        totals = CohortTotals(
            largest_output=largest,
            found=in_cohort @ self.found,
            moments=in_cohort @ (self.failures[:, None] * powers) / _ORDERS[None, :],
            constant=self.constant - self.found @ jnp.log(relative),
        )
        return replace(self, known_output=adults, totals=totals)

    def _group_probability(self, stock: Stock) -> Float[Array, "group"]:
        output = self.known_output
        if output is None:
            output = self._adult_output(stock.output, self.prior_ages(stock))
        return as_probability(parent_probability(output, take(stock.tro, self.cohort)))

    def predict(self, stock: Stock) -> Float[Array, "row"]:
        return take(self._group_probability(stock), self.group)

    def pointwise(self, stock: Stock) -> Float[Array, "row"]:
        return self.pairs(self.predict(stock))

    def total(self, stock: Stock) -> Scalar:
        if self.pairs.concentration is not None:
            return super().total(stock)
        if self.totals is not None:
            return self.weight * self.totals(stock.tro[slice(*self.cohorts)])
        probability = self._group_probability(stock)
        fit = self.found * vector_log(probability) + self.failures * jnp.log1p(-probability)
        return self.weight * (self.constant - jnp.sum(fit))
