"""Parent-offspring pairs, for adults with an age and for those with only a length.

Aged rows with the same cohort and the same age at its birth share one probability. They form a
group, and a binomial needs only each group's totals.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, Scalar, checked_index, static, take
from sbt_jax.model.kin import output_at_birth, parent_probability
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.densities import Counts, as_probability
from sbt_jax.model.stock import Stock


class Pop(Likelihood):
    pairs: Counts
    group: Int[Array, "row"]
    cohort: Int[Array, "group"]
    cell: Int[Array, "group"]  # into the aged, then the length-only, outputs, both flattened
    failures: Float[Array, "group"]
    with_pairs: Int[Array, "paired"]  # the few groups in which a pair was found
    found: Float[Array, "paired"]
    constant: Scalar
    length_given_age: Float[Array, "capture age bin"]
    age_prior: Float[Array, "capture age"] | None  # None takes it from `adult_fleet`
    known_output: Float[Array, "group"] | None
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
            with_pairs=checked_index(np.flatnonzero(found), len(cell)),
            found=found[found > 0],
            constant=np.sum(pairs.constant),
            length_given_age=rows["length_given_age"],
            age_prior=rows["age_prior"],
            known_output=None,
            capture_years=tuple(checked_index(captures, years).tolist()),
            cohorts=(first, first + cohorts),
            adult_fleet=rows["adult_fleet"],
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
        return replace(self, known_output=self._adult_output(output, self.age_prior))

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
        probability = self._group_probability(stock)
        hits = jnp.sum(self.found * jnp.log(take(probability, self.with_pairs)))
        misses = jnp.sum(self.failures * jnp.log1p(-probability))
        return self.weight * (self.constant - hits - misses)
