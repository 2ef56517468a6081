"""How well each of several posteriors predicts left-out observations, by PSIS-LOO."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from sbt_jax.conditioning.posterior.draws import UNVARYING

LARGEST_SHAPE = 0.7  # Pareto k, above which an observation's estimate is unreliable
ALL = "all"


def pointwise_loo(log_likelihood: xr.Dataset) -> pd.DataFrame:
    """Each observation's `elpd` and Pareto `k`, by source and row."""
    parts = {}
    for source, terms in log_likelihood.data_vars.items():
        rows = []
        for draws in np.moveaxis(terms.to_numpy(), -1, 0):
            if np.ptp(draws) < UNVARYING:
                rows.append((draws.mean(), 0.0))
                continue
            efficiency = array_stats.ess(np.exp(draws - draws.max()), method="mean", relative=True)
            log_weights, shape = array_stats.psislw(draws.ravel(), r_eff=float(efficiency))
            rows.append(
                (logsumexp(log_weights + draws.ravel()) - logsumexp(log_weights), float(shape))
            )
        parts[source] = pd.DataFrame(
            rows, terms[terms.dims[-1]].to_numpy().astype(str), ["elpd", "k"]
        )
    return pd.concat(parts, names=["source", "row"])


def loo_table(pointwise: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """For each source and for all, each model's sum and its paired difference from the best.

    An observation that some model lacks, as no draw of it has any effect, is left out of all.
    """
    shared = reduce(pd.Index.intersection, (own.index for own in pointwise.values()))
    elpd, shapes = (
        pd.DataFrame({m: own.loc[shared, key] for m, own in pointwise.items()})
        for key in ("elpd", "k")
    )
    parts = []
    for source, own in [(ALL, elpd), *elpd.groupby("source", sort=False)]:
        behind = own.sub(own[own.sum().idxmax()], axis=0)
        columns = {
            "source": source,
            "observations": len(own),
            "elpd": own.sum(),
            "se": np.sqrt(len(own) * own.var(ddof=0)),
            "difference": behind.sum(),
            "difference_se": np.sqrt(len(own) * behind.var(ddof=0)),
            "unreliable": (~(shapes.loc[own.index] <= LARGEST_SHAPE)).sum(),
        }
        parts.append(pd.DataFrame(columns).rename_axis("model").reset_index())
    return pd.concat(parts, ignore_index=True)
