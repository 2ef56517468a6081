"""Half-sibling pairs between juvenile cohorts."""

from dataclasses import replace
from typing import Self

from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, Scalar, checked_index, static, take
from sbt_jax.model.kin import half_sibling_probability
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.densities import Counts, as_probability
from sbt_jax.model.stock import Stock


class Hsp(Likelihood):
    cell: Int[Array, "row"]  # the two cohorts, into the flattened probabilities
    pairs: Counts
    retention: Scalar
    cohorts: tuple[int, int] = static()  # as a slice of years
    mid_year: bool = static()

    @classmethod
    def build(cls, rows: Rows, years: int, ages: int) -> "Hsp":
        earlier, later = (checked_index(rows[name], years) for name in ("cohort1", "cohort2"))
        first, stop = int(earlier.min()), int(later.max()) + 1
        return cls(
            weight=rows["weight"],
            cell=(earlier - first) * (stop - first) + later - first,
            pairs=Counts.build(rows["successes"], rows["trials"], rows["overdispersion"]),
            retention=rows["retention"],
            cohorts=(first, stop),
            mid_year=rows["mid_year"],
        )

    def with_observed(self, values: Float[Array, "row"]) -> Self:
        return replace(self, pairs=self.pairs.with_successes(values))

    def predict(self, stock: Stock) -> Float[Array, "row"]:
        cohorts = slice(*self.cohorts)
        relative_output = stock.output[cohorts] / stock.tro[cohorts, None]
        parents = stock.seasons[self.mid_year].numbers[cohorts] * relative_output
        table = half_sibling_probability(parents, stock.log_survival(cohorts), relative_output)
        detected = stock.scalars["hsp_q"] * self.retention
        return as_probability(detected * take(table.ravel(), self.cell))

    def pointwise(self, stock: Stock) -> Float[Array, "row"]:
        return self.pairs(self.predict(stock))
