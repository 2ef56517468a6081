"""Slopes through the closed loop: what they cost, and whether they are right."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.stats import sem

import sbt_jax
from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers
from sbt_jax.projection.design.goals import Goal, Space
from sbt_jax.projection.design.slopes import Slopes
from sbt_jax.projection.loop.chunks import simulate
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.results.comparison import Replicates, with_error
from sbt_jax.projection.results.outcomes import Outcomes, statistics_of
from sbt_jax.projection.results.performance import measured

TEST = "reference"
STATISTICS = ("mean_tac_all", "p_below_limit_all", "final_tro_all", "aav")
_TURNS = 5


def experiment_of(grid: str, *config: Any) -> Experiment:
    return sbt_jax.load_futures(grid, config)._experiment


def exact(experiment: Experiment, names: Any, workers: Workers) -> Replicates:
    defined = {name: own for name, own in statistics_of(experiment).items() if name in names}
    paths = Outcomes(experiment, simulate(experiment, workers, None, details=False)).paths
    values = measured(defined, experiment.timetable, paths)
    return Replicates(defined, values, experiment.timetable.years, {})


def _in_turns(calls: Mapping[str, Callable[[], Any]]) -> dict[str, dict[str, float]]:
    """Each call's median seconds, by the clock and of CPU, after a turn that compiles."""
    taken = np.empty((1 + _TURNS, len(calls), 2))
    for turn in taken:
        for own, call in zip(turn, calls.values(), strict=True):
            start = time.perf_counter(), time.process_time()
            jax.block_until_ready(call())
            own[:] = np.subtract((time.perf_counter(), time.process_time()), start)
    clock, cpu = (dict(zip(calls, own, strict=True)) for own in np.median(taken[1:], axis=0).T)
    return {"clock": clock, "cpu": cpu}


@float64
def users_gradient(grid: str, replicates: int) -> dict[str, dict[str, float]]:
    """`jax.value_and_grad` of `futures.simulate`."""
    futures = sbt_jax.load_futures(grid)

    def catch(parameters: dict) -> jax.Array:
        return futures.simulate(parameters, replicates)["tac"].mean()

    calls = {"forward": jax.jit(catch), "with_slopes": jax.jit(jax.value_and_grad(catch))}
    return _in_turns({name: partial(f, futures.parameters) for name, f in calls.items()})


@float64
def design_steps(grid: str, replicates: int) -> dict[str, dict[str, float]]:
    experiment = experiment_of(
        grid, {"projection.replicates": replicates, "design.batch": replicates}
    )
    space = Space.of(experiment)
    point = space.point(experiment.parameters)
    wanted = {
        "one statistic": ["mean_tac_all"],
        "an aim and two constraints": ["mean_tac_all", "p_below_limit_all", "aav"],
    }
    with Workers() as workers:
        calls = {"forward": partial(simulate, experiment, workers, None, details=False)}
        for label, names in wanted.items():
            goals = [Goal(TEST, name, 1) for name in names]
            slopes = Slopes({TEST: experiment}, goals, space, workers, None)
            calls[label] = partial(slopes, point, 0)
        return _in_turns(calls)


@float64
def agreement(grid: str) -> dict[str, Any]:
    """The change for a step in each parameter: by slopes, and by differences of the exact loop."""
    flexible = {"procedure.parameters": {name: [0.1] * 10 for name in ("cpue", "gene_tags")}}
    steps = {
        "cape-town": ([], {"rebuilding": 0.05, "cpue_gain_above": 0.001, "gene_tag_low": 5e4}),
        "flexible-rule": (["flexible-rule", flexible], {"drift": 0.01, "gene_tags": 0.02}),
    }
    figures = {}
    for label, (config, sizes) in steps.items():
        experiment = experiment_of(grid, *config)
        space, known = Space.of(experiment), experiment.parameters
        with Workers() as workers:
            goals = [Goal(TEST, name, 1) for name in STATISTICS]
            slopes = Slopes({TEST: experiment}, goals, space, workers, None)
            batches = np.array([slopes(space.point(known), step)["slopes"] for step in range(10)])
            for name, size in sizes.items():
                ends = [known | {name: np.add(known[name], sign * size)} for sign in (1, -1)]
                direction = (space.flat(ends[0]) - space.flat(ends[1])) / (
                    space.upper - space.lower
                )
                up, down = (exact(experiment.with_parameters(e), STATISTICS, workers) for e in ends)
                for statistic, own in zip(STATISTICS, (batches @ direction).T, strict=True):
                    difference, error = with_error(up.draws(statistic) - down.draws(statistic))
                    figures[f"{label}, {statistic} by {name}"] = {
                        "slope": own.mean(),
                        "difference": difference,
                        "errors_apart": (own.mean() - difference) / np.hypot(error, sem(own)),
                    }
    return figures
