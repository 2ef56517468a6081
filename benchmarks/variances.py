"""The Laplace approximation: beside TMB's on the small stock, and timed on the real data."""

from pathlib import Path
from typing import Any

import numpy as np
from measuring import Peer, whole_process

import sbt_jax
from sbt_jax.conditioning.fit.laplace import Marginal, random_effects
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.setup.parameter_file import read_parameters

HYPERPARAMETERS = [f"selectivity.LL1.{name}" for name in ("rho_year", "rho_age", "sigma")]
_TMB_NAMES = {
    "log_B0": "B0",
    "log_cpue_q": "cpue_q",
    "logit_m4": "m4",
    "log_m30": "m30",
    "log_sigma_r": "sigma_r",
    "logit_rho_year": HYPERPARAMETERS[0],
    "logit_rho_age": HYPERPARAMETERS[1],
    "log_sigma": HYPERPARAMETERS[2],
}


def agreement(scratch: Path, tmb: Peer) -> dict[str, Any]:
    data = sbt_jax.example(scratch / "small", seed=0, small=True)
    freed = {f"{key}.estimate": True for key in ["parameters.sigma_r", *HYPERPARAMETERS]}
    model = sbt_jax.load_model(data, [data / "settings.toml", freed])
    start = data / "true_parameters.json"
    peer = tmb({"job": "laplace", "data": data, "start": start, "estimated": ["sigma_r", "LL1"]})
    order = [model.names.index(_TMB_NAMES[name]) for name in peer["names"]]

    marginal = Marginal(Objective(model._problem), random_effects(model._problem))
    mode, estimate = marginal.at(model.vector(read_parameters(start))), model.optimise()
    errors = np.sqrt(np.diagonal(estimate.covariance))[order]
    # A correlation that runs to the edge has no optimum, and each search stops where it will.
    inside = [model.names[i] not in estimate._solution.held for i in order]
    theirs = np.sqrt(np.diagonal(np.linalg.inv(np.array(peer["hessian"])[np.ix_(inside, inside)])))
    differences = {
        "value": abs(mode.value - peer["value"]),
        "gradient": np.abs(marginal.gradient(mode)[order] - peer["gradient"]).max(),
        "optimum's value": abs(estimate.objective - peer["objective"]),
        "estimates, in standard errors": np.abs((estimate.x[order] - peer["estimates"]) / errors)[
            inside
        ].max(),
        "standard errors, relative": np.abs(errors[inside] / theirs - 1).max(),
    }
    if not max(differences.values()) < 0.02:
        raise RuntimeError(f"The two Laplace approximations disagree: {differences}")
    held = {"held at the edge": estimate._solution.held}
    return {"Laplace on the small stock, largest difference from TMB": differences | held}


def timing(data: Path, scratch: Path) -> dict[str, Any]:
    """Each from an empty cache."""
    freed = [f"--set={key}.estimate=true" for key in HYPERPARAMETERS]
    plain, laplace = (
        whole_process(
            scratch / f"cache-variances-{i}", "fit", data, "--out", scratch / "variances", *more
        )
        for i, more in enumerate([[], freed])
    )
    return {
        "Laplace fit of LL1's three, compiling": {
            "seconds": laplace.seconds,
            "times a plain fit": laplace.seconds / plain.seconds,
            "gradient_error": laplace.summary["laplace"]["gradient_error"],
            "gigabytes": laplace.gigabytes,
        }
    }
