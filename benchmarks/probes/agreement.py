"""Our values beside those that TMB gave."""

from pathlib import Path
from typing import Any

import numpy as np

import sbt_jax
from probes.calls import problem_at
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


def gradient(data: str, config: list[str], parameters: str, peer: dict) -> dict[str, float]:
    problem, point = problem_at(data, config, parameters)
    (value, ours), slopes = Objective(problem)(point), peer["gradient"]
    theirs = np.concatenate([
        [slopes[name] for name in problem.layout.free_names],
        slopes["recruits"],
        *(np.ravel(slopes["selectivity"][name]) for name in problem.inputs.block_years),
    ])  # fmt: skip
    differences = {
        "value": abs(value / peer["objective"] - 1),
        "gradient": float(np.abs(ours - theirs).max() / np.abs(theirs).max()),
    }
    if not all(difference < 1e-6 for difference in differences.values()):
        raise RuntimeError(f"The two models disagree: {differences}")
    return differences


def laplace(small_stock: str, peer: dict) -> dict[str, Any]:
    data = Path(small_stock)
    freed = {f"{key}.estimate": True for key in ["parameters.sigma_r", *HYPERPARAMETERS]}
    model = sbt_jax.load_model(data, [data / "settings.toml", freed])
    start = data / "true_parameters.json"
    order = [model.names.index(_TMB_NAMES[name]) for name in peer["names"]]

    marginal = Marginal(Objective(model._problem), random_effects(model._problem))
    mode, estimate = marginal.at(model.vector(read_parameters(start))), model.optimise()
    if mode is None:
        raise RuntimeError("The random effects have no mode at the true scalars.")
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
    if not all(difference < 0.02 for difference in differences.values()):
        raise RuntimeError(f"The two Laplace approximations disagree: {differences}")
    return differences | {"held at the edge": list(estimate._solution.held)}
