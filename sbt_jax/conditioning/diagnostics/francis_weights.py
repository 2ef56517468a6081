"""Refitting with Francis's weights on the compositions, until they settle."""

import numpy as np
import pandas as pd

from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.diagnostics.sample_sizes import effective_sample_sizes
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.results.fits_to_data import fit_tables
from sbt_jax.conditioning.results.stock_tables import trajectories
from sbt_jax.errors import log

_SETTLED = 0.01  # the largest change that a further round would make to a log weight


def iterated_weights(base: Base, most_rounds: int) -> tuple[pd.DataFrame, str]:
    """A row for each fleet in each round, the fit being round 0; and why they did not settle."""
    problem, point, rounds = base.problem, base.point, list[pd.DataFrame]()
    for number in range(most_rounds + 1):
        if number:
            weights = rounds[-1].set_index("source")["next_weight"].dropna().to_dict()
            problem = base.variant({"weights": weights})
            solution = base.refit(problem, point)
            if solution.faults:
                cause = f"the refit of round {number} did not converge"
                break
            point = solution.optimum.point
        description = describe(problem, point)
        fits = fit_tables(problem, description)["fit_compositions"]
        sizes = effective_sample_sizes(fits, problem.settings, description.scalars)
        status = {"round": number, "relative_tro": trajectories(description)["relative_tro"][-1]}
        rounds.append(sizes[["source", "weight", "next_weight"]].assign(**status))
        change = np.abs(np.log(sizes["next_weight"] / sizes["weight"])).fillna(0.0)
        log.info(
            f"Francis's weights, round {number}: the largest log change is {change.max():.3f}."
        )
        if change.max() < _SETTLED:
            cause = ""
            break
        cause = (
            f"after {number} rounds, that of {sizes['source'][change.idxmax()]} still changes by a "
            f"factor of {np.exp(change.max()):.3g}"
        )
    return pd.concat(rounds, ignore_index=True), cause
