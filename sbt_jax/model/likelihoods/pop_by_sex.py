"""Parent-offspring pairs, where adults' sexes are known and each sex has its own φ."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, Scalar, take
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.pop import Pop
from sbt_jax.model.stock import Stock

_BY_ROW = ("cohort", "year", "by_length", "covariate", "trials", "successes")


class OneSex(eqx.Module):
    rows: Int[Array, "own"]
    pairs: Pop
    output: Float[Array, "year+1 age"] | None  # None for adults of unknown sex

    def view(self, stock: Stock) -> Stock:
        """The stock as if every fish had this sex's φ.

        Half of the fish are of this sex, so φₛ / Σ ½Nφₛ is the usual 2φ/TRO of such a stock.
        """
        if self.output is None:
            return stock
        return replace(stock, output=self.output, tro=jnp.sum(stock.numbers * self.output, axis=1))


class PopBySex(Likelihood):
    sexes: tuple[OneSex, ...]
    order: Int[Array, "row"]  # into the sexes' rows, end to end

    @classmethod
    def build(cls, rows: Rows, years: int, ages: int) -> "PopBySex":
        sexes = []
        for code in np.unique(rows["sex"]):
            chosen, own = np.flatnonzero(rows["sex"] == code), rows["by_sex"].get(code, {})
            part = {**rows, **own, **{key: rows[key][chosen] for key in _BY_ROW}}
            sexes.append(OneSex(chosen, Pop.build(part, years, ages), own.get("output")))
        order = np.argsort(np.concatenate([sex.rows for sex in sexes]))
        return cls(weight=rows["weight"], sexes=tuple(sexes), order=order)

    def _with_pairs(self, pairs: list[Pop]) -> Self:
        sexes = (replace(sex, pairs=own) for sex, own in zip(self.sexes, pairs, strict=True))
        return replace(self, sexes=tuple(sexes))

    def with_observed(self, values: Float[Array, "row"]) -> Self:
        return self._with_pairs([s.pairs.with_observed(take(values, s.rows)) for s in self.sexes])

    def given_output(self, output: Float[Array, "year+1 age"]) -> Self:
        return self._with_pairs(
            [s.pairs.given_output(output if s.output is None else s.output) for s in self.sexes]
        )

    def predict(self, stock: Stock) -> Float[Array, "row"]:
        parts = [sex.pairs.predict(sex.view(stock)) for sex in self.sexes]
        return take(jnp.concatenate(parts), self.order)

    def pointwise(self, stock: Stock) -> Float[Array, "row"]:
        parts = [sex.pairs.pointwise(sex.view(stock)) for sex in self.sexes]
        return take(jnp.concatenate(parts), self.order)

    def total(self, stock: Stock) -> Scalar:
        return sum((sex.pairs.total(sex.view(stock)) for sex in self.sexes), jnp.zeros(()))
