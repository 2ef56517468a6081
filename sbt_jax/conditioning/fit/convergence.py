"""Whether an optimum can be trusted, and in plain words why not."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.linalg import eigh, lapack

from sbt_jax.conditioning.fit.laplace import joint_precision, random_effects
from sbt_jax.conditioning.fit.lbfgs import TOLERANCE, Optimum, cholesky
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalar_ranges import interval

# On the log or logit scale. Wider than this, curvature is no more than the gradient's tolerance.
_UNDETERMINED_SD = 50.0
_SUSPICIOUS_SD = 10.0
_NEAR_BOUND = 1e-3


@dataclass(frozen=True)
class Uncertainty:
    precision: Float[ndarray, "parameter parameter"]
    slopes: Float[ndarray, "parameter watched"]
    root: Float[ndarray, "parameter parameter"] | None  # rootᵀ·root is the covariance
    # Random effects have a proper prior, which may be very wide in a curve's level.
    outer: Int[ndarray, "outer"]
    outer_precision: Float[ndarray, "outer outer"]

    @cached_property
    def sd(self) -> Point:
        if self.root is None:
            return np.full(len(self.precision), np.nan)
        return np.sqrt(np.einsum("ij,ij->j", self.root, self.root))

    @property
    def is_definite(self) -> bool:
        return bool(self.sd[self.outer].max(initial=self.sd.min()) < _UNDETERMINED_SD)


def uncertainty(
    problem: Problem, objective: Objective, point: Point, outer_hessian: ndarray | None = None
) -> Uncertainty:
    """The normal approximation at an optimum. A Laplace fit needs its marginal's Hessian."""
    random = random_effects(problem) if outer_hessian is not None else np.zeros(0, int)
    outer = np.setdiff1d(np.arange(len(point)), random)
    for central in (False, True):
        curvature = objective.curvature(point, central=central)
        precision = own = curvature.hessian
        if outer_hessian is not None:
            precision, own = joint_precision(precision, outer_hessian, random), outer_hessian
        factor = cholesky(precision)
        root = None if factor is None else lapack.dtrtri(factor, lower=True)[0]
        result = Uncertainty(precision, curvature.slopes, root, outer, own)
        if result.sd.max() < _SUSPICIOUS_SD:
            break  # otherwise the finer differences decide
    return result


def gradient_faults(names: list[str], optimum: Optimum) -> list[str]:
    if optimum.max_gradient < TOLERANCE:
        return []
    if optimum.max_gradient == np.inf:
        return ["The objective or its gradient is not finite. Try other starting values."]
    worst = np.argsort(-np.abs(optimum.gradient))[:3]
    listed = ", ".join(f"{names[i]} ({optimum.gradient[i]:.2g})" for i in worst)
    return [f"The largest gradient is {optimum.max_gradient:.2g}, over {TOLERANCE:g}: {listed}."]


def bound_faults(
    problem: Problem, scalars: Mapping[str, float], excused: Collection[str] = ()
) -> list[str]:
    faults = []
    for scalar in (scalar for scalar in problem.layout.free if scalar.name not in excused):
        value, (low, high) = float(scalars[scalar.name]), interval(scalar, dict(scalars))
        for side, bound in [("lower", low), ("upper", high)]:
            if np.isfinite(bound) and abs(value - bound) <= _NEAR_BOUND * min(
                high - low, abs(bound)
            ):
                faults.append(
                    f"{scalar.name} sits on its {side} bound, {bound:g}. Widen its bounds or "
                    "prior, or fix it."
                )
    return faults


def curvature_faults(problem: Problem, spread: Uncertainty) -> list[str]:
    if spread.is_definite:
        return []
    if not np.isfinite(spread.precision).all():
        return ["The Hessian is not finite."]
    names = [problem.names[i] for i in spread.outer]
    values, vectors = eigh(spread.outer_precision, subset_by_index=(0, min(4, len(names) - 1)))
    flat = (values < _UNDETERMINED_SD**-2) | (values == values[0])
    return [
        f"The Hessian is not positive definite: the data do not determine "
        f"{_combination(names, vector)} (curvature {value:.2g})."
        for value, vector in zip(values[flat], vectors.T[flat], strict=True)
    ]


def _combination(names: list[str], direction: Point) -> str:
    """The parameters that move most along a direction, with long runs of one kind counted."""
    size = np.abs(direction)
    leading = [i for i in np.argsort(-size) if size[i] >= 0.2 * size.max()]
    kinds = Counter(re.sub(r"\[.*", "", names[i]) for i in leading)
    parts = [names[i] for i in leading if kinds[re.sub(r"\[.*", "", names[i])] <= 3]
    parts += [f"{count} of {kind}" for kind, count in kinds.items() if count > 3]
    return parts[0] if len(leading) == 1 else f"a combination of {', '.join(parts)}"
