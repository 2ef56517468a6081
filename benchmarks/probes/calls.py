"""Times single calls at a parameter file's point. A turn lasts about `seconds`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sbt_jax
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.posterior import nuts
from sbt_jax.conditioning.posterior.chains import ModeTask, find_whitening, target_of
from sbt_jax.conditioning.setup.parameter_file import at_parameters, read_parameters
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.data.folder import read_tables

Turn = Callable[[], float]  # gives the seconds of one call
_BATCH = 1024


def median_seconds(call: Callable[[], Any], seconds: float) -> float:
    moments = [time.perf_counter()]
    while len(moments) < 2 or moments[-1] - moments[0] < seconds:
        call()
        moments.append(time.perf_counter())
    return float(np.median(np.diff(moments)))


def problem_at(data: str, config: list[str], parameters: str) -> tuple[Problem, Point]:
    settings = sbt_jax.load_settings(config)
    problem = Problem.build(read_tables(Path(data), settings), settings)
    return at_parameters(problem, read_parameters(Path(parameters)), parameters)


def gradient(data: str, config: list[str], parameters: str, seconds: float) -> Turn:
    problem, point = problem_at(data, config, parameters)
    objective = Objective(problem)
    return lambda: median_seconds(lambda: objective(point), seconds)


def batch(data: str, config: list[str], parameters: str, seconds: float) -> Turn:
    problem, point = problem_at(data, config, parameters)
    objective = Objective(problem)
    points = np.random.default_rng(0).normal(point, 1e-4, (_BATCH, len(point)))
    return lambda: median_seconds(lambda: objective.gradients(points), seconds) / _BATCH


def hessian(data: str, config: list[str], parameters: str, seconds: float) -> Turn:
    problem, point = problem_at(data, config, parameters)
    objective = Objective(problem)
    return lambda: median_seconds(lambda: objective.curvature(point), 3 * seconds)


def leapfrog(data: str, config: list[str], parameters: str, seconds: float) -> Turn:
    """The time of whole NUTS iterations over their number of steps: nothing is left out."""
    problem, point = problem_at(data, config, parameters)
    cells = Cells(problem.frame.tables, problem.settings, {})
    posterior = cells.problem(()).as_posterior()
    target = target_of(posterior, find_whitening(cells, ModeTask((), point)))
    state = nuts.first_state(target, Objective(posterior), np.random.default_rng(0))
    advance = nuts.advance.bind(target, like=state)

    def turn() -> float:
        nonlocal state
        start, steps = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < seconds or not steps:
            state, draws = advance(*state)
            steps += int(draws["n_steps"].sum())
        return elapsed / steps

    return turn


def plain_jit(data: str, config: list[str], parameters: str, seconds: float) -> Turn:
    """As a user would write it."""
    point = problem_at(data, config, parameters)[1]
    jax.config.update("jax_enable_x64", True)
    own = jax.jit(jax.value_and_grad(sbt_jax.load_model(data, config).objective))
    return lambda: median_seconds(lambda: np.asarray(own(point)[1]), seconds)
