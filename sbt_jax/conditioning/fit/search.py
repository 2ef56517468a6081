"""Finding the optimum: from generic starting values, or from a neighbouring fit."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.conditioning.fit.lbfgs import TOLERANCE, Optimum, ValueAndGradient, Whitener, minimise
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.setup.problem import Point
from sbt_jax.progress import say

_UNWHITENED_STEPS = 400
_STEPS_PER_HESSIAN = 500


def optimise(
    objective: Objective,
    start: Point,
    whitener: Whitener | None = None,
    budget: int = 5000,
    progress: Callable[[Optimum], None] | None = None,
    free: np.ndarray | None = None,
    relief: Callable[[Point], Point] = np.zeros_like,
) -> Optimum:
    """L-BFGS in rounds, each but the first whitened by the Hessian where the last one ended.

    With `free`, only those entries move; `whitener` and the result's gradient are theirs alone.
    The harvest cap makes a row of shallow optima, so the search is made again from the smooth
    side, as far off as `relief` says, and the better result is kept.
    """
    function = objective if free is None else restricted(objective, start, free)

    def whole(point: Point) -> Point:
        return point if free is None else with_entries(start, free, point)

    def hessian(point: Point) -> Float[ndarray, "free free"]:
        rows = objective.curvature(whole(point), columns=free).hessian
        return rows if free is None else (rows[:, free] + rows[:, free].T) / 2

    steps = _STEPS_PER_HESSIAN if whitener else _UNWHITENED_STEPS
    point = start if free is None else start[free]
    best = minimise(function, point, whitener, min(steps, budget), progress)
    while TOLERANCE / 2 < best.max_gradient < np.inf and best.evaluations < budget:
        steps = min(_STEPS_PER_HESSIAN, budget - best.evaluations)
        whitener = Whitener(hessian(best.point))
        last, best = best, minimise(function, best.point, whitener, steps, progress)
        best = replace(best, evaluations=best.evaluations + last.evaluations)
        if best.value >= last.value and best.max_gradient >= last.max_gradient:
            break
    if whitener and best.max_gradient < TOLERANCE and (shift := relief(best.point)).any():
        again = minimise(function, best.point + shift, whitener, _STEPS_PER_HESSIAN)
        is_better = again.max_gradient < TOLERANCE / 2 and again.value < best.value - 1e-6
        spent = best.evaluations + again.evaluations
        best = replace(again if is_better else best, evaluations=spent)
    return replace(best, point=whole(best.point))


def with_entries(point: Point, entries: np.ndarray, values: np.ndarray) -> Point:
    point = point.copy()
    point[entries] = values
    return point


def restricted(function: ValueAndGradient, point: Point, free: np.ndarray) -> ValueAndGradient:
    def of_free(values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(with_entries(point, free, values))
        return value, gradient[free]

    return of_free


def progress_reporter(label: str, every_seconds: float = 1.0) -> Callable[[Optimum], None]:
    last = -np.inf

    def report(here: Optimum) -> None:
        nonlocal last
        if time.monotonic() - last >= every_seconds:
            last = time.monotonic()
            say(f"{label}: objective {here.value:,.4f}, largest gradient {here.max_gradient:.2g}")

    return report
