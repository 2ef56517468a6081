"""Preparing and running the chains of one cell. This is what a worker runs."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sbt_jax.conditioning.fit.convergence import curvature_faults, uncertainty
from sbt_jax.conditioning.fit.harvest_cap import cap_relief
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.solution import Solution, solve
from sbt_jax.conditioning.grid.cells import Cells, Levels
from sbt_jax.conditioning.posterior import nuts
from sbt_jax.conditioning.posterior.whitening import Whitening, whitening_for
from sbt_jax.conditioning.results.description import describer, reference_points
from sbt_jax.conditioning.results.stock_tables import trajectories, years_and_next
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.errors import InputError, log
from sbt_jax.model.likelihoods.user_terms import PREFIX
from sbt_jax.model.selectivity import cell_slices, mean_slices

_PROGRESS_SECONDS = 10


@dataclass(frozen=True, eq=False)
class ModeTask:
    cell: Levels
    start: Point


@dataclass(frozen=True, eq=False)
class ChainTask:
    cell: Levels
    chain: int
    whitening: Whitening


def find_whitening(cells: Cells, task: ModeTask) -> Whitening:
    """From the Hessian at the posterior's own mode, where the Jacobians keep it off any bound."""
    problem = cells.problem(task.cell).as_posterior()
    solution = solve(problem, task.start)
    if solution.spread is None or not solution.spread.is_definite:
        reasons = curvature_faults(problem, solution.spread) if solution.spread else solution.faults
        raise InputError(f"This posterior has no proper mode to sample around. {' '.join(reasons)}")
    centre, precision = solution.optimum.point, _off_the_cap(problem, solution)
    if nuts.non_centred_cells(problem.model).any():
        centre, slopes = nuts.non_centred_with_slopes(problem.model, centre)
        precision = slopes.T @ precision @ slopes
    return whitening_for(problem.model, centre, precision)


def _off_the_cap(problem: Problem, solution: Solution) -> np.ndarray:
    """The precision beside the cap's dimple, in which chains whitened at the mode would crawl."""
    assert solution.spread is not None
    if (relief := cap_relief(problem, solution.optimum.point)).any():
        point = solution.optimum.point + relief
        eased = uncertainty(problem, Objective(problem), point, solution.outer_hessian)
        if eased.is_definite:
            return eased.precision
        log.warning("The mode is at the harvest cap, so chains may mix slowly in those cohorts.")
    return solution.spread.precision


def target_of(problem: Problem, whitening: Whitening) -> nuts.Target:
    options: Any = problem.settings.sample
    return nuts.Target(
        problem.model, whitening, options.target_acceptance, options.warmup, options.max_tree_depth
    )


def sample_chain(cells: Cells, task: ChainTask) -> dict[str, xr.Dataset]:
    """One chain, as ArviZ's groups."""
    problem, options = cells.problem(task.cell).as_posterior(), cells.settings.sample
    target, last_report = target_of(problem, task.whitening), time.monotonic()

    def progress(done: int) -> None:
        nonlocal last_report
        if time.monotonic() - last_report > _PROGRESS_SECONDS:
            last_report = time.monotonic()
            log.info(f"Chain {task.chain}: iteration {done} of {options.warmup + options.draws}")

    rng = np.random.default_rng([options.seed, task.chain, *task.cell])
    state = nuts.first_state(target, Objective(problem), rng)
    statistics = nuts.run_chain(target, state, options, progress)
    vectors = statistics.pop("vector")
    statistics["tree_depth"] = np.log2(statistics["n_steps"]).astype(int) + 1
    groups = _derived(problem, vectors)
    groups["sample_stats"] = xr.Dataset({name: ("draw", v) for name, v in statistics.items()})
    return {
        name: group.assign_coords(draw=np.arange(len(vectors))).expand_dims(chain=[task.chain])
        for name, group in groups.items()
    }


def _derived(problem: Problem, vectors: np.ndarray) -> dict[str, xr.Dataset]:
    layout, describe = problem.layout, describer(problem)
    labels = {name: _observation_labels(problem, name) for name in problem.inputs.observations}
    labels |= _extension_labels(problem)
    rows, terms, cases = [], [], []
    for vector in vectors:
        description = describe(vector)
        scalars = {name: description.stock.scalars[name] for name in layout.free_names}
        rows.append(scalars | trajectories(description))
        terms.append(
            {
                n: -np.bincount(labels[n][1], v, len(labels[n][0]))
                for n, v in description.pointwise.items()
            }
        )
        cases.append((problem.unsettled.reference_year, description.state))
    draws = {name: np.array([row[name] for row in rows]) for name in rows[0]} | reference_points(
        cases
    )
    posterior = xr.Dataset(
        {name: (("draw", "year")[: values.ndim], values) for name, values in draws.items()},
        coords={"year": years_and_next(problem)},
    )
    shapes = problem.unsettled.selectivity.shapes
    fields, means = vectors[:, layout.field_slice], vectors[:, layout.field_slice.stop :]
    for shape, cells in zip(shapes, cell_slices(shapes).values(), strict=True):
        block, age = f"block.{shape.name}", f"age.{shape.name}"
        posterior.coords[block] = problem.inputs.block_years[shape.name]
        posterior.coords[age] = np.arange(shape.youngest, shape.oldest + 1)
        field = fields[:, cells].reshape(-1, shape.blocks, shape.ages)
        posterior[f"selectivity.{shape.name}"] = ("draw", block, age), field
        if shape.has_mean:
            own = means[:, mean_slices(shapes)[shape.name]]
            posterior[f"selectivity_mean.{shape.name}"] = ("draw", age), own
    log_likelihood = xr.Dataset(
        {name: (("draw", f"row.{name}"), [t[name] for t in terms]) for name in labels},
        coords={f"row.{name}": label for name, (label, _) in labels.items()},
    )
    return {"posterior": posterior, "log_likelihood": log_likelihood}


def _extension_labels(problem: Problem) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A term's rows go by year if it is named after a table of yearly observations."""
    if (terms := problem.unsettled.user_terms) is None:
        return {}
    function: Any = terms.function
    tables, labels = problem.frame.tables.extension.rows(problem.frame), {}
    for name in terms.weights:
        rows = np.arange(function.results[name][0])
        years = tables[name]["Year"] if name in tables else pd.Series()
        is_yearly = years.is_unique and len(years) == len(rows)
        labels[PREFIX + name] = years.to_numpy(int) if is_yearly else rows, rows
    return labels


def _observation_labels(problem: Problem, source: str) -> tuple[np.ndarray, np.ndarray]:
    """What LOO leaves out at a time, and which of these each row belongs to.

    POPs go by cohort and capture year: their thousands of rows are nearly all empty.
    """
    rows, first = problem.inputs.observations[source], problem.frame.first_year
    keys = {
        "pop": ["cohort", "year"],
        "hsp": ["cohort1", "cohort2"],
        "tags": ["cohort", "group", "release_age"],
        "gene_tagging": ["year", "age"],
    }.get(source, ["year"])
    columns = [rows[key] + first * key.startswith(("year", "cohort")) for key in keys]
    distinct, row = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    labels = distinct[:, 0] if len(keys) == 1 else ["-".join(map(str, key)) for key in distinct]
    return np.array(labels), row
