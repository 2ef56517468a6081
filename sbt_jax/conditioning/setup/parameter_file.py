"""Parameter files: JSON in natural units, to and from the optimiser's vector."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalar_ranges import check_mortality_order, coordinates, interval
from sbt_jax.conditioning.setup.scalars import DEFAULTS
from sbt_jax.errors import InputError
from sbt_jax.outputs import plain


def read_parameters(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path}: cannot be read as JSON: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path}: a parameter file is one JSON object of names and values.")
    return values


def as_parameters(problem: Problem, point: Point, scalars: Mapping[str, Any]) -> dict[str, Any]:
    """The contents of a parameter file. Fixed selectivity hyperparameters stay in the settings."""
    layout = problem.layout
    values: dict[str, Any] = {
        name: float(scalars[name])
        for name in problem.plan.values
        if name in layout.free_names or not name.startswith("selectivity.")
    }
    values["recruits"] = np.exp(point[layout.recruit_slice])
    fields, means = point[layout.field_slice], point[layout.field_slice.stop :]
    return plain(values | problem.unsettled.selectivity.by_curve(fields, means))


def flat_scalars(values: Mapping[str, Any]) -> dict[str, Any]:
    """The file's entries, with a table of θ by fleet spread into one name for each."""
    flat = dict(values)
    if isinstance(flat.get("composition_theta"), Mapping):
        flat |= {f"composition_theta.{k}": v for k, v in flat.pop("composition_theta").items()}
    return flat


def at_parameters(
    problem: Problem, values: Mapping[str, Any], source: str
) -> tuple[Problem, Point]:
    """The problem with the file's fixed scalars in place of its own, and the file's vector."""
    values, problems = flat_scalars(values), []

    def numbers(label: str, given: Any, shape: tuple[int, ...], meaning: str) -> np.ndarray:
        try:
            array = np.asarray(given)
        except ValueError:
            array = np.asarray(None)
        if given is None:
            problems.append(f"{source}: {label} is missing.")
        elif array.dtype.kind not in "if" or not np.isfinite(array).all():
            problems.append(f"{source}: {label} must hold finite numbers only.")
        elif array.shape != shape:
            found = " × ".join(map(str, array.shape)) or "one number"
            problems.append(f"{source}: {label} must be {meaning}, but is {found}.")
        else:
            return array.astype(float).ravel()
        return np.ones(shape).ravel()

    def of_curve(table: str, name: str) -> Any:
        return values[table].get(name) if isinstance(values.get(table), Mapping) else None

    scalars = {}
    for name in problem.plan.values:
        family = name.partition(".")[0]
        given = values.get(name, values.get(family) if family in DEFAULTS else None)
        if given is not None or name in problem.layout.free_names:
            scalars[name] = float(numbers(name, given, (), "one number")[0])
            impossible = problem.plan.problem(name, scalars[name])
            if impossible and given is not None:
                problems.append(f"{source}: {name}: {impossible}.")
    years = problem.frame.years + 1
    meaning = f"{len(years)} values, for {years[0]} to {years[-1]}"
    recruits = numbers("recruits", values.get("recruits"), years.shape, meaning)
    if (recruits <= 0).any():
        problems.append(f"{source}: recruits of {years[recruits <= 0][0]} must be above 0.")
    shapes = problem.unsettled.selectivity.shapes
    arrays = [
        numbers(f"selectivity.{s.name}", of_curve("selectivity", s.name), (s.blocks, s.ages),
                f"{s.blocks} blocks × {s.ages} ages")
        for s in shapes
    ] + [
        numbers(f"selectivity_mean.{s.name}", of_curve("selectivity_mean", s.name), (s.ages,),
                f"{s.ages} ages")
        for s in shapes if s.has_mean
    ]  # fmt: skip
    if problems:
        raise InputError(problems)
    problem = problem.with_fixed(scalars)
    check_mortality_order(problem.fixed)
    ends = {
        s.name: interval(s, problem.fixed | scalars)
        for s in problem.layout.free
        if s.stationary_with
    }
    if not all(low < scalars[name] < high for name, (low, high) in ends.items()):
        problem = problem.without_stationarity()
    free = coordinates(problem.layout.free, problem.fixed | scalars, source)
    return problem, np.concatenate([free, np.log(recruits), *arrays])
