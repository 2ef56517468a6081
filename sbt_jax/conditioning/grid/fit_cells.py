"""Fitting a grid's cells, each from its neighbours."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.fit.lbfgs import Whitener
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.solution import Solution, checked_start, evidence, solve
from sbt_jax.conditioning.fit.starts import carried_over, generic_start, jittered
from sbt_jax.conditioning.grid.cells import Cells, Levels
from sbt_jax.conditioning.grid.weights import Record, described
from sbt_jax.conditioning.setup.parameter_file import as_parameters, at_parameters
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.outputs import plain
from sbt_jax.progress import say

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
        log_evidence, faults = evidence(problem, best), best.faults
        if log_evidence is None and not faults and self.cells.settings.grid.score == "evidence":
            faults = [
                "It has no evidence: beside the harvest cap, its Hessian is not positive definite."
            ]
        return plain({
            "fixed": self.cells.fixed(task.cell),
            "objective": best.optimum.value,
            "converged": not faults,
            "max_gradient": best.optimum.max_gradient,
            "faults": faults,
            "attempts": attempts,
            "gradient_evaluations": best.optimum.evaluations,
            "log_evidence": log_evidence,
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


def fit_cells(
    cells: Cells, workers: Workers, finished: dict[Levels, Record], earlier: dict[Levels, Record]
) -> Iterator[tuple[Levels, Record]]:
    """Each cell that is not `finished`, fitted outwards from the centre a ring at a time.

    `earlier` were fitted under other weights, and are fitted again only for a Hessian they lack.
    """
    options, records = cells.settings.grid, dict(finished)
    fitter = CellFitter(cells, with_hessians=options.hessians or options.score == "evidence")

    def task(cell: Levels) -> CellTask:
        if cell in earlier:
            _, optimum = at_parameters(cells.problem(cell), earlier[cell]["parameters"], "cell")
            return CellTask(cell, {cell: optimum})
        known = [c for c in [*cells.neighbours(cell), cells.anchor(cell)] if c != cell]
        return CellTask(
            cell, {c: np.array(records[c]["vector"]) for c in known if records[c]["converged"]}
        )

    for cell, done in earlier.items():
        lacks_hessian = fitter.with_hessians and done["converged"] and done["log_evidence"] is None
        if cell not in records and not lacks_hessian:
            records[cell] = done
            yield cell, done
    for ring in range(max(map(cells.distance, cells.all)) + 1):
        tasks = [task(c) for c in cells.all if cells.distance(c) == ring and c not in records]
        for fitted, record in workers.map(CellFitter.fit, fitter, tasks):
            records[fitted.cell] = record
            yield fitted.cell, record
            outcome = f"objective {record['objective']:,.3f}" if record["converged"] else "FAILED"
            say(f"Cell {len(records)} of {len(cells.all)}: {described(record['fixed'])}: {outcome}")
