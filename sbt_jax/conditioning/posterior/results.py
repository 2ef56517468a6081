"""A posterior's summary: each cell judged, and all pooled by their weights."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from sbt_jax import intervals
from sbt_jax.conditioning.ensemble import posterior_points
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.grid.weights import described, systematic_sample
from sbt_jax.conditioning.posterior.draws import Groups
from sbt_jax.conditioning.posterior.health import Health, sampler_health
from sbt_jax.conditioning.posterior.priors import prior_table
from sbt_jax.conditioning.posterior.short_health import grid_health
from sbt_jax.conditioning.results.median_status import median_status
from sbt_jax.conditioning.results.stock_tables import (
    DEPLETION_LIMIT,
    STATUS_SERIES,
    missing_points,
    status_summary,
    trajectory_table,
)
from sbt_jax.errors import warn
from sbt_jax.outputs import Outputs

_REFERENCE_POINTS = ("msy", "f_msy", "tromsy_over_b0", "f_over_fmsy", "tro_over_tromsy")


def posterior_outputs(
    cells: Cells, weights: dict[int, float], groups_of: Callable[[int], Groups]
) -> Outputs:
    """For long chains: each cell is judged by itself, and all draws are pooled by weight."""
    options, rng = cells.settings.sample, np.random.default_rng(cells.settings.sample.seed)
    share = np.bincount(
        systematic_sample(np.array(list(weights.values())), options.draws, rng),
        minlength=len(weights),
    )
    healths, status, thinned, typical = [], [], [], {}
    for cell, kept in zip(weights, share, strict=True):
        groups, scalars = groups_of(cell), cells.problem(cells.all[cell]).layout.free_names
        health = sampler_health(
            groups["posterior"], groups["sample_stats"], scalars, options.max_tree_depth
        )
        where = f"{_named(cells, cell)}: " if cells.axes else ""
        healths.append(replace(
            health,
            table=health.table.assign(cell=cell),
            faults=[where + fault for fault in health.faults],
            cautions=[where + caution for caution in health.cautions],
        ))  # fmt: skip
        status.append(groups["posterior"][[*scalars, *STATUS_SERIES, *_REFERENCE_POINTS]])
        if cells.axes and kept:
            thinned.append(_part(groups, cell, np.arange(kept) * options.draws // kept))
        if kept:
            typical[cell] = (thinned[-1] if cells.axes else groups)["posterior"]
    draw_weights = np.tile(np.repeat(list(weights.values()), options.draws), options.chains)
    outputs = _outputs(
        cells, weights, _joined(status), draw_weights if cells.axes else None, healths
    )
    outputs.tables |= _median_status(cells, typical)
    return replace(outputs, arrays={"posterior": _combined(thinned, rng)} if thinned else {})


def short_chain_outputs(cells: Cells, shares: dict[int, int], chains: dict[int, Groups]) -> Outputs:
    """For short chains: each cell gives its share of the draws, and the whole is judged."""
    options = cells.settings.sample
    parts = [_part(chains[cell], cell, np.arange(count)) for cell, count in shares.items()]
    whole = _combined(parts, np.random.default_rng(options.seed))
    free = cells.problem(cells.all[next(iter(shares))]).layout.free_names
    scalars = [name for name in free if name in whole["posterior"]]
    health, unmixed = grid_health(chains, shares, scalars, options.max_tree_depth)
    weights = {cell: count / sum(shares.values()) for cell, count in shares.items()}
    faults = [
        f"{_named(cells, cell)}, with {weights[cell]:.2%} of the draws, has not mixed: {sign}. "
        "Raise sample.total_draws or sample.target_acceptance."
        for cell, sign in unmixed.items()
    ]
    status = whole["posterior"][[*scalars, *STATUS_SERIES, *_REFERENCE_POINTS]]
    outputs = _outputs(
        cells, weights, status, None, [replace(health, faults=faults + health.faults)]
    )
    by_cell = {cell: part["posterior"] for cell, part in zip(shares, parts, strict=True)}
    outputs.tables |= _median_status(cells, by_cell)
    return replace(outputs, arrays={"posterior": whole})


def _median_status(cells: Cells, draws: dict[int, xr.Dataset]) -> dict[str, pd.DataFrame]:
    """`draws` are each cell's share of the whole."""
    latest = {cell: own["tro_over_tromsy"].to_numpy() for cell, own in draws.items()}
    places = [(cell, *place) for cell, own in latest.items() for place in np.ndindex(own.shape)]

    def stock_of(i: int) -> tuple:
        cell, chain, draw = places[i]
        problem = cells.problem(cells.all[cell]).without_stationarity()
        return problem, posterior_points(problem, draws[cell].isel(chain=[chain], draw=[draw]))[0]

    values = np.concatenate([own.ravel() for own in latest.values()])
    return median_status(values, np.ones(len(values)), stock_of)


def _named(cells: Cells, cell: int) -> str:
    return f"Cell {cell} ({described(cells.fixed(cells.all[cell]))})"


def _part(groups: Groups, cell: int, draws: Int[np.ndarray, "draw"]) -> Groups:
    part = {name: group.isel(draw=draws) for name, group in groups.items()}
    part["posterior"]["cell"] = xr.full_like(part["sample_stats"]["n_steps"], cell)
    return part


def _outputs(
    cells: Cells,
    weights: dict[int, float],
    pooled: xr.Dataset,
    draw_weights: Float[np.ndarray, "draw"] | None,
    healths: list[Health],
) -> Outputs:
    draws = {str(n): v.to_numpy().reshape(-1, *v.shape[2:]) for n, v in pooled.data_vars.items()}
    level, msy = cells.settings.interval_level, draws["msy"]
    ranges = {name: intervals.quantiles(own, draw_weights, level) for name, own in draws.items()}
    below_limit = np.average(draws["relative_tro"][:, -1] < DEPLETION_LIMIT, weights=draw_weights)
    warnings = [
        text
        for health in healths
        for text in [*(f"Not converged. {f}" for f in health.faults), *health.cautions]
    ] + missing_points(
        msy, np.ones(len(msy)) if draw_weights is None else draw_weights, "posterior"
    )
    warn(warnings)
    table = pd.concat([health.table for health in healths], ignore_index=True)
    years = pooled["year"].to_numpy()
    series = {name: ranges.pop(name) for name in STATUS_SERIES}
    heaviest = cells.problem(cells.all[max(weights, key=lambda cell: weights[cell])])
    summary = {
        "converged": not any(health.faults for health in healths),
        "max_rhat": table["rhat"].max(skipna=False),
        "min_ess": table["ess_bulk"].min(skipna=False),
        "divergences": sum(health.divergences for health in healths),
        "draws": sum(health.draws for health in healths),
        "from_grid": bool(cells.axes),
        "axes": list(cells.axes),
        "cell_weights": weights,
        "reference_points": {
            name: intervals.interval(ranges.pop(name)) for name in _REFERENCE_POINTS
        },
        "estimates": {name: intervals.interval(three) for name, three in ranges.items()},
        "warnings": warnings,
        **status_summary(years, series, below_limit, level),
    }
    tables = {
        "sampler": table,
        "trajectory": trajectory_table(years, series),
        "priors": prior_table(heaviest, pooled),
    }
    return Outputs(summary, tables)


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    """Cells' draws end to end, with the variables and labels that all of them have."""
    shared = [name for name in parts[0].data_vars if all(name in part for part in parts)]
    return xr.concat([part[shared] for part in parts], "draw", join="inner")


def _combined(parts: list[Groups], rng: np.random.Generator) -> Groups:
    """One posterior with each cell's share of the draws, shuffled so that any part is a sample."""
    joined = {name: _joined([part[name] for part in parts]) for name in parts[0]}
    order = rng.permutation(joined["posterior"].sizes["draw"])
    return {
        name: group.isel(draw=order).assign_coords(draw=np.arange(len(order)))
        if group.data_vars else group
        for name, group in joined.items()
    }  # fmt: skip
