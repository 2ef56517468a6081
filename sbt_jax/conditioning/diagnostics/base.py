"""The fit that every diagnostic starts from."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from sbt_jax.conditioning.fit.laplace import random_effects
from sbt_jax.conditioning.fit.lbfgs import Whitener
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.solution import Solution, solve
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.grid.cells import Cells, Levels
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.data.tables import Tables
from sbt_jax.settings import Settings, load_settings


@dataclass
class Base:
    cells: Cells
    cell: Levels
    point: Point
    objective: float  # the marginal one, if the fit integrates random effects out
    _kept: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}  # a worker computes its own

    def _keep(self, name: str, make: Any) -> Any:
        if name not in self._kept:
            self._kept.setdefault(name, make())  # of two threads, the first to finish is kept
        return self._kept[name]

    @property
    def problem(self) -> Problem:
        return self._keep("problem", lambda: self.cells.problem(self.cell))

    @property
    def hessian(self) -> ndarray:
        return self._keep("hessian", lambda: Objective(self.problem).curvature(self.point).hessian)

    @property
    def is_marginal(self) -> bool:
        return bool(len(random_effects(self.problem)))

    def sd(self, entry: int) -> float:
        """Of one entry of the vector, by the curvature of the objective that was fitted."""
        if self.is_marginal:
            spread = self._keep("spread", lambda: solve(self.problem, self.point).spread)
            return float(np.nan_to_num(spread.sd[entry], nan=np.inf)) if spread else np.inf
        column = np.linalg.solve(self.hessian, np.eye(len(self.point))[entry])
        return float(np.sqrt(np.abs(column[entry])))

    def variant(self, changes: dict[str, Any], tables: Tables | None = None) -> Problem:
        """The same model under other settings or on other data."""
        problem = self.problem
        settings = load_settings(changes, base=problem.settings)
        return Problem.build(tables or problem.frame.tables, settings).with_fixed(problem.fixed)

    def whitener(self, names: list[str]) -> Whitener:
        """For a vector with these entries. Those that the base lacks are left unscaled."""
        place = {name: i for i, name in enumerate(self.problem.names)}
        own = [i for i, name in enumerate(names) if name in place]
        hessian, theirs = np.eye(len(names)), [place[names[i]] for i in own]
        hessian[np.ix_(own, own)] = self.hessian[np.ix_(theirs, theirs)]
        return Whitener(hessian)

    def refit(
        self, problem: Problem, start: Point, sources: Collection[str] | None = None
    ) -> Solution:
        fit = partial(solve, problem, start, with_hessian=False, any_dimple=True, sources=sources)
        if self.is_marginal:
            return fit()
        if problem.names != self.problem.names:
            return fit(self.whitener(problem.names), briefly=True)
        return fit(self._keep("whitener", lambda: self.whitener(problem.names)))


def base_of(
    fitted: Cells, cell: Levels, problem: Problem, point: Point, settings: Settings
) -> Base:
    cells = Cells(fitted.tables, settings, fitted.axes)
    start = carried_over(problem, point, cells.problem(cell))
    optimum = solve(cells.problem(cell), start, with_hessian=False).optimum
    return Base(cells, cell, optimum.point, optimum.value)
