"""One fit: maximum penalised likelihood, with standard errors."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy import ndarray
from threadpoolctl import threadpool_limits

from sbt_jax.conditioning import convergence
from sbt_jax.conditioning.checking import input_warnings, source_notes
from sbt_jax.conditioning.convergence import Uncertainty, uncertainty
from sbt_jax.conditioning.description import Description, cap_warnings, describe, reference_points
from sbt_jax.conditioning.fits import residual_summary
from sbt_jax.conditioning.gradient import Objective, compile_gradient
from sbt_jax.conditioning.laplace import fit_marginal, log_evidence, random_effects
from sbt_jax.conditioning.lbfgs import Optimum, Whitener, cholesky, direction_finder
from sbt_jax.conditioning.optimising import generic_start, optimise, progress_reporter
from sbt_jax.conditioning.parameter_file import as_parameters
from sbt_jax.conditioning.problem import Point, Problem
from sbt_jax.conditioning.scalars import field_of
from sbt_jax.conditioning.stock_outputs import (
    status_warnings,
    stock_arrays,
    stock_tables,
    trajectories,
    years_and_next,
)
from sbt_jax.data.folder import read_tables
from sbt_jax.errors import InputError, log
from sbt_jax.runs import intervals
from sbt_jax.runs.run import Folder, Run
from sbt_jax.runs.writer import RunWriter, new_run
from sbt_jax.settings import Config, load_settings

_DELTA_STEP = 0.02  # in SDs, for the slopes of the reference points


@dataclass(frozen=True)
class Solution:
    optimum: Optimum  # with random effects, its value and gradient are the marginal's
    description: Description
    faults: list[str]  # why it has not converged; empty if it has
    spread: Uncertainty | None
    outer_hessian: ndarray | None


def solve(
    problem: Problem,
    start: Point,
    whitener: Whitener | None = None,
    *,
    with_hessian: bool = True,
    label: str | None = None,
) -> Solution:
    """Optimises and judges the result. `label` turns on progress messages."""
    objective, random = Objective(problem), random_effects(problem)
    report = progress_reporter(label) if label else None
    names, outer_hessian = problem.names, None
    if len(random):
        variances = [i for i, name in enumerate(problem.layout.free_names) if field_of(name)]
        others = np.setdiff1d(np.arange(len(start)), variances)
        start = optimise(
            objective, start, None, problem.settings.fit.max_iterations, report, others
        ).point
        laplace = fit_marginal(objective, start, random, with_hessian=with_hessian)
        optimum, outer_hessian = laplace.optimum, laplace.outer_hessian
        names = np.delete(names, random).tolist()
    else:
        optimum = optimise(objective, start, whitener, problem.settings.fit.max_iterations, report)
    description = describe(problem, optimum.point)
    faults = convergence.gradient_faults(names, optimum)
    faults += convergence.bound_faults(problem, description.scalars)
    spread = None
    if with_hessian and optimum.max_gradient < np.inf:
        spread = uncertainty(problem, objective, optimum.point, outer_hessian)
        faults += convergence.curvature_faults(problem, spread)
    return Solution(optimum, description, faults, spread, outer_hessian)


def evidence(solution: Solution) -> float | None:
    """The log marginal likelihood over all parameters, by the Laplace approximation."""
    if solution.spread is None or solution.spread.root is None or not solution.spread.is_definite:
        return None
    value = solution.optimum.value - solution.description.log_jacobian
    if solution.outer_hessian is None:
        return log_evidence(value, 1 / np.diagonal(solution.spread.root))
    factor = cholesky(solution.outer_hessian)
    return None if factor is None else log_evidence(value, np.diagonal(factor))


def fit(data: Folder, out: Folder, config: Config = None, *, overwrite: bool = False) -> Run:
    """Fits the operating model from generic starting values, and writes the run to `out`.

    A fit that does not converge is saved too: see `Run.converged` and `summary["warnings"]`.
    """
    settings = load_settings(config)
    tables = read_tables(Path(data), settings)
    problem = Problem.build(tables, settings)
    warnings = announce(problem)
    with new_run(out, "fit", tables, settings, overwrite=overwrite) as writer, threadpool_limits(1):
        solution = solve(problem, checked_start(problem), label="Fitting")
        return writer.finish(_write_fit(writer, problem, solution, warnings))


def announce(problem: Problem) -> list[str]:
    """Says what is about to be fitted, and returns the warnings about its inputs."""
    warnings, frame = input_warnings(problem.inputs, problem.plan), problem.frame
    log.info(f"{problem.layout.size:,} parameters, {frame.first_year} to {frame.last_year}.")
    for note in source_notes(problem.inputs.sources):
        log.info(note)
    for warning in warnings:
        log.warning(warning)
    return warnings


def checked_start(problem: Problem) -> Point:
    """The generic start. Meanwhile the programs that a fit needs compile side by side."""
    with ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(compile_gradient, problem.model)
        start = generic_start(problem)
        description = describe(problem, start)
        reference_points([(problem.unsettled.reference_year, description.state)])
        direction_finder(len(start))
        import h5netcdf  # noqa: F401  (slow to import, and needed for the results)
        import xarray  # noqa: F401

        compiling.result()
    if broken := [name for name, value in description.components.items() if not np.isfinite(value)]:
        raise InputError(
            f"Settings: at the starting values {', '.join(broken)} cannot be computed."
        )
    return start


def write_stock(writer: RunWriter, problem: Problem, description: Description) -> dict[str, Any]:
    """Writes one stock's arrays and fits. Returns their part of the summary."""
    tables = stock_tables(problem, description)
    writer.tables(tables)
    writer.arrays("stock", stock_arrays(problem, description))
    return {
        "sources": problem.inputs.sources,
        "residuals": residual_summary(tables),
        "harvest_cap": tables["harvest_cap"].to_dict("records"),
        "reference_year": problem.inputs.reference_year,
        "warnings": cap_warnings(tables["harvest_cap"]) + status_warnings(tables["status"]),
    }


def _write_fit(
    writer: RunWriter, problem: Problem, solution: Solution, input_warnings: list[str]
) -> dict[str, Any]:
    optimum, description = solution.optimum, solution.description
    free, stock, layout = problem.layout.free_names, description.stock, problem.layout
    sd, effects = _effects(problem, solution)
    on_scalars, on_tro, on_state = np.split(
        effects, [len(free), len(free) + len(stock.tro)], axis=1
    )
    on_b0 = on_tro[:, :1] / stock.tro[0]
    log_se = {
        "tro": np.linalg.norm(on_tro / stock.tro, axis=0),
        "relative_tro": np.linalg.norm(on_tro / stock.tro - on_b0, axis=0),
        "recruits": np.append(_log_se_of_r0(solution, on_state), sd[layout.recruit_slice]),
    }
    series = trajectories(description)
    ranges = {name: intervals.lognormal(series[name], log_se[name]) for name in series}
    years, estimates = years_and_next(problem), {name: description.scalars[name] for name in free}
    errors = dict(zip(free, np.linalg.norm(on_scalars, axis=0), strict=True))

    values = np.concatenate([list(estimates.values()), optimum.point[len(free) :]])
    se = np.concatenate([list(errors.values()), sd[len(free) :]])
    names = [f"log_{name}" if name.startswith("recruits") else name for name in problem.names]
    trajectory = trajectory_table(years, ranges)
    trajectory["se"] = np.concatenate([series[name] * log_se[name] for name in series])
    writer.tables({
        "parameters": pd.DataFrame({"name": names, "estimate": values, "se": se}),
        "trajectory": trajectory,
    })  # fmt: skip
    writer.json("parameters.json", as_parameters(problem, optimum.point, description.scalars))
    described = write_stock(writer, problem, description)
    warnings = [*(f"Not converged. {fault}" for fault in solution.faults), *described["warnings"]]
    for warning in warnings:
        log.warning(warning)
    summary = {
        "converged": not solution.faults,
        "objective": optimum.value,
        "max_gradient": optimum.max_gradient,
        "hessian_positive_definite": bool(solution.spread and solution.spread.is_definite),
        "gradient_evaluations": optimum.evaluations,
        "parameter_count": layout.size,
        "log_evidence": evidence(solution),
        "components": description.components,
        "estimates": estimates,
        "standard_errors": errors,
        "fixed": problem.fixed,
        "reference_points": _reference_intervals(problem, description, on_state),
        **described,
        "warnings": warnings + input_warnings,
        "relative_tro": intervals.by_year(years, ranges["relative_tro"]),
    }
    if len(random := random_effects(problem)):
        summary["laplace"] = {
            "random_effects": len(random),
            "log_marginal_likelihood": -optimum.value,
            "joint_objective": sum(description.components.values()),
            "outer_hessian": solution.outer_hessian,
        }
    return summary


def trajectory_table(years: ndarray, ranges: dict[str, ndarray]) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {"quantity": name, "year": years} | dict(zip(intervals.KEYS, three, strict=True))
        )
        for name, three in ranges.items()
    ]
    return pd.concat(parts, ignore_index=True)


def _effects(problem: Problem, solution: Solution) -> tuple[ndarray, ndarray]:
    """Each entry's SD, and what one SD of each independent direction does to the watched values.

    Both are NaN, written as missing, where there is no covariance to trust.
    """
    spread = solution.spread
    if spread is not None and spread.root is not None and spread.is_definite:
        return spread.sd, spread.root @ spread.slopes
    watched = len(problem.layout.free) + len(solution.description.stock.tro)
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
        result[name] = intervals.interval(intervals.lognormal(values[0], np.float64(log_se)))
    return result
