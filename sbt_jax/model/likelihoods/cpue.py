"""The longline CPUE series."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, Scalar, checked_index, static, take
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.densities import normal
from sbt_jax.model.stock import Stock


def cpue_abundance(
    mid_numbers: Float[Array, "*year age"],
    selectivity: Float[Array, "*year age"],
    counted: Float[Array, "age"],
    reference_ages: Float[Array, "age"],
) -> Float[Array, "*year"]:
    """Σ S·N* over the counted ages, with S relative to its mean over the reference ages."""
    return ((selectivity * mid_numbers) @ counted) / (selectivity @ reference_ages)


class Cpue(Likelihood):
    year: Int[Array, "row"]
    log_observed: Float[Array, "row"]  # relative to the mean
    cv: Float[Array, "row"]
    counted: Float[Array, "age"]
    reference_ages: Float[Array, "age"]  # averaging weights
    period: Int[Array, "row"]
    q_names: tuple[str, ...] = static()  # the catchability of each period

    @classmethod
    def build(cls, rows: Rows, years: int, ages: int) -> "Cpue":
        return cls(
            weight=rows["weight"],
            year=checked_index(rows["year"], years),
            log_observed=np.log(rows["index"] / rows["index"].mean()),
            cv=rows["cv"],
            counted=rows["counted"],
            reference_ages=rows["reference_ages"],
            period=checked_index(rows["period"], len(rows["q_names"])),
            q_names=tuple(rows["q_names"]),
        )

    def with_observed(self, values: Float[Array, "row"]) -> Self:
        return replace(self, log_observed=jnp.log(values / jnp.mean(values)))

    def log_index(self, stock: Stock) -> Float[Array, "row"]:
        """Equation 13. ln I, before catchability and scaling."""
        numbers, selectivity = stock.seasons[1].numbers, stock.selectivity["CPUE"]
        abundance = cpue_abundance(numbers, selectivity, self.counted, self.reference_ages)
        creep = 1 + stock.scalars["cpue_creep"] * (self.year - self.year[0])
        return jnp.log(creep) + stock.scalars["cpue_omega"] * jnp.log(take(abundance, self.year))

    def log_scale(self, stock: Stock) -> Float[Array, "row"]:
        """ln(q / mean I)."""
        log_q = jnp.log(jnp.stack([stock.scalars[name] for name in self.q_names]))
        return take(log_q, self.period) - jnp.log(jnp.mean(jnp.exp(self.log_index(stock))))

    def predict(self, stock: Stock) -> Float[Array, "row"]:
        return self.log_scale(stock) + self.log_index(stock)

    def sd(self, sigma: Scalar) -> Float[Array, "row"]:
        return jnp.sqrt(sigma**2 + self.cv**2)

    def pointwise(self, stock: Stock) -> Float[Array, "row"]:
        return normal(self.log_observed, self.predict(stock), self.sd(stock.scalars["cpue_sigma"]))
