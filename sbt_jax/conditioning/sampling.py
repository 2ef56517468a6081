"""The posterior of a fit, or of each cell of a grid, by NUTS."""

import shutil
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sbt_jax import limits
from sbt_jax.conditioning.cells import Cells
from sbt_jax.conditioning.chains import ChainTask, ModeTask, find_whitening, sample_chain
from sbt_jax.conditioning.ensemble import cell_weights_of, cells_of, fitted_cell, posterior_name
from sbt_jax.conditioning.fitting import trajectory_table
from sbt_jax.conditioning.optimising import carried_over
from sbt_jax.conditioning.sampler_health import sampler_health
from sbt_jax.conditioning.stock_outputs import TRAJECTORIES, missing_points
from sbt_jax.conditioning.weights import described, systematic_sample
from sbt_jax.errors import InputError, log
from sbt_jax.runs import intervals
from sbt_jax.runs.execution import Workers
from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.run import Folder, Run, open_run
from sbt_jax.runs.writer import RunWriter, new_run
from sbt_jax.settings import Config

Groups = dict[str, xr.Dataset]
_REFERENCE_POINTS = ("msy", "f_msy", "tromsy_over_b0", "f_over_fmsy", "tro_over_tromsy")
_FROM_THE_FIT = ("sources", "residuals", "harvest_cap", "reference_year")


def sample(
    run: Run | Folder,
    out: Folder,
    config: Config = None,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Run:
    """Samples a fit, or each cell of a grid, combined by their weights. Repeat it to continue."""
    run = open_run(run, "fit", "grid")
    settings = settings_after(run, config)
    weights, fitted = cell_weights_of(run), cells_of(run)
    options = settings.sample
    cells = fitted.freeing(options.free, settings)
    size = (
        options.chains * (options.warmup + options.draws) * cells.problem(cells.centre).layout.size
    )
    if size > limits.POSTERIOR_VALUES:
        raise InputError(
            f"Setting sample.draws: chains × iterations × parameters is {size:,}, over the limit "
            f"of {limits.POSTERIOR_VALUES:,}."
        )
    how: dict[str, Any] = {"overwrite": overwrite, "resumable": True, "seed": options.seed}
    with new_run(out, "sample", cells.tables, settings, parent=run, **how) as writer:
        waiting = [i for i in weights if not writer.has(f"{posterior_name(i, cells)}.nc")]
        with Workers(scheduler) as workers:
            _sample_cells(run, fitted, cells, waiting, writer, workers)
        summary = _write_posterior(writer, cells, weights)
        for path in run.path.glob("*.*"):
            # The fits to the data are shown at the mode, or at the heaviest cell's.
            if (
                path.suffix in (".csv", ".nc")
                and not writer.has(path.name)
                and path.stem != "parameters"
            ):
                writer.write(path.name, path.read_bytes())
        summary |= {key: run.summary[key] for key in _FROM_THE_FIT}
        summary["converged"] &= run.converged
        summary["warnings"] += run.summary["warnings"]
        return writer.finish(summary)


def _sample_cells(
    run: Run, fitted: Cells, cells: Cells, waiting: list[int], writer: RunWriter, workers: Workers
) -> None:
    number, chains = {cells.all[i]: i for i in waiting}, range(cells.settings.sample.chains)

    def chain_name(cell: int, chain: int) -> str:
        return f"chains/{cell:04d}/{chain}"

    def join_if_complete(cell: int) -> None:
        if all(writer.has(f"{chain_name(cell, chain)}.nc") for chain in chains):
            parts = [_read_groups(writer, chain_name(cell, chain)) for chain in chains]
            joined = {name: xr.concat([part[name] for part in parts], "chain") for name in parts[0]}
            writer.arrays(posterior_name(cell, cells), xr.DataTree.from_dict(joined))

    modes = [
        ModeTask(cell, carried_over(*fitted_cell(run, fitted, i), cells.problem(cell)))
        for cell, i in number.items()
    ]
    log.info("Finding the mode and its Hessian.")
    whitenings = {task.cell: found for task, found in workers.map(find_whitening, cells, modes)}
    tasks = []
    for cell, i in number.items():
        missing = [chain for chain in chains if not writer.has(f"{chain_name(i, chain)}.nc")]
        tasks += [ChainTask(cell, chain, whitenings[cell]) for chain in missing]
        join_if_complete(i)
    for done, (task, groups) in enumerate(workers.map(sample_chain, cells, tasks), 1):
        writer.arrays(chain_name(number[task.cell], task.chain), xr.DataTree.from_dict(groups))
        join_if_complete(number[task.cell])
        log.info(f"Finished {done} of {len(tasks)} chains.")
    shutil.rmtree(writer.folder / "chains", ignore_errors=True)


def _read_groups(writer: RunWriter, name: str) -> Groups:
    path = writer.folder / f"{name}.nc"
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return {group: node.to_dataset().load() for group, node in tree.children.items()}
    except (OSError, ValueError):
        raise InputError(f"{path}: damaged. Delete this file, and it is sampled again.") from None


def _write_posterior(writer: RunWriter, cells: Cells, weights: dict[int, float]) -> dict[str, Any]:
    options, rng = cells.settings.sample, np.random.default_rng(cells.settings.sample.seed)
    share = np.bincount(
        systematic_sample(np.array(list(weights.values())), options.draws, rng),
        minlength=len(weights),
    )
    healths, tables, status, thinned, warnings = [], [], [], [], []
    for cell, kept in zip(weights, share, strict=True):
        groups = _read_groups(writer, posterior_name(cell, cells))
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
    if thinned:
        writer.arrays("posterior", xr.DataTree.from_dict(_combined(thinned, rng)))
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
    writer.tables({"sampler": table, "trajectory": trajectory_table(years, series)})
    for warning in warnings:
        log.warning(warning)
    return {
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
