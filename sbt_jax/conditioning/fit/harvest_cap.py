"""Stepping off the harvest cap, where the objective's curvature means nothing.

A direct fleet can take nearly all of a cohort. The optimum then settles in a dimple where the cap
starts to bind. On the real data that dimple is 0.0002 wide in log recruits, and its curvature is
300 times that of the slope beside it, which holds nearly all the probability.
"""

import numpy as np

from sbt_jax.conditioning.results.description import describer
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.model.season import CAP_KNEE

_MARGIN = 0.025  # in log recruits; differences of the gradient reach about a quarter as far
_RELIEFS = (0.05, 0.1, 0.2, 0.4)
_SMALL_RELIEFS = tuple(0.001 * 2**doublings for doublings in range(10))


def cap_relief(problem: Problem, point: Point) -> Point:
    """What to add to `point` so that no cohort is at the cap or near it. Usually it is all 0."""
    return _relief(problem, point, _MARGIN, _RELIEFS)


def least_cap_relief(problem: Problem, point: Point) -> Point:
    """Only just off the cap. A search from further off may stride over the first dimple."""
    return _relief(problem, point, 0.0, _SMALL_RELIEFS)


def _relief(problem: Problem, point: Point, margin: float, reliefs: tuple[float, ...]) -> Point:
    describe_at, recruits = describer(problem), problem.layout.recruit_slice

    def cohorts_near_the_cap(shift: Point) -> np.ndarray:
        lowered = point + shift
        lowered[recruits] -= margin
        rates = np.maximum(*(season.rate for season in describe_at(lowered).stock.seasons))
        year, age = np.nonzero(rates > CAP_KNEE)
        return (year - age)[year > age] - 1

    shift = np.zeros(len(point))
    for relief in reliefs:
        if not len(near := cohorts_near_the_cap(shift)):
            break
        shift[recruits][near] = relief
    return shift
