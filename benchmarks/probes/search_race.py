"""The search of `design`, against one without slopes."""

import time
from dataclasses import replace
from typing import Any

import cma
import numpy as np

from probes.slopes import TEST, exact, experiment_of
from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers
from sbt_jax.projection.design.goals import Goals, Space
from sbt_jax.projection.design.search import search
from sbt_jax.projection.design.slopes import Slopes
from sbt_jax.projection.loop.experiment import Experiment

OUR_STEPS = (12, 30)
STEP_SIZE = 0.15  # of both searches, at first
PEER_BATCH = 100


@float64
def race(grid: str, budget: float = 12.0) -> dict[str, Any]:
    """The flexible rule, by our search and by CMA-ES, in seconds of CPU without compiling.

    Both are scored on the same fresh replicates: the aim, less twice the price of any excess.
    CMA-ES is given those prices, which our search found, and common random numbers in each
    generation. It runs for `budget` times as long as our first search.
    """
    experiment = experiment_of(grid, "flexible-rule")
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
            own = exact(futures.with_parameters(space.parameters(point)), names, workers)
            excess = [c.sign * (own.estimate(c.statistic) - c.level) for c in goals.constraints]
            return own.estimate(names[0]) - 2 * found.prices @ np.maximum(excess, 0)

        merits = {steps: merit(point) for steps, (_, point) in ours.items()}
        peer = cma.CMAEvolutionStrategy(
            start, STEP_SIZE, {"bounds": [0, 1], "seed": 1, "verbose": -9}
        )
        trace: dict[int, int] = {}
        spent, unit = 0.0, ours[OUR_STEPS[0]][0]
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
