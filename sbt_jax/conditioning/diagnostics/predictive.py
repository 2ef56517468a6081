"""Posterior predictive checks: is each source as close to the model as its own simulations are?"""

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from sbt_jax.conditioning.ensemble import Ensemble
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.results.fits_to_data import index_covariance
from sbt_jax.conditioning.simulation.observations import draw_observations


def predictive_checks(ensemble: Ensemble, seed: int) -> pd.DataFrame:
    """For each posterior draw and source, the discrepancy of the real data and of a replicate."""
    rows = []
    for draw, i in enumerate(ensemble.member_of_replicate):
        problem = ensemble.members[i].problem
        description = describe(problem, ensemble.members[i].point)
        replicate = draw_observations(problem, description, np.random.default_rng([seed, draw]))
        for source, real in problem.inputs.observations.items():
            given = source, description.predictions[source], description.scalars
            misfits = {
                "observed": _misfit(real, *given),
                "replicated": _misfit(replicate[source], *given),
            }
            rows.append({"source": source, "draw": draw} | misfits)
    return pd.DataFrame(rows)


def _misfit(
    rows: dict[str, Any], source: str, expected: ndarray, scalars: dict[str, float]
) -> float:
    """Chi-squared for indices; for counts Freeman and Tukey's, which copes with empty cells."""
    if "index" in rows:
        index = rows["index"] / (rows["index"].mean() if source == "cpue" else 1.0)
        error = np.log(index) - expected
        return float(error @ np.linalg.solve(index_covariance(rows, scalars), error))
    if source == "pop":  # by cohort: single rows are nearly all empty
        counts = [
            np.bincount(rows["cohort"], v) for v in (rows["successes"], rows["trials"] * expected)
        ]
    elif "trials" in rows:
        counts = [rows["successes"], rows["trials"] * expected]
    elif source == "tags":
        counts = [rows["returns"], rows["effective_releases"][:, None] * expected[:, :-1]]
    else:
        counts = [rows["size"][:, None] * shares for shares in (rows["shares"], expected)]
    return float(4 * np.sum((np.sqrt(counts[0]) - np.sqrt(counts[1])) ** 2))


def p_values(checks: pd.DataFrame) -> dict[str, float]:
    """The share of replicates that fit worse than the data: near 0, the data are too scattered."""
    return (checks["replicated"] >= checks["observed"]).groupby(checks["source"]).mean().to_dict()
