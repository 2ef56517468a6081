"""Designs on the real grid: what slopes cost, whether they are right, and a search without them."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from measuring import median_seconds, whole_process
from scipy.stats import sem

import sbt_jax
from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers
from sbt_jax.projection.design.goals import Goal, Goals, Space
from sbt_jax.projection.design.search import search
from sbt_jax.projection.design.slopes import Slopes
from sbt_jax.projection.loop.chunks import simulate
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.results.comparison import Replicates, with_error
from sbt_jax.projection.results.outcomes import Outcomes, statistics_of
from sbt_jax.projection.results.performance import measured

JOBS = ("slope_cost", "slope_agreement", "design", "search_race")
TEST = "reference"
STATISTICS = ("mean_tac_all", "p_below_limit_all", "final_tro_all", "aav")
TIMED_REPLICATES = 100
OUR_STEPS = (12, 30)
STEP_SIZE = 0.15  # of both searches, at first
PEER_BATCH = 100


def _cpu_seconds(call: Callable[[], Any], repeats: int) -> float:
    return median_seconds(call, repeats, time.process_time)


def _experiment(grid: Path, *config: Any) -> Experiment:
    return sbt_jax.load_futures(grid, config)._experiment


def _exact(experiment: Experiment, names: Any, workers: Workers) -> Replicates:
    defined = {name: own for name, own in statistics_of(experiment).items() if name in names}
    paths = Outcomes(experiment, simulate(experiment, workers, None, details=False)).paths
    values = measured(defined, experiment.timetable, paths)
    return Replicates(defined, values, experiment.timetable.years, {})


@float64
def _users_gradient(grid: Path) -> dict[str, float]:
    futures = sbt_jax.load_futures(grid)

    def catch(parameters: dict) -> jax.Array:
        return futures.simulate(parameters, TIMED_REPLICATES)["tac"].mean()

    plain, both = (
        _cpu_seconds(lambda call=call: jax.block_until_ready(call(futures.parameters)), 3)
        for call in (jax.jit(catch), jax.jit(jax.value_and_grad(catch)))
    )
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"forward_seconds": plain, "times_as_long": both / plain, "gigabytes": gigabytes}


@float64
def slope_cost(grid: Path, _: Path) -> dict[str, Any]:
    """Cape Town, by all its parameters, in seconds of CPU."""
    experiment = _experiment(grid, {"projection.replicates": TIMED_REPLICATES})
    space, figures = Space.of(experiment), {}
    point = space.point(experiment.parameters)
    with Workers() as workers:
        plain = _cpu_seconds(lambda: simulate(experiment, workers, None, details=False), 5)
        for names in (STATISTICS[:1], ("mean_tac_all", "p_below_limit_all", "aav")):
            goals = [Goal(TEST, name, 1) for name in names]
            slopes = Slopes({TEST: experiment}, goals, space, workers, None)
            seconds = _cpu_seconds(lambda slopes=slopes: slopes(point, 0), 5)
            figures[f"slopes of {len(names)}, as design takes them"] = {
                "forward_seconds": plain,
                "times_as_long": seconds / plain,
            }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as alone:
        return figures | {
            "jax.grad of futures.simulate": alone.submit(_users_gradient, grid).result()
        }


@float64
def slope_agreement(grid: Path, _: Path) -> dict[str, Any]:
    """The change for a step in each parameter: by slopes, and by differences of the exact loop."""
    flexible = {"procedure.parameters": {name: [0.1] * 10 for name in ("cpue", "gene_tags")}}
    steps = {
        "cape-town": ([], {"rebuilding": 0.05, "cpue_gain_above": 0.001, "gene_tag_low": 5e4}),
        "flexible-rule": (["flexible-rule", flexible], {"drift": 0.01, "gene_tags": 0.02}),
    }
    figures = {}
    for label, (config, sizes) in steps.items():
        experiment = _experiment(grid, *config)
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
                up, down = (
                    _exact(experiment.with_parameters(e), STATISTICS, workers) for e in ends
                )
                for statistic, own in zip(STATISTICS, (batches @ direction).T, strict=True):
                    difference, error = with_error(up.draws(statistic) - down.draws(statistic))
                    figures[f"{label}, {statistic} by {name}"] = {
                        "slope": own.mean(),
                        "difference": difference,
                        "errors_apart": (own.mean() - difference) / np.hypot(error, sem(own)),
                    }
    return figures


def design(grid: Path, scratch: Path) -> dict[str, Any]:
    """The default design, with an empty cache, beside a projection; then on a new seed."""
    cache, out = scratch / "design-cache", scratch / "design"
    designed = whole_process(cache, "design", grid, "--out", out)
    plain, again = (
        whole_process(cache, "project", grid, "--out", scratch / "designed", *options)
        for options in ([], ["--config", out / "designed.toml", "--seed", 1])
    )
    found = designed.summary["design"]
    timing = {"seconds": designed.seconds, "projections": designed.seconds / plain.seconds}
    return {"design": timing | {"gigabytes": designed.gigabytes, "aim": found["aim"]}} | {
        f"design, {row['statistic']}": {
            "level": row["level"],
            "measured": row["estimate"],
            "new_seed": again.summary["performance"][row["statistic"]],
            "error": again.summary["performance_error"][row["statistic"]],
        }
        for row in found["constraints"]
    }


@float64
def search_race(grid: Path, _: Path, budget: float = 12.0) -> dict[str, Any]:
    """The flexible rule, by our search and by CMA-ES, in seconds of CPU without compiling.

    Both are scored on the same fresh replicates: the aim, less twice the price of any excess.
    CMA-ES is given those prices, which our search found, and common random numbers in each
    generation. It runs for `budget` times as long as our first search.
    """
    import cma

    experiment = _experiment(grid, "flexible-rule")
    space, goals = Space.of(experiment), Goals.of({TEST: experiment})
    start, names = space.point(experiment.parameters), [goal.statistic for goal in goals.all]
    with Workers() as workers:
        slopes, ours = Slopes({TEST: experiment}, goals.all, space, workers, None), {}
        search(slopes, goals, start, range(2), 0.01)  # compiles
        for steps in OUR_STEPS:
            began = time.process_time()
            found = search(slopes, goals, start, range(steps), STEP_SIZE)
            ours[steps] = time.process_time() - began, found.point

        def merit(point: np.ndarray, futures: Experiment = experiment) -> float:
            own = _exact(futures.with_parameters(space.parameters(point)), names, workers)
            excess = [c.sign * (own.estimate(c.statistic) - c.level) for c in goals.constraints]
            return own.estimate(names[0]) - 2 * found.prices @ np.maximum(excess, 0)

        merits = {steps: merit(point) for steps, (_, point) in ours.items()}
        peer = cma.CMAEvolutionStrategy(
            start, STEP_SIZE, {"bounds": [0, 1], "seed": 1, "verbose": -9}
        )
        spent, trace, unit = 0.0, {}, ours[OUR_STEPS[0]][0]
        while spent < budget * unit:
            began, generation = time.process_time(), peer.countiter + 1
            members = np.roll(experiment.member_of_replicate, -generation * PEER_BATCH)[:PEER_BATCH]
            loop = replace(experiment.loop, seed=generation)
            batch, tried = replace(experiment, loop=loop, member_of_replicate=members), peer.ask()
            peer.tell(tried, [-merit(point, batch) for point in tried])
            spent += time.process_time() - began
            if spent > (len(trace) + 1) * unit:
                trace[round(spent)] = round(merit(peer.result.xfavorite))
    figures: dict[str, Any] = {"CMA-ES, merit by seconds": trace}
    for steps, (seconds, _) in ours.items():
        reached = next((at for at, value in trace.items() if value >= merits[steps]), None)
        figures[f"our search, {steps} steps"] = {
            "seconds": seconds,
            "merit": merits[steps],
            "peer_reached_it": reached is not None,
            "times_as_fast" if reached else "more_than_times_as_fast": (reached or spent) / seconds,
        }
    return figures
