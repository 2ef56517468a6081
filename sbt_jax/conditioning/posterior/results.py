"""A posterior's summary: each cell judged, and all pooled by their weights."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from sbt_jax import intervals
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.grid.weights import described, systematic_sample
from sbt_jax.conditioning.posterior.health import sampler_health
from sbt_jax.conditioning.results.stock_tables import TRAJECTORIES, missing_points, trajectory_table
from sbt_jax.errors import warn
from sbt_jax.outputs import Outputs

Groups = dict[str, xr.Dataset]
GROUPS = ("posterior", "log_likelihood", "sample_stats")
_UNVARYING = 1e-9  # a range of log-likelihoods that is no more than their rounding
_REFERENCE_POINTS = ("msy", "f_msy", "tromsy_over_b0", "f_over_fmsy", "tro_over_tromsy")


def chains_joined(chains: list[Groups]) -> Groups:
    """Observations that no draw affects are left out: they inform nothing, and would break LOO."""
    joined = {name: xr.concat([chain[name] for chain in chains], "chain") for name in GROUPS}
    terms = joined["log_likelihood"]
    varies = {
        values.dims[-1]: np.ptp(values.to_numpy(), axis=(0, 1)) > _UNVARYING
        for values in terms.data_vars.values()
    }
    return joined | {
        "log_likelihood": terms.isel({axis: v for axis, v in varies.items() if v.any()})
    }


def posterior_outputs(
    cells: Cells, weights: dict[int, float], groups_of: Callable[[int], Groups]
) -> Outputs:
    options, rng = cells.settings.sample, np.random.default_rng(cells.settings.sample.seed)
    share = np.bincount(
        systematic_sample(np.array(list(weights.values())), options.draws, rng),
        minlength=len(weights),
    )
    healths, tables, status, thinned, warnings = [], [], [], [], []
    for cell, kept in zip(weights, share, strict=True):
        groups = groups_of(cell)
        scalars = cells.problem(cells.all[cell]).layout.free_names
        health = sampler_health(
            groups["posterior"], groups["sample_stats"], scalars, options.max_tree_depth
        )
        where = f"Cell {cell} ({described(cells.fixed(cells.all[cell]))}): " if cells.axes else ""
        warnings += [f"Not converged. {where}{fault}" for fault in health.faults]
        warnings += [where + caution for caution in health.cautions]
        healths.append(health)
        tables.append(health.table.assign(cell=cell))
        status.append(groups["posterior"][[*scalars, *TRAJECTORIES, *_REFERENCE_POINTS]])
        if cells.axes and kept:
            draws = np.arange(kept) * options.draws // kept
            groups["posterior"]["cell"] = xr.full_like(groups["sample_stats"]["n_steps"], cell)
            thinned.append({name: group.isel(draw=draws) for name, group in groups.items()})
    outputs = Outputs()
    if thinned:
        outputs.arrays["posterior"] = _combined(thinned, rng)
    pooled = _joined(status)
    draw_weights = np.tile(np.repeat(list(weights.values()), options.draws), options.chains)
    ranges = {
        str(name): intervals.quantiles(
            draws.to_numpy().reshape(len(draw_weights), *draws.shape[2:]),
            draw_weights if cells.axes else None,
        )
        for name, draws in pooled.data_vars.items()
    }
    warnings += missing_points(pooled["msy"].to_numpy().ravel(), draw_weights, "posterior")
    table, years = pd.concat(tables, ignore_index=True), pooled["year"].to_numpy()
    series = {name: ranges.pop(name) for name in TRAJECTORIES}
    outputs.tables = {"sampler": table, "trajectory": trajectory_table(years, series)}
    warn(warnings)
    outputs.summary = {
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
        "relative_tro": intervals.by_year(years, series["relative_tro"]),
    }
    return outputs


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
