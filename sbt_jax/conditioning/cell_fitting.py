"""Fitting one cell of a grid from its neighbours. This is what a worker runs."""

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbt_jax.conditioning.cells import Cells, Levels
from sbt_jax.conditioning.fitting import Solution, checked_start, evidence, solve
from sbt_jax.conditioning.gradient import Objective
from sbt_jax.conditioning.lbfgs import Whitener
from sbt_jax.conditioning.optimising import carried_over, generic_start, jittered
from sbt_jax.conditioning.parameter_file import as_parameters
from sbt_jax.conditioning.problem import Point, Problem
from sbt_jax.runs.files import plain

_whitening = threading.Lock()
_KEPT_WHITENERS = 8


@dataclass(frozen=True, eq=False)
class CellTask:
    cell: Levels
    optima: dict[Levels, Point]  # of its neighbours and its anchor, where they converged


@dataclass
class CellFitter:
    cells: Cells
    with_hessians: bool
    _whiteners: dict[Levels, Whitener] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_whiteners": {}}

    def fit(self, task: CellTask) -> dict[str, Any]:
        """The cell's record. If it fails, the generic start is tried, then a random one."""
        problem = self.cells.problem(task.cell)
        best = self._solve(problem, *self._warm_start(problem, task))
        attempts = 1
        while best.faults and attempts < 3:
            start = generic_start(problem)
            if attempts > 1:
                start = jittered(start, np.random.default_rng(task.cell))
            again, attempts = self._solve(problem, start, None), attempts + 1
            if not again.faults or not again.optimum.value >= best.optimum.value:
                best = again
        return plain({
            "fixed": self.cells.fixed(task.cell),
            "objective": best.optimum.value,
            "converged": not best.faults,
            "max_gradient": best.optimum.max_gradient,
            "faults": best.faults,
            "attempts": attempts,
            "gradient_evaluations": best.optimum.evaluations,
            "log_evidence": evidence(best),
            "components": best.description.components,
            "parameters": as_parameters(problem, best.optimum.point, best.description.scalars),
            "vector": best.optimum.point,  # exact, so that a continued run repeats itself
        })  # fmt: skip

    def _solve(self, problem: Problem, start: Point, whitener: Whitener | None) -> Solution:
        return solve(problem, start, whitener, with_hessian=self.with_hessians)

    def _warm_start(self, problem: Problem, task: CellTask) -> tuple[Point, Whitener | None]:
        if task.cell in task.optima:
            return task.optima[task.cell], None  # only its Hessian is wanted
        near = [cell for cell in self.cells.neighbours(task.cell) if cell in task.optima]
        if not near:
            # Beyond a failed cell, a start that cannot be computed is one more failure.
            is_first = task.cell == self.cells.centre
            return (checked_start if is_first else generic_start)(problem), None
        if len(near) == 3:
            start = task.optima[near[0]] + task.optima[near[1]] - task.optima[near[2]]
        else:
            start = carried_over(self.cells.problem(near[0]), task.optima[near[0]], problem)
        anchor = self.cells.anchor(task.cell)
        return start, self._whitener(anchor, task.optima[anchor]) if anchor in task.optima else None

    def _whitener(self, anchor: Levels, optimum: Point) -> Whitener:
        with _whitening:
            if anchor not in self._whiteners:
                if len(self._whiteners) >= _KEPT_WHITENERS:
                    del self._whiteners[next(iter(self._whiteners))]
                curvature = Objective(self.cells.problem(anchor)).curvature(optimum)
                self._whiteners[anchor] = Whitener(curvature.hessian)
            return self._whiteners[anchor]
