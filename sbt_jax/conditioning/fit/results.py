"""A fit's estimates, with standard errors by the delta method."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import ndtr

from sbt_jax import intervals
from sbt_jax.conditioning.fit.laplace import random_effects
from sbt_jax.conditioning.fit.solution import Solution
from sbt_jax.conditioning.results.description import Description, reference_points
from sbt_jax.conditioning.results.stock_tables import (
    DEPLETION_LIMIT,
    status_series,
    status_summary,
    stock_outputs,
    trajectory_table,
    years_and_next,
)
from sbt_jax.conditioning.setup.parameter_file import as_parameters
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.errors import warn
from sbt_jax.outputs import Outputs

_DELTA_STEP = 0.02  # in SDs, for the slopes of the reference points


def fit_outputs(problem: Problem, solution: Solution, input_warnings: list[str]) -> Outputs:
    optimum, description = solution.optimum, solution.description
    free, stock, layout = problem.layout.free_names, description.stock, problem.layout
    sd, effects = _effects(problem, solution)
    on_scalars, on_tro, on_adults, on_state = np.split(
        effects, len(free) + len(stock.tro) * np.arange(3), axis=1
    )
    on_log_tro, on_log_adults = on_tro / stock.tro, on_adults / description.adult_biomass
    log_se = {
        "tro": np.linalg.norm(on_log_tro, axis=0),
        "relative_tro": np.linalg.norm(on_log_tro - on_log_tro[:, :1], axis=0),
        "relative_adult_biomass": np.linalg.norm(on_log_adults - on_log_adults[:, :1], axis=0),
        "recruits": np.append(_log_se_of_r0(solution, on_state), sd[layout.recruit_slice]),
    }
    series, level = status_series(description), problem.settings.interval_level
    to_the_limit = np.log(DEPLETION_LIMIT / series["relative_tro"][-1]) / log_se["relative_tro"][-1]
    ranges = {name: intervals.lognormal(series[name], log_se[name], level) for name in series}
    years, estimates = years_and_next(problem), {name: description.scalars[name] for name in free}
    errors = dict(zip(free, np.linalg.norm(on_scalars, axis=0), strict=True))

    values = np.concatenate([list(estimates.values()), optimum.point[len(free) :]])
    se = np.concatenate([list(errors.values()), sd[len(free) :]])
    names = [f"log_{name}" if name.startswith("recruits[") else name for name in problem.names]
    trajectory = trajectory_table(years, ranges)
    trajectory["se"] = np.concatenate([series[name] * log_se[name] for name in series])
    outputs = stock_outputs(problem, description)
    outputs.tables |= {
        "parameters": pd.DataFrame({"name": names, "estimate": values, "se": se}),
        "trajectory": trajectory,
    }
    outputs.files["parameters.json"] = as_parameters(problem, optimum.point, description.scalars)
    described = outputs.summary
    warn(described["warnings"])
    summary = {
        "converged": not solution.faults,
        "objective": optimum.value,
        "max_gradient": optimum.max_gradient,
        "hessian_positive_definite": bool(solution.spread and solution.spread.is_definite),
        "gradient_evaluations": optimum.evaluations,
        "parameter_count": layout.size,
        "components": description.components,
        "estimates": estimates,
        "standard_errors": errors,
        "fixed": problem.fixed,
        "reference_points": _reference_intervals(problem, description, on_state),
        **described,
        "warnings": solution.warnings + described["warnings"] + input_warnings,
        **status_summary(years, ranges, ndtr(to_the_limit), level),
    }
    if solution.laplace is not None:
        summary["laplace"] = {
            "random_effects": len(random_effects(problem)),
            "log_marginal_likelihood": -optimum.value,
            "joint_objective": sum(description.components.values()),
            "gradient_error": solution.laplace.gradient_error,
            "held_at_edge": solution.held,
            "outer_hessian": solution.outer_hessian,
        }
    return replace(outputs, summary=summary)


def _effects(problem: Problem, solution: Solution) -> tuple[ndarray, ndarray]:
    """Each entry's SD, and what one SD of each independent direction does to the watched values.

    Both are NaN, written as missing, where there is no covariance to trust.
    """
    spread = solution.spread
    if spread is not None and spread.root is not None and spread.is_definite:
        return spread.sd, spread.root @ spread.slopes
    watched = len(problem.layout.free) + 2 * len(solution.description.stock.tro)
    watched += sum(np.size(leaf) for leaf in jax.tree.leaves(solution.description.state))
    return np.full(problem.layout.size, np.nan), np.full((1, watched), np.nan)


def _as_state(like: Any, flat: ndarray) -> Any:
    """A `StockState` from its flattened values. Leading axes of `flat` are kept."""
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    shaped = [
        p.reshape((*flat.shape[:-1], *leaf.shape)) for p, leaf in zip(pieces, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, shaped)


def _log_se_of_r0(solution: Solution, on_state: ndarray) -> float:
    state = solution.description.state
    return float(np.linalg.norm(_as_state(state, on_state).r0) / state.r0)


def _reference_intervals(problem: Problem, description: Description, on_state: ndarray) -> dict:
    """The delta method, with slopes along the principal directions of the stock's state."""
    state, year = description.state, problem.unsettled.reference_year
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(state)])
    directions = np.zeros((0, len(flat)))
    if is_known := np.isfinite(on_state).all():
        relative = on_state / np.where(flat == 0, 1.0, flat)
        variances, axes = np.linalg.eigh(relative.T @ relative)
        kept = variances > 1e-6 * variances[-1]
        directions = (axes[:, kept] * np.sqrt(variances[kept])).T
    moved = [_as_state(state, flat * (1 + _DELTA_STEP * direction)) for direction in directions]
    result = {}
    for name, values in reference_points([(year, each) for each in [state, *moved]]).items():
        log_se = np.linalg.norm(values[1:] / values[0] - 1) / _DELTA_STEP if is_known else np.nan
        three = intervals.lognormal(values[0], np.float64(log_se), problem.settings.interval_level)
        result[name] = intervals.interval(three)
    return result
