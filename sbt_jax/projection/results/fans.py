"""Quantiles over replicates, as tables."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from sbt_jax import intervals


def fan(draws: Float[np.ndarray, "replicate row"], level: float) -> pd.DataFrame:
    levels = np.quantile(draws, [*intervals.probabilities(level), 0.025, 0.975], axis=0)
    return pd.DataFrame(levels.T, columns=[*intervals.KEYS, "lower_95", "upper_95"])


def leading(table: pd.DataFrame, *keys: str) -> pd.DataFrame:
    return table[[*keys, *(column for column in table if column not in keys)]]
