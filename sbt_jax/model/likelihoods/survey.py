"""The aerial survey and the troll index: lognormal indices with q at its least-squares value."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, Scalar, checked_index, static, take
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.densities import normal
from sbt_jax.model.stock import Stock


class Survey(Likelihood):
    """The covariance is held by its eigenvectors, which adding τ²I does not change."""

    year: Int[Array, "row"]
    seen: Float[Array, "row age"]  # what one fish of each age adds to the index
    log_observed: Float[Array, "row"]
    eigenvalues: Float[Array, "row"]
    eigenvectors: Float[Array, "row row"]
    tau_name: str = static()

    @classmethod
    def build(cls, rows: Rows, years: int, ages: int) -> "Survey":
        eigenvalues, eigenvectors = np.linalg.eigh(rows["covariance"])
        return cls(
            weight=rows["weight"],
            year=checked_index(rows["year"], years),
            seen=rows["seen"],
            log_observed=np.log(rows["index"]),
            eigenvalues=eigenvalues,
            eigenvectors=eigenvectors,
            tau_name=rows["tau_name"],
        )

    def with_observed(self, values: Float[Array, "row"]) -> Self:
        return replace(self, log_observed=jnp.log(values))

    def _variances(self, stock: Stock) -> Float[Array, "row"]:
        return self.eigenvalues + stock.scalars[self.tau_name] ** 2

    def log_abundance(self, stock: Stock) -> Float[Array, "row"]:
        return jnp.log(jnp.sum(take(stock.numbers, self.year) * self.seen, axis=1))

    def predict(self, stock: Stock) -> Float[Array, "row"]:
        log_abundance = self.log_abundance(stock)
        weights = self.eigenvectors @ (jnp.sum(self.eigenvectors, axis=0) / self._variances(stock))
        log_q = jnp.sum(weights * (self.log_observed - log_abundance)) / jnp.sum(weights)
        return log_q + log_abundance

    def total(self, stock: Stock) -> Scalar:
        rotated = (self.log_observed - self.predict(stock)) @ self.eigenvectors
        return self.weight * jnp.sum(normal(rotated, 0.0, jnp.sqrt(self._variances(stock))))

    def pointwise(self, stock: Stock) -> Float[Array, "row"]:
        """Each year given the years before it, so that the terms add up to the total.

        Equation 18.
        """
        covariance = (self.eigenvectors * self._variances(stock)[None, :]) @ self.eigenvectors.T
        factor = jnp.linalg.cholesky(covariance)
        surprise = solve_triangular(factor, self.log_observed - self.predict(stock), lower=True)
        return normal(surprise, 0.0, 1.0) + jnp.log(jnp.diagonal(factor))
