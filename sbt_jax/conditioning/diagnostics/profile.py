"""Likelihood profiles of any scalar, split by data source and penalty."""

import numpy as np
import pandas as pd

from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.diagnostics.held_scalar import held_problem, held_start
from sbt_jax.conditioning.fit.lbfgs import TOLERANCE
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.search import optimise, with_entries
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.results.stock_tables import trajectories
from sbt_jax.conditioning.setup.scalar_ranges import check_mortality_order, coordinates
from sbt_jax.conditioning.setup.scalars import field_of, random_groups
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.free_scalar import FreeScalar

_REACH_IN_SDS = 3.0
_BETTER_OPTIMUM = 0.01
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
        moved = base.point[i] + steps * min(_REACH_IN_SDS * base.sd(i), 5.0)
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
    if (own := _estimated(base, name)) is None:
        return
    if not _moves_with_others(base, own):
        _coordinate(base, name, value)
    elif not own.lower < value < own.upper:
        raise InputError(
            f"Setting diagnose.profiles: {name} is {value:g}, but as an estimated scalar it must "
            f"lie between {own.lower:g} and {own.upper:g}."
        )


def _estimated(base: Base, name: str) -> FreeScalar | None:
    return next((scalar for scalar in base.problem.layout.free if scalar.name == name), None)


def _moves_with_others(base: Base, own: FreeScalar) -> bool:
    """Whether its value could change although its entry of the vector is held."""
    return bool({own.above, own.below, *own.stationary_with} & {*base.problem.layout.free_names})


def _coordinate(base: Base, name: str, value: float) -> float:
    own = tuple(scalar for scalar in base.problem.layout.free if scalar.name == name)
    return coordinates(own, base.problem.fixed | {name: value}, "Setting diagnose.profiles")[0]


def profile_point(base: Base, name: str, value: float) -> dict[str, pd.DataFrame]:
    problem, own = base.problem, _estimated(base, name)
    if own is not None and not (base.is_marginal or _moves_with_others(base, own)):
        # Holding its entry of the vector needs nothing to be compiled.
        i = problem.layout.free_names.index(name)
        others = np.delete(np.arange(len(base.point)), i)
        whitener = base.whitener([problem.names[j] for j in others])
        start = with_entries(base.point, np.array(i), np.array(_coordinate(base, name, value)))
        optimum = optimise(Objective(problem), start, whitener, free=others)
        description = describe(problem, optimum.point)
        converged = optimum.max_gradient < TOLERANCE
    else:
        if own is None:
            problem, start = problem.with_fixed({name: value}), base.point
        else:
            problem = held_problem(base, own, value)
            start = held_start(base, own, problem)
        solution = base.refit(problem, start)
        optimum, description, converged = (
            solution.optimum,
            solution.description,
            not solution.faults,
        )
    terms = description.components
    if base.is_marginal:
        terms["laplace"] = optimum.value - sum(terms.values())  # what integrating them out adds
    terms["objective"] = sum(terms.values())
    table = pd.DataFrame({
        "scalar": name,
        "value": value,
        "converged": converged,
        "relative_tro": trajectories(description)["relative_tro"][-1],
        "term": list(terms),
        "negative_log": list(terms.values()),
    })  # fmt: skip
    return {"profiles": table}


def profile_warnings(base: Base, profiles: pd.DataFrame) -> list[str]:
    warnings, totals = [], profiles.query("term == 'objective' and converged")
    for name, least in totals.groupby("scalar")["negative_log"].min().items():
        group = field_of(str(name))
        if _estimated(base, str(name)) and least < base.objective - _BETTER_OPTIMUM:
            warnings.append(
                f"The fit is not the best optimum: the profile of {name} beat it by "
                f"{base.objective - least:.3g}."
            )
        elif group and group not in random_groups(base.problem.plan, base.problem.settings):
            warnings.append(
                f"The profile of {name} is of the joint objective, which favours small variances "
                f'whatever the data say. To judge it, estimate it, or fit with "{group}" in '
                "fit.random."
            )
    return warnings
