"""A fit in memory, with its covariance and the delta method."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.conditioning.fit.solution import Solution
from sbt_jax.errors import InputError, warn
from sbt_jax.model.series import StockSeries


class Estimate:
    """What `Model.optimise` found."""

    def __init__(self, stock_at: Callable[[Any], StockSeries], solution: Solution) -> None:
        self._stock_at, self._solution = stock_at, solution
        warn(self.warnings)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return f"<Estimate: {state}, objective {self.objective:,.4f}>"

    @property
    def x(self) -> Float[ndarray, "parameter"]:
        """The optimum."""
        return self._solution.optimum.point.copy()

    @property
    def objective(self) -> float:
        """Its value. With random effects, that is the negative log marginal likelihood."""
        return self._solution.optimum.value

    @property
    def converged(self) -> bool:
        """By the same rules as a `fit`."""
        return not self._solution.faults

    @property
    def warnings(self) -> list[str]:
        """Why it has not converged."""
        return self._solution.warnings

    @property
    def covariance(self) -> Float[ndarray, "parameter parameter"]:
        """Of `x`. An estimate that has not converged has none, and raises `InputError`."""
        return self._root.T @ self._root

    def standard_error(self, function: Callable[[StockSeries], Any]) -> Any:
        """That of `function(stock)`, by the delta method, in the shape of what it returns.

        The function is written in `jax.numpy`, and may return a number, an array or a dictionary.
        """
        root = self._root

        def flat(x: Any) -> Any:
            return ravel_pytree(function(self._stock_at(x)))[0]

        with jax.enable_x64(True):
            values, shaped = ravel_pytree(function(self._stock_at(self.x)))
            jacobian = jax.jacrev if len(values) < len(root) else jax.jacfwd
            errors = np.linalg.norm(np.asarray(jax.jit(jacobian(flat))(self.x)) @ root.T, axis=1)
            if not np.isfinite(errors).all():
                raise InputError("That function, or its slope, is not finite at the estimate.")
            return jax.tree.map(lambda each: np.asarray(each)[()], shaped(errors))

    @property
    def _root(self) -> Float[ndarray, "parameter parameter"]:
        spread = self._solution.spread
        if not self.converged or spread is None or spread.root is None:
            raise InputError(["This estimate has no covariance.", *self.warnings])
        return spread.root
