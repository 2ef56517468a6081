"""Minimising the marginal likelihood, each value of which costs a Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from sbt_jax.conditioning.fit.laplace import Marginal, Mode
from sbt_jax.conditioning.fit.lbfgs import TOLERANCE, Optimum
from sbt_jax.conditioning.fit.search import progress_reporter
from sbt_jax.conditioning.setup.problem import Point
from sbt_jax.progress import say

Outer: TypeAlias = Float[ndarray, "outer"]
Curvature: TypeAlias = Float[ndarray, "outer outer"]
Information: TypeAlias = Callable[[Mode], tuple[Int[ndarray, "variance"], ndarray]] | None

_MOST_STEPS = 60
_LONGEST_MOVE = 1.0  # of any log or logit
_FAR, _ROUGH, _NEAR = 2.0, 0.5, 0.05  # from the optimum, in SDs
_HESSIAN_STEP = 0.01  # in SDs
_SAME_CURVATURE = 0.1  # in logs or logits, for where the data say so little that an SD is long
_VALUE_NOISE = 1e-4
_LARGEST_ERROR = 0.02  # of the gradient, per SD: about how far it could move an estimate
_PATIENCE = 6  # steps in which neither the value nor the gradient has fallen


@dataclass(frozen=True)
class LaplaceFit:
    optimum: Optimum  # the whole vector; the marginal's value and gradient
    outer_hessian: Curvature | None = None
    gradient_error: float | None = None  # against differences of the value, per SD
    faults: tuple[str, ...] = ()
    held: tuple[int, ...] = ()  # the entries that would go past their edges


def fit_marginal(
    marginal: Marginal,
    start: Point,
    information: Information = None,
    *,
    with_hessian: bool = True,
    roughly: bool = False,
    edges: Float[ndarray, "2 parameter"] | None = None,
) -> LaplaceFit:
    """Newton's method, on a guess at the curvature while far from the optimum, then with secant
    corrections, and last on the true Hessian. `information` gives the variances' part of the guess.

    No entry is moved past its lower or upper `edges`.
    """
    marginal.follow_the_cap(start)
    if (mode := marginal.at(start)) is None:
        nowhere = Optimum(start, np.inf, np.full(len(marginal.outer), np.nan), 1)
        return LaplaceFit(
            nowhere, faults=("At the start, the random effects have no proper mode.",)
        )
    limits = np.outer([-np.inf, np.inf], np.ones(len(start))) if edges is None else edges
    guess = _guess(marginal, mode, information)
    search = _Search(marginal, limits[:, marginal.outer], mode, marginal.gradient(mode), guess)
    reason, faults = search.run(information, with_hessian, _ROUGH if roughly else 0.0), []
    if roughly:
        return LaplaceFit(search.here, search.curvature)
    if with_hessian and not search.is_measured_nearby(_SAME_CURVATURE):
        search.measure()
    if not search.here.max_gradient < TOLERANCE:
        faults.append(f"The search for the marginal likelihood's optimum was stopped, as {reason}.")
    if search.error is not None and not search.error < _LARGEST_ERROR:
        faults.append(
            "The marginal likelihood is not smooth here: its gradient differs from differences of "
            f"its value by {search.error:.2g} per standard error. Fix the variances, or sample "
            "them."
        )
    hessian, held = search.hessian if with_hessian else None, marginal.outer[search.held]
    return LaplaceFit(search.here, hessian, search.error, tuple(faults), tuple(held))


@dataclass
class _Search:
    marginal: Marginal
    limits: Float[ndarray, "2 outer"]
    mode: Mode
    gradient: Outer
    curvature: Curvature  # that steps are taken by
    steps: int = 1
    hessian: Curvature | None = None
    measured_at: Mode | None = None
    error: float | None = None

    @property
    def held(self) -> Bool[ndarray, "outer"]:
        position = self.mode.point[self.marginal.outer]
        low, high = self.limits
        return np.where(self.gradient > 0, position < low + 1e-9, position > high - 1e-9)

    @property
    def here(self) -> Optimum:
        gradient = np.where(self.held, 0.0, self.gradient)
        return Optimum(self.mode.point, self.mode.value, gradient, self.steps)

    def _newton(self, damping: float = 0.0) -> Outer:
        step, free = np.zeros(len(self.gradient)), ~self.held
        curvature = self.curvature[np.ix_(free, free)] + damping * np.eye(free.sum())
        step[free] = -np.linalg.solve(curvature, self.gradient[free])
        return step

    def is_measured_nearby(self, longest: float = np.inf) -> bool:
        if self.measured_at is None:
            return False
        since = (self.mode.point - self.measured_at.point)[self.marginal.outer]
        return since @ self.curvature @ since < (4 * _NEAR) ** 2 and np.abs(since).max() < longest

    def measure(self) -> None:
        say(f"Laplace: taking the Hessian of {len(self.gradient)} scalars.")
        self.hessian, self.error = self._differenced()
        self.measured_at = self.mode
        if np.isfinite(self.hessian).all():
            self.curvature = _made_positive(self.hessian, 1e-4)

    def run(self, information: Information, wants_hessian: bool, enough: float) -> str:
        """Steps to the optimum, or to within `enough` SDs of it, or else returns why it stopped."""
        report, best, stalled = progress_reporter("Laplace"), (np.inf, np.inf), 0
        while (here := self.here).max_gradient > TOLERANCE / 2:
            report(here)
            has_gained = here.value < best[0] - _VALUE_NOISE or here.max_gradient < 0.7 * best[1]
            best = min(best[0], here.value), min(best[1], here.max_gradient)
            if (stalled := 0 if has_gained else stalled + 1) >= _PATIENCE:
                return f"{_PATIENCE} steps brought no gain"
            if self.steps > _MOST_STEPS:
                return f"it has taken {_MOST_STEPS} steps"
            distance = np.sqrt(-self.gradient @ self._newton())
            if distance < enough:
                break
            if wants_hessian and distance < _NEAR and not self.is_measured_nearby():
                self.measure()  # the standard errors need it anyway
            if not self._step():
                if self.measured_at is not self.mode:
                    self.measure()
                if not self._step():
                    return "no step lowers it"
            if distance > _FAR:
                self.curvature = _guess(self.marginal, self.mode, information)
            if self.marginal.follow_the_cap(self.mode.point):
                self.mode = self.marginal.at(self.mode.point, self.mode.whitener) or self.mode
                self.gradient, best = self.marginal.gradient(self.mode), (np.inf, np.inf)
        return ""

    def _step(self) -> bool:
        position, longest, damping = self.mode.point[self.marginal.outer], _LONGEST_MOVE, 0.0
        for _ in range(3):
            # Damping shortens the moves that the data say least about, and spares the others.
            while np.abs(step := self._newton(damping)).max() > longest:
                damping = max(1.5 * damping, 0.01)
            step = np.clip(position + step, *self.limits) - position
            trial, longest = self.marginal.moved(self.mode, step), np.abs(step).max() / 4
            if trial is not None and trial.value < self.mode.value + _VALUE_NOISE:
                gradient = self.marginal.gradient(trial)
                self.curvature = _secant(self.curvature, step, gradient - self.gradient)
                self.mode, self.gradient, self.steps = trial, gradient, self.steps + 1
                return True
        return False

    def _differenced(self) -> tuple[Curvature, float]:
        """The Hessian from the gradient. The values met on the way show the gradient's error."""
        rows, errors = np.eye(len(self.gradient)), np.zeros(len(self.gradient))
        steps = np.minimum(_HESSIAN_STEP / np.sqrt(np.diagonal(self.curvature)), _HESSIAN_STEP)
        for i in np.flatnonzero(~self.held):
            moved = self.marginal.moved(self.mode, steps * (np.arange(len(steps)) == i))
            if moved is None:
                return rows * np.nan, np.inf
            there = self.marginal.gradient(moved)
            rows[i] = np.where(self.held, 0.0, there - self.gradient) / steps[i]
            rise = steps[i] * (there[i] + self.gradient[i]) / 2
            errors[i] = abs(moved.value - self.mode.value - rise) / _HESSIAN_STEP
        return (rows + rows.T) / 2, float(errors.max())


def _secant(curvature: Curvature, step: Outer, change: Outer) -> Curvature:
    """The update of Broyden, Fletcher, Goldfarb and Shanno."""
    expected = curvature @ step
    if not change @ step > 0.05 * expected @ step:
        return curvature
    return (
        curvature
        + np.outer(change, change) / (change @ step)
        - np.outer(expected, expected) / (expected @ step)
    )


def _guess(marginal: Marginal, mode: Mode, information: Information) -> Curvature:
    """The joint objective's curvature with the random effects following, but for the variances."""
    centre = mode.point + marginal.shift
    own = marginal.objective.curvature(centre, columns=marginal.outer).hessian[:, marginal.outer]
    guess = (own + own.T) / 2 + mode.cross.T @ mode.response
    if information is not None:
        variances, block = information(mode)
        guess[variances], guess[:, variances] = 0.0, 0.0
        guess[np.ix_(variances, variances)] = block
    return _made_positive(guess, 0.2)


def _made_positive(matrix: Curvature, least: float) -> Curvature:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T
