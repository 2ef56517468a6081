"""Each diagnostic's figures, and a warning where they are poor."""

from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.conditioning.diagnostics import predictive, retrospective
from sbt_jax.model.likelihoods.user_terms import PREFIX

_RHO_RANGE = (-0.15, 0.2)  # Hurtado-Ferro and others' rule of thumb for long-lived stocks
_BETTER_OPTIMUM = 1e-3
_EXTREME_P = 0.025


def judge(tables: dict[str, pd.DataFrame], summary: dict[str, Any]) -> None:
    """Adds each diagnostic's figures, and warnings where they are poor, to the summary."""
    warnings = summary["warnings"]
    one_refit = {
        "retrospective": "peel",
        "profiles": "value",
        "jitter": "trial",
        "self_test": "trial",
    }
    for name, key in one_refit.items():
        if name in tables and len(
            failed := tables[name].loc[~tables[name]["converged"], key].unique()
        ):
            listed = ", ".join(f"{value:g}" for value in failed)
            warnings.append(f"Not converged, and left out: {name}, {key} {listed}.")
            summary["converged"] = False
    if "retrospective" in tables:
        summary["mohns_rho"] = retrospective.mohns_rho(tables["retrospective"])
        summary["mohns_rho_last_year"] = retrospective.mohns_rho(tables["retrospective"], 1)
        both = [summary[key]["tro"] or 0.0 for key in ("mohns_rho", "mohns_rho_last_year")]
        if odd := [rho for rho in both if not _RHO_RANGE[0] <= rho <= _RHO_RANGE[1]]:
            warnings.append(f"TRO has a retrospective pattern: Mohn's rho is {odd[0]:.2f}.")
    if "hindcast" in tables:
        summary["mase"] = retrospective.mase(tables["hindcast"])
        warnings += [
            f"The model forecasts {source} worse than its last value does: MASE is {value:.2f}."
            for source, value in summary["mase"].items()
            if value is not None and value > 1
        ]
    if "jitter" in tables:
        gaps = tables["jitter"].query("converged")["objective"] - summary["objective"]
        summary["jitter"] = {
            "trials": len(tables["jitter"]),
            "at_the_fit": int((gaps.abs() <= _BETTER_OPTIMUM).sum()),
            "better": int((gaps < -_BETTER_OPTIMUM).sum()),
            "worse": int((gaps > _BETTER_OPTIMUM).sum()),
        }
        if summary["jitter"]["better"]:
            warnings.append(
                f"The fit is not the best optimum: a jittered start beat it by {-gaps.min():.3g}."
            )
    if "self_test" in tables:
        last = tables["self_test"].query("converged and year == year.max()")
        errors = (last["estimate"] / last["true"] - 1).groupby(last["quantity"])
        summary["self_test"] = {q: {"median_error": np.median(e), "sd": e.std()} for q, e in errors}
    if "predictive" in tables:
        summary["predictive_p"] = predictive.p_values(tables["predictive"])
        warnings += [
            f"The {source} data scatter {'more' if p < 0.5 else 'less'} than the model expects: "
            f"the posterior predictive p-value is {p:.3f}."
            for source, p in summary["predictive_p"].items()
            if not _EXTREME_P < p < 1 - _EXTREME_P
        ]
    if "sample_sizes" in tables:
        summary["sample_sizes"] = tables["sample_sizes"].set_index("source").to_dict("index")


def uncovered_terms(sources: list[str], tables: dict[str, pd.DataFrame]) -> list[str]:
    """An extension gives its terms' values alone: no prediction, and no way to simulate them."""
    own = ", ".join(source for source in sources if source.startswith(PREFIX))
    needing = {"retrospective": "hindcasts", "predictive": "predictive checks"}
    checks = ["residuals", *(check for table, check in needing.items() if table in tables)]
    kept = " The self-test keeps its real observations." * ("self_test" in tables)
    return [f"There are no {' or '.join(checks)} for {own}.{kept}"] if own else []
