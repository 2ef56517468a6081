"""The compiled value and gradient, and the curvature that follows from it.

This is the one program that fitting compiles. The Hessian comes from differences of the exact
gradient, as in ADMB and TMB's sdreport: autodiff would take twice as long for each column, and
longer to compile than a whole fit takes.

A cohort that is fished down to the cap makes a few columns bend too sharply for any one step size.
Their error shows as asymmetry, so those columns are made again with smaller steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int
from numpy import ndarray

from sbt_jax.compute.programs import ROWS_PER_CALL, Program, RowProgram
from sbt_jax.compute.workers import in_threads, usable_devices
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.model.objective import Equations, Vector, objective_of

_FORWARD_STEP, _CENTRAL_STEP = 1e-7, 2e-5
_FINER_STEPS = (1e-6, 1e-8, 1e-9)
_GRADIENT_ROUNDING = 1e-11  # asymmetry below this over a step is no better at that step
_POINTS_PER_TASK = 32


def _value_and_gradient(model: Equations, vector: Vector) -> Float[Array, "result"]:
    """The gradient, the value, and the quantities whose standard errors a fit reports."""

    def with_watched(vector: Vector) -> tuple[Array, Array]:
        parameters = model.layout.unpack(vector)
        stock = model.stock(parameters)
        free = [parameters.scalars[name] for name in model.layout.free_names]
        watched = (free, stock.tro, model.reporting.adult_biomass(stock), model.state(stock))
        return objective_of(model, parameters, stock), ravel_pytree(watched)[0]

    (value, watched), gradient = jax.value_and_grad(with_watched, has_aux=True)(vector)
    return jnp.concatenate([gradient, value[None], watched])


def _at_many_points(model: Equations, vectors: Float[Array, "point parameter"]) -> Array:
    return jax.vmap(_value_and_gradient, in_axes=(None, 0))(model, vectors)


value_and_gradient = RowProgram(_value_and_gradient)
_brief_gradient = RowProgram(_value_and_gradient, optimise=False)
at_many_points = Program(_at_many_points)


@dataclass(frozen=True)
class Curvature:
    hessian: Float[ndarray, "column parameter"]
    slopes: Float[ndarray, "column watched"]  # of free scalars, TRO, adult biomass, `StockState`


class Objective:
    """The objective of one problem as a function of its vector.

    `briefly` suits a model of a new shape that needs only a few hundred gradients.
    """

    def __init__(
        self, problem: Problem, *, batched: bool | None = None, briefly: bool = False
    ) -> None:
        self._model, self.size = problem.model, problem.layout.size
        program = _brief_gradient if briefly else value_and_gradient
        self._in_turn = program.bind_rows(self._model, width=self.size)
        # A GPU is filled by many points side by side, and a CPU by one point on each core.
        self._batched = usable_devices()[0].platform != "cpu" if batched is None else batched

    def __call__(self, point: Point) -> tuple[float, Point]:
        result = self._in_turn(point[None])[0]
        return float(result[self.size]), result[: self.size]

    def _results(self, points: Float[ndarray, "point parameter"]) -> Float[ndarray, "point result"]:
        if not self._batched:
            firsts = range(0, len(points), ROWS_PER_CALL)
            return np.concatenate([self._in_turn(points[i : i + ROWS_PER_CALL]) for i in firsts])
        shape = _POINTS_PER_TASK, self.size
        evaluate = at_many_points.bind(self._model, like=[np.zeros(shape)])
        return evaluate(np.resize(points, shape))[: len(points)]

    def _in_tasks(self, rows_of: Callable[[slice], ndarray], shape: tuple[int, int]) -> ndarray:
        """An array whose rows are made a few at a time, on all cores."""
        whole = np.empty(shape)

        def fill(first: int) -> None:
            rows = slice(first, first + _POINTS_PER_TASK)
            whole[rows] = rows_of(rows)

        in_threads(fill, range(0, len(whole), _POINTS_PER_TASK))
        return whole

    def gradients(
        self, points: Float[ndarray, "point parameter"]
    ) -> Float[ndarray, "point parameter"]:
        return self._in_tasks(
            lambda rows: self._results(points[rows])[:, : self.size], points.shape
        )

    def curvature(
        self, point: Point, *, central: bool = False, columns: Int[ndarray, "column"] | None = None
    ) -> Curvature:
        """The Hessian's columns, by default all of them, made symmetric."""
        chosen = np.arange(self.size) if columns is None else columns
        here = self._in_turn(point[None])[0]
        own = slice(self.size) if columns is None else columns

        def moved(entries: ndarray, step: float) -> ndarray:
            points = np.tile(point, (len(entries), 1))
            points[np.arange(len(entries)), entries] += step
            return self._results(points)

        def differences(entries: ndarray, step: float, both_ways: bool) -> ndarray:
            def rows_of(rows: slice) -> ndarray:
                before = moved(entries[rows], -step) if both_ways else here
                return (moved(entries[rows], step) - before) / (2 * step if both_ways else step)

            return self._in_tasks(rows_of, (len(entries), len(here)))

        step = _CENTRAL_STEP if central else _FORWARD_STEP
        change = differences(chosen, step, central)
        square = change[:, own]
        skew = self._in_tasks(lambda rows: square[rows] - square[:, rows].T, square.shape)
        for finer in (finer for finer in _FINER_STEPS if finer < step):
            if len(rough := _roughest(skew, _GRADIENT_ROUNDING / finer)):
                change[rough] = differences(chosen[rough], finer, both_ways=True)
                skew[rough] = change[rough][:, own] - change[:, chosen[rough]].T
                skew[:, rough] = -skew[rough].T
        hessian = change[:, : self.size]
        if columns is None:
            skew *= -0.5
            hessian = np.add(skew, hessian, out=skew)
        return Curvature(hessian, change[:, self.size + 1 :])


def _roughest(skew: Float[ndarray, "column column"], tolerance: float) -> Int[ndarray, "rough"]:
    """Of each two columns that disagree, the one that disagrees more with all the others."""
    worst = np.maximum(skew.max(axis=0, initial=0.0), skew.max(axis=1, initial=0.0))
    suspects = np.flatnonzero(worst > tolerance)
    among, worst = np.abs(skew[np.ix_(suspects, suspects)]), worst[suspects]
    return suspects[((among > tolerance) & (worst[:, None] >= worst[None, :])).any(axis=1)]
