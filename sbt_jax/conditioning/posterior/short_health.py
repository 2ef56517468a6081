"""Judging many short chains. Cells differ by design, so chains are compared only within a cell.

One cell's R-hat is too noisy at such lengths. As in the nested R-hat, the variance between chains
is therefore pooled, and set against what their autocorrelation alone would give.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy import ndarray
from scipy import stats
from scipy.special import ndtri

from sbt_jax.conditioning.posterior.draws import Groups
from sbt_jax.conditioning.posterior.health import (
    Health,
    effective_sizes,
    judged,
    watched_draws,
    worst_other,
)

_FALSE_ALARMS = 0.002  # the chance that any sound cell of a run is named
_LONGEST_MEMORY = 10.0  # draws; chains slower than this are not excused for differing
_STUCK = 0.5  # the share of a chain's iterations in which it has not moved


def memory(cells: Sequence[Float[ndarray, "chain draw *n"]]) -> Float[ndarray, "*n"]:
    """How many draws are worth one, from the lag-1 autocorrelation within all chains."""
    centred = [draws - draws.mean(axis=1, keepdims=True) for draws in cells]
    scaled = [own / own.std(axis=(0, 1)) for own in centred]
    products = sum(
        np.nan_to_num(own[:, 1:] * own[:, :-1]).sum(axis=(0, 1)) + len(own) for own in scaled
    )
    rho = np.clip(products / sum(own.shape[0] * (own.shape[1] - 1) for own in scaled), 0.0, 0.99)
    return np.minimum((1 + rho) / (1 - rho), _LONGEST_MEMORY)


def _between_over_within(draws: Float[ndarray, "chain draw *n"]) -> Float[ndarray, "*n"]:
    return draws.mean(axis=1).var(axis=0, ddof=1) / draws.var(axis=1, ddof=1).mean(axis=0)


def pooled_rhat(
    cells: Sequence[Float[ndarray, "chain draw *n"]], shares: Sequence[int]
) -> Float[ndarray, "*n"]:
    excused = memory(cells)
    excess = [_between_over_within(draws) - excused / draws.shape[1] for draws in cells]
    return np.sqrt(np.maximum(1 + np.average(excess, axis=0, weights=shares), 0.0))


def chance_of_disagreement(draws: Float[ndarray, "chain draw"], excused: float) -> float:
    """That sound chains' halves would differ as much as these do: an F test on normal scores."""
    halves = draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1)
    scores = ndtri((stats.rankdata(halves).reshape(halves.shape) - 0.375) / (halves.size + 0.25))
    independent = max(halves.shape[1] / excused, 2.0)
    ratio = independent * _between_over_within(scores)
    return float(stats.f.sf(ratio, len(halves) - 1, len(halves) * (independent - 1)))


def unmixed_cells(watched: Mapping[int, Mapping[str, ndarray]]) -> dict[int, str]:
    """The cells whose chains have not mixed, each with the sign of it."""
    names, found = list(next(iter(watched.values()))), {}
    for name in names:
        excused = float(memory([own[name] for own in watched.values()]))
        for cell, own in watched.items():
            if (np.diff(own[name], axis=1) == 0).mean(axis=1).max() > _STUCK:
                found[cell] = "a chain is stuck"
            elif not chance_of_disagreement(own[name], excused) > _FALSE_ALARMS / (
                len(watched) * len(names)
            ):
                found.setdefault(cell, f"its chains disagree on {name}")
    return dict(sorted(found.items()))


@np.errstate(all="ignore")
def grid_health(
    chains: Mapping[int, Groups], shares: Mapping[int, int], scalars: list[str], depth: int
) -> tuple[Health, dict[int, str]]:
    """The health of the whole, and the cells that have not mixed.

    The effective sample size counts only the draws that are given to the whole, less their cell's
    mean. That is cautious, since the spread between cells has no Monte Carlo error.
    """
    posteriors, counts = [chains[cell]["posterior"] for cell in shares], list(shares.values())
    last = min(int(own["year"][-1]) for own in posteriors)
    watched = {
        cell: watched_draws(own.sel(year=slice(last)), scalars)
        for cell, own in zip(shares, posteriors, strict=True)
    }
    rows, given = [], {}
    for name in next(iter(watched.values())):
        by_cell = [own[name] for own in watched.values()]
        given[name] = np.hstack(
            [own[:, :count] for own, count in zip(by_cell, counts, strict=True)]
        )
        within = np.hstack(
            [
                ((own - own.mean()) / (own.std() or 1.0))[:, :count]
                for own, count in zip(by_cell, counts, strict=True)
            ]
        )
        figures = {
            "mean": given[name].mean(),
            "sd": given[name].std(),
            "rhat": float(pooled_rhat(by_cell, counts)),
        }
        rows.append({"name": name} | figures | effective_sizes(within))

    def rhat_of(name: str) -> ndarray:
        alike = [
            i
            for i, own in enumerate(posteriors)
            if name in own and own[name].shape[2:] == posteriors[0][name].shape[2:]
        ]
        return pooled_rhat(
            [posteriors[i][name].to_numpy() for i in alike], [counts[i] for i in alike]
        )

    steps = xr.concat(
        [chains[cell]["sample_stats"].isel(draw=slice(n)) for cell, n in shares.items()], "draw"
    )
    others = worst_other(posteriors[0], rhat_of)
    health = judged(pd.DataFrame(rows), others, given, steps, depth, "sample.total_draws")
    return health, unmixed_cells(watched)
