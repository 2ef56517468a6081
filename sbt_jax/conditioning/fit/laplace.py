"""The Laplace approximation: some parameters integrated out, as TMB does with `random=`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.linalg import cho_solve, solve_triangular

from sbt_jax.conditioning.fit.lbfgs import TOLERANCE, Optimum, Whitener, cholesky, minimise
from sbt_jax.conditioning.fit.search import optimise, progress_reporter, with_entries
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalars import random_groups

_THIRD_STEP = 0.01  # in conditional SDs
_OUTER_STEP = 1e-3
_OUTER_BUDGET = 60


def random_effects(problem: Problem) -> Int[ndarray, "random"]:
    layout, groups = problem.layout, random_groups(problem.plan, problem.settings)
    entries = np.arange(layout.size)
    parts = {
        "recruits": entries[layout.recruit_slice],
        "selectivity": entries[layout.field_slice.start :],
    }
    return np.concatenate([entries[:0], *(part for name, part in parts.items() if name in groups)])


def log_evidence(value: float, diagonal: Float[ndarray, "n"]) -> float:
    """ln ∫ exp(−objective), from its least value and its Hessian's Cholesky diagonal."""
    return float(-value - np.log(diagonal).sum() + len(diagonal) / 2 * np.log(2 * np.pi))


class Marginal:
    """The negative log marginal likelihood, as a function of the entries that are not random.

    `objective` is an `Objective`, or anything with its three methods.
    """

    def __init__(self, objective: Any, start: Point, random: Int[ndarray, "random"]) -> None:
        self.objective, self.random = objective, random
        self.outer = np.setdiff1d(np.arange(len(start)), random)
        self.point = start  # with the random effects at their mode for the last outer values
        self._whitener: Whitener | None = None
        self._response = np.zeros((len(random), len(self.outer)))  # of that mode to those values

    def mode(self, outer: Float[ndarray, "outer"]) -> Optimum:
        start = with_entries(self.point, self.outer, outer)
        shift = self._response @ (outer - self.point[self.outer])
        start[self.random] += shift / max(1.0, np.abs(shift).max())
        return optimise(self.objective, start, self._whitener, 1500, free=self.random)

    def __call__(self, outer: Float[ndarray, "outer"]) -> tuple[float, Float[ndarray, "outer"]]:
        mode = self.mode(outer)
        factor = None
        if mode.max_gradient < TOLERANCE:
            rows = self.objective.curvature(mode.point, central=True, columns=self.random).hessian
            inner = (rows[:, self.random] + rows[:, self.random].T) / 2
            factor = cholesky(inner)
        if factor is None:
            return np.inf, np.full(len(outer), np.nan)
        self.point, self._whitener = mode.point, Whitener(inner)
        self._response = -cho_solve((factor, True), rows[:, self.outer])

        # ∇ ½ ln|H| = ½ Σ ∇(vᵀHv) over the columns v of a square root of H⁻¹, and each of those
        # is a second difference of the gradient.
        steps = np.zeros((len(self.random), len(mode.point)))
        steps[:, self.random] = _THIRD_STEP * solve_triangular(
            factor, np.eye(len(factor)), lower=True
        )
        gradient = self.objective(mode.point)[1]
        bends = sum(
            (self.objective.gradients(mode.point + sign * steps) - gradient).sum(axis=0)
            for sign in (1, -1)
        )
        total = gradient + bends / (2 * _THIRD_STEP**2)
        slope = total[self.outer] + total[self.random] @ self._response
        return -log_evidence(mode.value, np.diagonal(factor)), slope

    def hessian(self, at: Optimum) -> Float[ndarray, "outer outer"]:
        steps = _OUTER_STEP * np.eye(len(at.point))
        rows = np.array([self(at.point + step)[1] - at.gradient for step in steps]) / _OUTER_STEP
        return (rows + rows.T) / 2


@dataclass(frozen=True)
class LaplaceFit:
    optimum: Optimum  # the whole vector; the marginal's value and gradient
    outer_hessian: Float[ndarray, "outer outer"] | None


def fit_marginal(
    objective: Any, start: Point, random: Int[ndarray, "random"], *, with_hessian: bool = True
) -> LaplaceFit:
    marginal, report = Marginal(objective, start, random), progress_reporter("Laplace")
    point = marginal.mode(start[marginal.outer]).point
    marginal.point = point
    joint = objective.curvature(point).hessian
    whitener = Whitener(_first_guess(joint, marginal.outer, random))
    best = minimise(marginal, point[marginal.outer], whitener, _OUTER_BUDGET, report)
    for _ in range(3):
        if not TOLERANCE <= best.max_gradient < np.inf:
            break
        best = minimise(marginal, best.point, Whitener(marginal.hessian(best)), 20, report)
    whole = Optimum(marginal.mode(best.point).point, best.value, best.gradient, best.evaluations)
    has_hessian = with_hessian and best.max_gradient < np.inf
    return LaplaceFit(whole, marginal.hessian(best) if has_hessian else None)


def _through_random(joint: ndarray, outer: ndarray, random: ndarray) -> ndarray:
    cross = joint[np.ix_(random, outer)]
    return cross.T @ np.linalg.solve(joint[np.ix_(random, random)], cross)


def _first_guess(joint: ndarray, outer: ndarray, random: ndarray) -> ndarray:
    """The profiled curvature, made positive: the determinant's share is still unknown."""
    values, vectors = np.linalg.eigh(
        joint[np.ix_(outer, outer)] - _through_random(joint, outer, random)
    )
    return (vectors * np.maximum(np.abs(values), 1.0)) @ vectors.T


def joint_precision(joint: ndarray, outer_hessian: ndarray, random: ndarray) -> ndarray:
    """The precision of the whole vector in which the outer entries have the marginal's own."""
    outer, precision = np.setdiff1d(np.arange(len(joint)), random), joint.copy()
    precision[np.ix_(outer, outer)] = outer_hessian + _through_random(joint, outer, random)
    return precision
