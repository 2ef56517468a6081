"""Whether the advice depends on where the adult model's fit starts."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from sbt_jax.projection.procedures.base import Advice

_SAME_OPTIMUM = 1e-4  # in the objective


def offsets(count: int, size: int) -> Float[np.ndarray, "start parameter"]:
    """None for the usual start; then draws from the priors, with an SD of 1 in ln R̄."""
    return np.vstack([np.zeros(size), np.random.default_rng(0).standard_normal((count, size))])


def table(each: Advice, objectives: Float[np.ndarray, "start"]) -> pd.DataFrame:
    """A start that did not converge has no results."""
    converged = each.terms["fit_converged"] > 0
    results = {name: each.terms[name] for name in ("eta", "tro_slope", "unlimited_tac")}
    results = {"objective_change": objectives - objectives[0]} | results | {"tac": each.tac}
    columns = {
        "start": np.arange(len(objectives)),
        "converged": converged,
        "max_gradient": each.terms["fit_max_gradient"],
    }
    return pd.DataFrame(columns | {n: np.where(converged, v, np.nan) for n, v in results.items()})


def verdict(starts: pd.DataFrame) -> tuple[dict[str, Any], list[str]]:
    usual, others = starts.iloc[0], starts.iloc[1:]
    summary = {
        "tried": len(others),
        "converged": int(others["converged"].sum()),
        "same_optimum": int((others["objective_change"].abs() < _SAME_OPTIMUM).sum()),
        "largest_tac_difference": (starts["unlimited_tac"] - usual["unlimited_tac"]).abs().max(),
    }
    best = starts.loc[starts["objective_change"].idxmin()]
    if best["objective_change"] > -_SAME_OPTIMUM:
        return summary, []
    return summary, [
        f"From another start the adult model reaches an objective {-best['objective_change']:.3g} "
        f"lower, and the TAC would be {best['tac']:,.0f} t, not {usual['tac']:,.0f} t. See "
        "adult_starts.csv."
    ]
