"""Likelihood profiles of any scalar, split by data source and penalty."""

import numpy as np
import pandas as pd

from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.fit.lbfgs import TOLERANCE
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.search import optimise, with_entries
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.results.stock_tables import trajectories
from sbt_jax.conditioning.setup.scalar_ranges import check_mortality_order, coordinates
from sbt_jax.conditioning.setup.scalars import setting_key
from sbt_jax.errors import InputError, suggest

_REACH_IN_SDS = 3.0
_FIXED_REACH = 1.4  # a fixed scalar has no SD, so its profile spans this factor each way


def profile_values(base: Base, name: str, given: list[float], points: int) -> list[float]:
    """The user's values, which must all be possible, or else a span about the fit's own."""
    problem, scalars = base.problem, describe(base.problem, base.point).scalars
    if name not in scalars:
        raise InputError(
            f"Setting diagnose.profiles: unknown scalar '{name}'. {suggest(name, scalars)}"
        )
    for value in given:
        _check(base, name, value)
    if given:
        return sorted(given)
    steps = np.linspace(-1, 1, points)
    if name in problem.layout.free_names:
        i = problem.layout.free_names.index(name)
        sd = np.sqrt(np.abs(np.linalg.solve(base.hessian, np.eye(len(base.point))[i])[i]))
        moved = base.point[i] + steps * min(_REACH_IN_SDS * sd, 5.0)
        return [
            describe(problem, with_entries(base.point, np.array(i), x)).scalars[name] for x in moved
        ]
    values = []
    for value in dict.fromkeys(scalars[name] * _FIXED_REACH**steps):
        try:
            _check(base, name, value)
        except InputError:
            continue
        values.append(float(value))
    return values


def _check(base: Base, name: str, value: float) -> None:
    if impossible := base.problem.plan.problem(name, value):
        raise InputError(f"Setting diagnose.profiles.{name}: {impossible}.")
    check_mortality_order(base.problem.fixed | {name: value})
    if _is_held_in_place(base, name):
        _coordinate(base, name, value)


def _is_held_in_place(base: Base, name: str) -> bool:
    """Whether holding its entry of the vector holds its value, so that nothing need be compiled."""
    free = base.problem.layout.free
    own = next((scalar for scalar in free if scalar.name == name), None)
    return own is not None and not {own.above, own.below} & {scalar.name for scalar in free}


def _coordinate(base: Base, name: str, value: float) -> float:
    own = tuple(scalar for scalar in base.problem.layout.free if scalar.name == name)
    return coordinates(own, base.problem.fixed | {name: value}, "Setting diagnose.profiles")[0]


def profile_point(base: Base, name: str, value: float) -> dict[str, pd.DataFrame]:
    problem = base.problem
    if _is_held_in_place(base, name):
        i = problem.layout.free_names.index(name)
        others = np.delete(np.arange(len(base.point)), i)
        whitener = base.whitener([problem.names[j] for j in others])
        start = with_entries(base.point, np.array(i), np.array(_coordinate(base, name, value)))
        optimum = optimise(Objective(problem), start, whitener, free=others)
        description = describe(problem, optimum.point)
        converged = optimum.max_gradient < TOLERANCE
    else:
        if name not in problem.fixed:
            held = {"estimate": False, "start": value, "bounds": None, "prior": None}
            problem = base.variant({setting_key(name): held})
        problem = problem.with_fixed({name: value})
        solution = base.refit(problem, carried_over(base.problem, base.point, problem))
        description, converged = solution.description, not solution.faults
    terms = description.components | {"objective": sum(description.components.values())}
    table = pd.DataFrame({
        "scalar": name,
        "value": value,
        "converged": converged,
        "relative_tro": trajectories(description)["relative_tro"][-1],
        "term": list(terms),
        "negative_log": list(terms.values()),
    })  # fmt: skip
    return {"profiles": table}
