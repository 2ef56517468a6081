"""Preparing and running the chains of one cell. This is what a worker runs."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbt_jax.conditioning.fit.convergence import curvature_faults, uncertainty
from sbt_jax.conditioning.fit.harvest_cap import cap_relief
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.solution import Solution, solve
from sbt_jax.conditioning.grid.cells import Cells, Levels
from sbt_jax.conditioning.posterior import nuts
from sbt_jax.conditioning.posterior.draws import Groups, as_groups
from sbt_jax.conditioning.posterior.field_coordinates import centre_and_slopes, sampled_curves
from sbt_jax.conditioning.posterior.whitening import Whitening, whitening_for
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.errors import InputError, warn
from sbt_jax.progress import progress

_GRADIENTS_PER_ITERATION = 80  # as measured on the real data, with each draw's results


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
    solution = solve(problem, task.start, roughly=True)
    if solution.spread is None or not solution.spread.is_definite:
        reasons = curvature_faults(problem, solution.spread) if solution.spread else solution.faults
        raise InputError(f"This posterior has no proper mode to sample around. {' '.join(reasons)}")
    centre, precision = solution.optimum.point, _off_the_cap(problem, solution)
    if sampled_curves(problem.model):
        centre, slopes = centre_and_slopes(problem.model, centre)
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
        warn(["The mode is at the harvest cap, so chains may mix slowly in those cohorts."])
    return solution.spread.precision


def target_of(problem: Problem, whitening: Whitening) -> nuts.Target:
    options: Any = problem.settings.sample
    return nuts.Target(
        problem.model, whitening, options.target_acceptance, options.warmup, options.max_tree_depth
    )


def sample_chain(cells: Cells, task: ChainTask) -> Groups:
    """One chain, as ArviZ's groups."""
    problem, options = cells.problem(task.cell).as_posterior(), cells.settings.sample
    target = target_of(problem, task.whitening)
    rng = np.random.default_rng([options.seed, task.chain, *task.cell])
    state = nuts.first_state(target, Objective(problem), rng)
    kept = range(options.warmup, options.warmup + options.draws)
    with progress(f"Iterations of chain {task.chain}", kept.stop) as bar:
        chain = nuts.run_chain(target, state, kept, lambda done: bar.advance(done - bar.done))
    return as_groups(problem, {task.chain: chain})


def expected_duration(cells: Cells, task: ModeTask, count: int) -> float:
    """About the seconds of one core that long chains in `count` cells will take."""
    objective, options, moments = Objective(cells.problem(task.cell)), cells.settings.sample, []
    for _ in range(30):
        objective(task.start)
        moments.append(time.perf_counter())
    iterations = count * options.chains * (options.warmup + options.draws)
    return iterations * _GRADIENTS_PER_ITERATION * float(np.median(np.diff(moments)))
