"""What every data source provides."""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sbt_jax.model.arrays import Scalar
from sbt_jax.model.stock import Stock


class Likelihood(eqx.Module):
    weight: Scalar

    @abstractmethod
    def predict(self, stock: Stock) -> Float[Array, "observation ..."]:
        """The expected log index, probability or proportions of each observation."""

    @abstractmethod
    def pointwise(self, stock: Stock) -> Float[Array, "observation"]:
        """The unweighted negative log-likelihood of each observation."""

    @abstractmethod
    def with_observed(self, values: Any) -> Self:
        """The same term with other observed values, in a form that JAX can differentiate."""

    def total(self, stock: Stock) -> Scalar:
        """The term in the objective. A source may know a quicker way to it than the plain sum."""
        return self.weight * jnp.sum(self.pointwise(stock))

    def by_component(self, name: str, stock: Stock) -> dict[str, Float[Array, "observation"]]:
        return {name: self.weight * self.pointwise(stock)}

    def predictions(self, name: str, stock: Stock) -> dict[str, Float[Array, "observation ..."]]:
        return {name: self.predict(stock)}

    def given_output(self, output: Float[Array, "year+1 age"]) -> Self:
        """The same term, with whatever depends on φ alone computed beforehand."""
        return self
