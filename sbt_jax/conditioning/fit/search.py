"""Finding the optimum: from generic starting values, or from a neighbouring fit."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.fit.lbfgs import TOLERANCE, Optimum, ValueAndGradient, Whitener, minimise
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalar_ranges import coordinates, starting_scalars
from sbt_jax.errors import log
from sbt_jax.model.biology import Reproduction, numbers_per_recruit
from sbt_jax.model.objective import Model, Vector

_UNWHITENED_STEPS = 400
_STEPS_PER_HESSIAN = 500
_BIOMASS_PER_CATCH = 25  # unfished biomass at the start, in units of the largest year's catch


def _per_recruit(model: Model, vector: Vector) -> tuple:
    scalars = model.layout.unpack(vector).scalars
    output = (
        model.output(scalars["psi"]) if isinstance(model.output, Reproduction) else model.output
    )
    return numbers_per_recruit(model.mortality(scalars)), output[0]


_unfished = Program(_per_recruit)


def generic_start(problem: Problem) -> Point:
    """Flat selectivity, and steady recruitment to a stock large enough to bear the catches."""
    point, layout = np.zeros(problem.layout.size), problem.layout
    point[: len(layout.free)] = coordinates(
        layout.free, starting_scalars(problem.plan, problem.fixed, 1.0)
    )
    alive, output = _unfished(problem.model, point)
    weight = problem.frame.weight[problem.settings.roles.spawning][0]
    largest_catch = np.sum(list(problem.inputs.catch.values()), axis=0).max()
    recruits = _BIOMASS_PER_CATCH * largest_catch / (alive @ weight)
    scalars = starting_scalars(problem.plan, problem.fixed, recruits * (alive @ output))
    point[: len(layout.free)] = coordinates(layout.free, scalars)
    point[layout.recruit_slice] = np.log(max(recruits, scalars["B0"] / (alive @ output)))
    return point


def jittered(point: Point, rng: np.random.Generator, sd: float = 0.3) -> Point:
    return point + sd * rng.standard_normal(len(point))


def carried_over(source: Problem, point: Point, target: Problem) -> Point:
    """The source's vector in the target's layout, with generic values where it has none."""
    if source.names == target.names and source.layout.free == target.layout.free:
        return point
    start, known = generic_start(target), dict(zip(source.names, point, strict=True))
    for scalar in set(target.layout.free) - set(source.layout.free):
        known.pop(scalar.name, None)  # another range, so another meaning
    return np.array(
        [known.get(name, value) for name, value in zip(target.names, start, strict=True)]
    )


def optimise(
    objective: Objective,
    start: Point,
    whitener: Whitener | None = None,
    budget: int = 5000,
    progress: Callable[[Optimum], None] | None = None,
    free: np.ndarray | None = None,
) -> Optimum:
    """L-BFGS in rounds, each but the first whitened by the Hessian where the last one ended.

    With `free`, only those entries move; `whitener` and the result's gradient are theirs alone.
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
        last, best = (
            best,
            minimise(function, best.point, Whitener(hessian(best.point)), steps, progress),
        )
        best = replace(best, evaluations=best.evaluations + last.evaluations)
        if best.value >= last.value and best.max_gradient >= last.max_gradient:
            break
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
            log.info(
                f"{label}: objective {here.value:,.4f}, largest gradient {here.max_gradient:.2g}"
            )

    return report
