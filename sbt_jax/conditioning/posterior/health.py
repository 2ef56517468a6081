"""Whether chains can be trusted, and in plain words why not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from jaxtyping import Float

from sbt_jax.limits import LARGEST_RHAT, SMALLEST_ESS

LARGEST_DIVERGENT_SHARE = 0.005
_LARGEST_OTHER_RHAT = 1.05  # among hundreds of field cells, a few pass 1.01 by chance


@dataclass(frozen=True)
class Health:
    table: pd.DataFrame  # of the estimated scalars and the last year's TRO
    divergences: int
    draws: int
    faults: list[str]  # these mean that it has not converged
    cautions: list[str]


def watched_draws(posterior: xr.Dataset, scalars: list[str]) -> dict[str, np.ndarray]:
    last_tro = {f"tro[{int(posterior['year'][-1])}]": posterior["tro"].to_numpy()[..., -1]}
    return {name: posterior[name].to_numpy() for name in scalars} | last_tro


def effective_sizes(draws: Float[np.ndarray, "chain draw"]) -> dict[str, float]:
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return {"ess_bulk": float(array_stats.ess(draws)), "ess_tail": float(tail)}


def sampler_health(
    posterior: xr.Dataset, stats: xr.Dataset, scalars: list[str], depth: int
) -> Health:
    from numpyro.diagnostics import split_gelman_rubin

    watched, rows = watched_draws(posterior, scalars), []
    with np.errstate(all="ignore"):
        for name, draws in watched.items():
            # ArviZ needs two chains; the halves of one still show a drift.
            chains = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
            figures = {
                "mean": draws.mean(),
                "sd": draws.std(),
                "rhat": float(array_stats.rhat(chains)),
            }
            rows.append({"name": name} | figures | effective_sizes(draws))
        others = worst_other(posterior, lambda name: split_gelman_rubin(posterior[name].to_numpy()))
    return judged(pd.DataFrame(rows), others, watched, stats, depth, "sample.draws")


def judged(
    table: pd.DataFrame,
    others: tuple[str, float],
    watched: dict[str, np.ndarray],
    stats: xr.Dataset,
    depth: int,
    more: str,
) -> Health:
    """`others` is the worst of the recruits and selectivity, and `more` the setting for draws."""
    diverging = stats["diverging"].to_numpy()

    def listed(chosen: pd.Series, column: str, style: str) -> str:
        return ", ".join(f"{r['name']} ({r[column]:{style}})" for _, r in table[chosen].iterrows())

    faults: list[str] = []
    cautions: list[str] = []
    if (unmixed := ~(table["rhat"] < LARGEST_RHAT)).any():
        faults.append(
            f"The chains disagree: R-hat is not under {LARGEST_RHAT} for "
            f"{listed(unmixed, 'rhat', '.3f')}. Raise {more} and sample.warmup."
        )
    if (few := ~(table["ess_bulk"] > SMALLEST_ESS)).any():
        faults.append(
            f"Too few effective draws: bulk ESS is not over {SMALLEST_ESS} for "
            f"{listed(few, 'ess_bulk', '.0f')}. Raise {more}."
        )
    if others[1] > _LARGEST_OTHER_RHAT:
        faults.append(f"The chains disagree on {others[0]}: its R-hat is {others[1]:.2f}.")
    if diverging.any():
        shifts = {
            n: (v[diverging].mean() - v.mean()) / (v.std() + 1e-300) for n, v in watched.items()
        }
        name = max(shifts, key=lambda n: abs(shifts[n]))
        (faults if diverging.mean() >= LARGEST_DIVERGENT_SHARE else cautions).append(
            f"{diverging.sum()} of {diverging.size} draws were divergent, so part of the posterior "
            f"may be missed. They differ most from the others in {name} ({shifts[name]:+.1f} SDs). "
            "Raise sample.target_acceptance."
        )
    if (saturated := float((stats["n_steps"] >= 2**depth - 1).mean())) > 0.2:
        cautions.append(
            f"{saturated:.0%} of draws reached sample.max_tree_depth, which slows mixing."
        )
    return Health(table, int(diverging.sum()), diverging.size, faults, cautions)


def worst_other(posterior: xr.Dataset, rhat_of: Callable[[str], np.ndarray]) -> tuple[str, float]:
    """The recruitment or selectivity cell with the largest R-hat."""
    worst = "", 0.0
    for name, draws in posterior.data_vars.items():
        if draws.ndim > 2 and str(name).startswith(("recruits", "selectivity")):
            rhat = np.nan_to_num(rhat_of(str(name)), nan=1.0)  # NaN if constant
            place = np.unravel_index(np.argmax(rhat), rhat.shape)
            labels = [
                str(draws[axis].item(i)) for axis, i in zip(draws.dims[2:], place, strict=True)
            ]
            worst = max(
                worst, (f"{name}[{', '.join(labels)}]", float(rhat[place])), key=lambda w: w[1]
            )
    return worst
