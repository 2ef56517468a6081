"""L-BFGS, whitened by a Hessian.

It is written here because SciPy's line search stalls where the value is lost in rounding, SciPy's
direction takes three times as long, and a search in JAX would compile the model again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.linalg import blas, lapack

Vector: TypeAlias = Float[ndarray, "parameter"]
ValueAndGradient = Callable[[Vector], tuple[float, Vector]]

TOLERANCE = 1e-4  # the largest gradient of a converged fit
_MEMORY = 30
_LONGEST_MOVE = 3.0  # of any one parameter in a step; they are all logs or logits
_TRIALS = 25


@dataclass(frozen=True)
class Optimum:
    point: Vector
    value: float
    gradient: Vector
    evaluations: int

    @property
    def max_gradient(self) -> float:
        largest = float(np.abs(self.gradient).max(initial=0.0))
        return largest if isfinite(self.value + largest) else np.inf


def cholesky(matrix: Float[ndarray, "n n"]) -> Float[ndarray, "n n"] | None:
    """The lower factor, or None if the matrix is not positive definite."""
    if not np.isfinite(matrix).all():
        return None
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    return None if failed else factor


def ridged_cholesky(hessian: Float[ndarray, "n n"]) -> Float[ndarray, "n n"]:
    """The factor of the Hessian plus the smallest of a series of ridges that makes it definite."""
    hessian = np.nan_to_num(hessian, nan=0.0, posinf=0.0, neginf=0.0)
    scale = np.diag(1 + 1e-3 * np.abs(np.diagonal(hessian)))
    ridge = 1e-4
    while cholesky(hessian + ridge * scale) is None:
        ridge = max(10 * ridge, 0.1)
    # Twice what suffices, so that no direction is left with next to no curvature.
    return np.linalg.cholesky(hessian + 2 * ridge * scale)


class Whitener:
    """Coordinates in which a Hessian is the identity.

    It only steers the search, so it is held in 32 bits: reading it is most of a step's time.
    """

    def __init__(
        self, hessian: Float[ndarray, "n n"], factor: Float[ndarray, "n n"] | None = None
    ) -> None:
        factor = cholesky(hessian + 1e-4 * np.eye(len(hessian))) if factor is None else factor
        factor = ridged_cholesky(hessian) if factor is None else factor
        self._factor = np.asfortranarray(factor, dtype=np.float32)

    def gradient(self, gradient: Vector) -> Vector:
        return self._solve(gradient, transposed=False)

    def move(self, step: Vector) -> Vector:
        return self._solve(step, transposed=True)

    def _solve(self, vector: Vector, transposed: bool) -> Vector:
        size = np.abs(vector).max(initial=1e-300)
        solved = blas.strsv(self._factor, vector / size, lower=True, trans=transposed)
        return size * solved.astype(float)


class Memory:
    """The latest steps, and the changes of gradient over them. Each takes the oldest one's row."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.empty((2, _MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))  # of each step with its change and later ones
        self.count = 0

    def add(self, step: Vector, change: Vector) -> None:
        newest, self.count = self.count % _MEMORY, self.count + 1
        self._steps[newest], self._changes[newest] = step, change
        self._products[: self.count, newest] = self._steps[: self.count] @ change
        self._scale = step @ change / (change @ change)

    def direction(self, gradient: Vector) -> Vector:
        """The two loops of L-BFGS, as triangular systems (Byrd, Nocedal and Schnabel, 1994)."""
        steps, changes = self._steps[: self.count], self._changes[: self.count]
        by_age = np.arange(self.count - len(steps), self.count) % _MEMORY
        triangle, shares = self._products[by_age][:, by_age], np.empty(len(steps))
        shares[by_age] = blas.dtrsv(triangle, (steps @ gradient)[by_age])
        first = self._scale * (gradient - shares @ changes)
        left = triangle.diagonal() * shares[by_age] - (changes @ first)[by_age]
        shares[by_age] = blas.dtrsv(triangle, left, trans=True)
        return -first - shares @ steps


def minimise(
    function: ValueAndGradient,
    start: Vector,
    whitener: Whitener | None,
    budget: int,
    progress: Callable[[Optimum], None] | None = None,
    aim: float = TOLERANCE / 10,
) -> Optimum:
    """Descends until the gradient is under `aim`, or `budget` gradients are spent."""
    here = Optimum(start, *function(start), evaluations=1)
    if not aim < here.max_gradient < np.inf:
        return here
    whitened = whitener.gradient if whitener else np.asarray
    gradient, memory = whitened(here.gradient), Memory(len(start))
    while here.max_gradient > aim and here.evaluations < budget:
        if memory.count:
            step = memory.direction(gradient)
        else:  # a Newton step, or without a whitener a short one
            step = -gradient / (1.0 if whitener else max(1.0, float(np.linalg.norm(gradient))))
        length, here = _line_search(function, here, whitener.move(step) if whitener else step)
        if length == 0 and not memory.count:
            break
        before, gradient = gradient, whitened(here.gradient)
        if length == 0:
            memory = Memory(len(start))
        elif step @ (gradient - before) > 0:
            memory.add(length * step, gradient - before)
        if progress:
            progress(here)
    return here


def _line_search(function: ValueAndGradient, here: Optimum, move: Vector) -> tuple[float, Optimum]:
    """A step that meets Hager and Zhang's approximate Wolfe conditions; of length 0 if none does.

    Near the optimum a step changes the value by less than its rounding error, so there the slope
    decides.
    """
    slope, spent = float(here.gradient @ move), here.evaluations
    found = 0.0, here
    if slope < 0:
        longest = _LONGEST_MOVE / np.abs(move).max()
        low, high, length = 0.0, np.inf, min(1.0, longest)
        rounding = 1e-9 * (1 + abs(here.value))
        for _ in range(_TRIALS):
            spent += 1
            point = here.point + length * move
            trial = Optimum(point, *function(point), evaluations=spent)
            new_slope = float(trial.gradient @ move) if trial.max_gradient < np.inf else np.nan
            fell = trial.value <= here.value + 1e-4 * length * slope and np.isfinite(new_slope)
            if fell or (trial.value <= here.value + rounding and new_slope <= -0.8 * slope):
                found, low = (length, trial), length
                if new_slope >= 0.9 * slope or length == longest:
                    break
                length = min(4 * length, longest) if high == np.inf else (low + high) / 2
            else:
                # The least of a parabola through the slope here and the value there.
                rise = trial.value - here.value - length * slope
                share = -slope * length / (2 * rise) if rise > 0 else 0.1
                high, length = length, low + (length - low) * min(max(share, 0.1), 0.5)
    length, best = found
    return length, Optimum(best.point, best.value, best.gradient, spent)
