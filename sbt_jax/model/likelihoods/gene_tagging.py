"""Gene tagging: matches among the fish scanned a year after the releases."""

from dataclasses import replace
from typing import Self

from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, checked_index, take
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.densities import Counts, as_probability
from sbt_jax.model.stock import Stock


def match_probability(
    releases: Float[Array, "*row"], numbers: Float[Array, "*row"], q: Float[Array, "*row"]
) -> Float[Array, "*row"]:
    """Equation 14."""
    return as_probability(releases / (q * numbers))


class GeneTagging(Likelihood):
    cell: Int[Array, "row"]  # year and age of release, into the flattened numbers
    releases: Float[Array, "row"]
    matches: Counts

    @classmethod
    def build(cls, rows: Rows, years: int, ages: int) -> "GeneTagging":
        return cls(
            weight=rows["weight"],
            cell=checked_index(rows["year"], years) * ages + checked_index(rows["age"], ages),
            releases=rows["releases"],
            matches=Counts.build(rows["successes"], rows["trials"], rows["overdispersion"]),
        )

    def with_observed(self, values: Float[Array, "row"]) -> Self:
        return replace(self, matches=self.matches.with_successes(values))

    def predict(self, stock: Stock) -> Float[Array, "row"]:
        numbers = take(stock.numbers.ravel(), self.cell)
        return match_probability(self.releases, numbers, stock.scalars["gt_q"])

    def pointwise(self, stock: Stock) -> Float[Array, "row"]:
        return self.matches(self.predict(stock))
