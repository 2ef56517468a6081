"""The likelihood terms of a user's extension."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float

from sbt_jax.model.arrays import Scalars, static
from sbt_jax.model.series import StockSeries

PREFIX = "extension."


class UserTerms(eqx.Module):
    observed: dict[str, dict[str, Float[Array, "row"]]]  # each table's columns of values
    weights: Scalars  # of the terms that are in use
    function: Callable[..., dict[str, Array]] = static()

    def __call__(
        self, stock: StockSeries, scalars: Scalars
    ) -> dict[str, Float[Array, "observation"]]:
        terms = self.function(stock, scalars, self.observed)
        return {PREFIX + name: weight * terms[name] for name, weight in self.weights.items()}
