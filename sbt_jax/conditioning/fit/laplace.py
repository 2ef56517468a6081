"""The Laplace approximation: some parameters integrated out, as TMB does with `random=`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.linalg import cho_solve, lapack

from sbt_jax.conditioning.fit.lbfgs import TOLERANCE, Whitener, cholesky, minimise
from sbt_jax.conditioning.fit.search import optimise, restricted, with_entries
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalars import random_groups

_THIRD_STEP = 0.02  # in conditional SDs: larger adds bias, and smaller adds rounding error
_TILT = 3e-3
_FREE_SHIFTS = 4  # after these it may only grow, or a search could go back and forth for ever
_POLISHED = 1e-9  # the largest gradient aimed at for a mode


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


@dataclass(frozen=True)
class Mode:
    """The random effects at their best for given outer values, and the curvature there."""

    point: Point
    value: float  # of the marginal
    factor: Float[ndarray, "random random"]  # Cholesky's, of the Hessian
    cross: Float[ndarray, "random outer"]  # the Hessian between the two kinds of entry
    response: Float[ndarray, "random outer"]  # of the mode to the outer values
    whitener: Whitener


class Marginal:
    """The negative log marginal likelihood, as a function of the entries that are not random.

    `objective` is an `Objective`, or anything with its three methods. The curvature is taken at
    the mode plus a shift, which `relief` gives: see `cap_relief`.
    """

    def __init__(
        self,
        objective: Any,
        random: Int[ndarray, "random"],
        relief: Callable[[Point], Point] = np.zeros_like,
    ) -> None:
        self.objective, self.random, self._relief = objective, random, relief
        self.outer = np.setdiff1d(np.arange(objective.size), random)
        self.shift, self._shifts = np.zeros(objective.size), 0

    def follow_the_cap(self, point: Point) -> bool:
        """Chooses the shift for `point`. If it has changed, so has the marginal's value."""
        shift = self._relief(point)
        if self._shifts >= _FREE_SHIFTS:
            shift = np.maximum(shift, self.shift)
        has_changed, self.shift = not np.array_equal(shift, self.shift), shift
        self._shifts += has_changed
        return has_changed

    def at(self, start: Point, whitener: Whitener | None = None) -> Mode | None:
        """At the outer values of `start`; None if there is no proper mode."""
        mode = optimise(self.objective, start, whitener, 1500, free=self.random)
        if not mode.max_gradient < TOLERANCE:
            return None
        rows = self.objective.curvature(
            mode.point + self.shift, central=True, columns=self.random
        ).hessian
        inner = (rows[:, self.random] + rows[:, self.random].T) / 2
        if (factor := cholesky(inner)) is None:
            return None
        cross, value = rows[:, self.outer], -log_evidence(mode.value, np.diagonal(factor))
        response = -cho_solve((factor, True), cross, check_finite=False)
        return Mode(mode.point, value, factor, cross, response, Whitener(inner, factor))

    def moved(self, near: Mode, step: Float[ndarray, "outer"]) -> Mode | None:
        start, follows = near.point.copy(), near.response @ step
        start[self.outer] += step
        start[self.random] += follows / max(1.0, np.abs(follows).max())
        # From the smooth side of the cap, the search always meets the same dimple first.
        start[self.random] += self.shift[self.random] * min(1.0, np.abs(step).max())
        return self.at(start, near.whitener)

    def gradient(self, mode: Mode) -> Float[ndarray, "outer"]:
        pull = self._determinant_gradient(mode)
        if not self.shift.any():
            return self._reduced(mode, self.objective(mode.point)[1] + pull)
        # The mode responds by its own curvature, which is not the shifted one. Tilting the
        # objective by the pull, and seeing what that does to the outer gradient, finds the effect.
        up, down = (self._tilted_gradient(mode, sign * _TILT * pull) for sign in (1, -1))
        return (up + down) / 2 + (up - down) / (2 * _TILT)

    def _determinant_gradient(self, mode: Mode) -> Point:
        """∇ ½ ln|H| = ½ Σ ∇(vᵀHv) over the columns v of a square root of H⁻¹, and each of those
        is a second difference of the gradient.
        """
        centre, steps = mode.point + self.shift, np.zeros((len(self.random), len(mode.point)))
        steps[:, self.random] = _THIRD_STEP * lapack.dtrtri(mode.factor, lower=True)[0]
        # The middle gradient counts once for each column, and so would its rounding error.
        nudges = 1e-7 * steps[np.linspace(0, len(steps) - 1, 16, dtype=int)]
        middle = self.objective.gradients(centre + np.vstack([nudges, -nudges])).mean(axis=0)
        bends = sum(
            (self.objective.gradients(centre + sign * steps) - middle).sum(axis=0)
            for sign in (1, -1)
        )
        return bends / (2 * _THIRD_STEP**2)

    def _reduced(self, mode: Mode, gradient: Point) -> Float[ndarray, "outer"]:
        return gradient[self.outer] + gradient[self.random] @ mode.response

    def _tilted_gradient(self, mode: Mode, tilt: Point) -> Float[ndarray, "outer"]:
        def tilted(point: Point) -> tuple[float, Point]:
            value, gradient = self.objective(point)
            return value + tilt @ (point - mode.point), gradient + tilt

        inner = restricted(tilted, mode.point, self.random)
        best = minimise(inner, mode.point[self.random], mode.whitener, 150, aim=_POLISHED)
        return self._reduced(mode, tilted(with_entries(mode.point, self.random, best.point))[1])


def _through_random(joint: ndarray, outer: ndarray, random: ndarray) -> ndarray:
    cross = joint[np.ix_(random, outer)]
    return cross.T @ np.linalg.solve(joint[np.ix_(random, random)], cross)


def joint_precision(joint: ndarray, outer_hessian: ndarray, random: ndarray) -> ndarray:
    """The precision of the whole vector in which the outer entries have the marginal's own."""
    outer, precision = np.setdiff1d(np.arange(len(joint)), random), joint.copy()
    precision[np.ix_(outer, outer)] = outer_hessian + _through_random(joint, outer, random)
    return precision
