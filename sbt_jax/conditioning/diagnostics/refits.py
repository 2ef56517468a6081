"""Refits from jittered starts, and to data simulated from the fit itself."""

import numpy as np
import pandas as pd

from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.fit.starts import carried_over, jittered
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.results.stock_tables import trajectories, years_and_next
from sbt_jax.conditioning.simulation.observations import simulate

_JITTER, _SELF_TEST = 0, 1  # keep the two streams of random numbers apart


def jitter(base: Base, trial: int) -> dict[str, pd.DataFrame]:
    options = base.cells.settings.diagnose
    rng = np.random.default_rng([options.seed, _JITTER, trial])
    solution = base.refit(base.problem, jittered(base.point, rng, options.jitter_sd))
    row = {
        "trial": trial,
        "converged": not solution.faults,
        "objective": solution.optimum.value,
        "max_gradient": solution.optimum.max_gradient,
        "relative_tro": trajectories(solution.description)["relative_tro"][-1],
    }
    return {"jitter": pd.DataFrame([row])}


def self_test(base: Base, trial: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng([base.cells.settings.diagnose.seed, _SELF_TEST, trial])
    truth = describe(base.problem, base.point)
    problem = base.variant({}, simulate(base.problem, truth, rng))
    solution = base.refit(problem, carried_over(base.problem, base.point, problem))
    true, estimated = trajectories(truth), trajectories(solution.description)
    years = {"year": years_and_next(problem)}
    parts = [
        pd.DataFrame({"quantity": name} | years | {"true": true[name], "estimate": estimated[name]})
        for name in true
    ]
    return {"self_test": pd.concat(parts).assign(trial=trial, converged=not solution.faults)}
