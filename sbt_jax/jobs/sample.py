"""`sample`: the posterior of a fit, or of each cell of a grid, by NUTS."""

import shutil
from collections.abc import Callable
from typing import Any

from sbt_jax import limits
from sbt_jax.compute.workers import Workers, cores
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.posterior.chains import (
    ChainTask,
    ModeTask,
    expected_duration,
    find_whitening,
    sample_chain,
)
from sbt_jax.conditioning.posterior.draws import GROUPS, Groups, chains_joined
from sbt_jax.conditioning.posterior.results import posterior_outputs, short_chain_outputs
from sbt_jax.conditioning.posterior.short_chains import sample_cells, share_out
from sbt_jax.conditioning.setup.problem import Point
from sbt_jax.data.folder import Folder
from sbt_jax.errors import InputError, log
from sbt_jax.outputs import Outputs
from sbt_jax.progress import tracked
from sbt_jax.runs.conditioned import (
    OBJECTIVE_RECORD,
    cell_weights_of,
    cells_of,
    fitted_cell,
    objective_record,
    posterior_name,
)
from sbt_jax.runs.files import arrays_from_netcdf
from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.run import Run, open_run
from sbt_jax.runs.writer import RunWriter, new_run
from sbt_jax.settings import Config, load_settings
from sbt_jax.settings.inference import Sample

_FROM_THE_FIT = ("sources", "residuals", "harvest_cap", "reference_year")
_EVIDENCE = ("log_evidence", "evidence_beside_cap")


def sample(
    run: Run | Folder,
    out: Folder,
    config: Config = None,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> Run:
    """Samples a fit, or each cell of a grid, combined by their weights. Repeat it to continue."""
    run = open_run(run, "fit", "grid")
    settings = settings_after(run, config, trust_code=trust_code)
    weights, fitted = cell_weights_of(run), cells_of(run)
    options = settings.sample
    if options.total_draws and not fitted.axes:  # one cell has them all, in its usual chains
        each = max(-(-options.total_draws // options.chains), 8)
        settings = load_settings({"sample.draws": each}, base=settings)
    cells = fitted.freeing(options.free, settings)
    _check_size(cells)

    def optimum_of(cell: int) -> Point:
        return carried_over(*fitted_cell(run, fitted, cell), cells.problem(cells.all[cell]))

    how: dict[str, Any] = {"overwrite": overwrite, "resumable": True, "seed": options.seed}
    with new_run(out, "sample", cells.tables, settings, parent=run, **how) as writer:
        route = _short_chains if options.total_draws and cells.axes else _long_chains
        with Workers(scheduler) as workers:
            outputs = route(cells, weights, optimum_of, writer, workers)
        summary, own = outputs.summary, {"parameters", *outputs.tables, *outputs.arrays}
        for path in run.path.glob("*.*"):
            # The fits to the data are shown at the mode, or at the heaviest cell's.
            if path.suffix in (".csv", ".nc") and path.stem not in own:
                writer.write(path.name, path.read_bytes())
        summary |= {key: run.summary[key] for key in _FROM_THE_FIT}
        if not (options.free or run.summary.get("laplace", {}).get("held_at_edge")):
            summary |= {key: run.summary[key] for key in _EVIDENCE if key in run.summary}
        if cells.tables.extension is not None:
            cell = next(iter(weights))
            writer.json(OBJECTIVE_RECORD, objective_record(cells, cell, optimum_of(cell)))
        summary["converged"] &= run.converged
        summary["warnings"] += run.summary["warnings"]
        return writer.finish(outputs)


def _check_size(cells: Cells) -> None:
    options = cells.settings.sample
    key, iterations = "draws", options.chains * (options.warmup + options.draws)
    if options.total_draws and cells.axes:
        key, iterations = "total_draws", options.total_draws
        if ignored := [
            n for n in ("chains", "draws") if getattr(options, n) != getattr(Sample(), n)
        ]:
            log.warning(
                f"Setting sample.{' and sample.'.join(ignored)}: unused with sample.total_draws."
            )
    if (size := iterations * cells.problem(cells.centre).layout.size) > limits.POSTERIOR_VALUES:
        raise InputError(
            f"Setting sample.{key}: chains × iterations × parameters is {size:,}, over the limit "
            f"of {limits.POSTERIOR_VALUES:,}."
        )


def _short_chains(
    cells: Cells,
    weights: dict[int, float],
    optimum_of: Callable[[int], Point],
    writer: RunWriter,
    workers: Workers,
) -> Outputs:
    shares = share_out(weights, cells.settings.sample)
    names = {cell: posterior_name(cell, cells) for cell in shares}
    chains = {
        cell: _read_groups(writer, name) for cell, name in names.items() if writer.has(f"{name}.nc")
    }
    waiting = [cell for cell in shares if cell not in chains]
    for cell, groups in sample_cells(cells, shares, waiting, optimum_of, workers):
        writer.arrays(names[cell], groups)
        chains[cell] = groups
    return short_chain_outputs(cells, shares, chains)


def _long_chains(
    cells: Cells,
    weights: dict[int, float],
    optimum_of: Callable[[int], Point],
    writer: RunWriter,
    workers: Workers,
) -> Outputs:
    waiting = [i for i in weights if not writer.has(f"{posterior_name(i, cells)}.nc")]
    number, chains = {cells.all[i]: i for i in waiting}, range(cells.settings.sample.chains)

    def chain_name(cell: int, chain: int) -> str:
        return f"chains/{cell:04d}/{chain}"

    def join_if_complete(cell: int) -> None:
        if all(writer.has(f"{chain_name(cell, chain)}.nc") for chain in chains):
            parts = [_read_groups(writer, chain_name(cell, chain)) for chain in chains]
            writer.arrays(posterior_name(cell, cells), chains_joined(parts))

    modes = [ModeTask(cell, optimum_of(i)) for cell, i in number.items()]
    if cells.axes and modes:
        minutes = expected_duration(cells, modes[0], len(modes)) / 60 / cores()
        log.info(
            f"Long chains in {len(modes)} cells will take about {max(minutes, 1):,.0f} min on "
            f"{cores()} cores. --set sample.total_draws=4000 shares that many draws over the "
            "whole grid instead."
        )
    log.info("Finding the mode and its Hessian.")
    found = tracked(workers.map(find_whitening, cells, modes), "Modes", len(modes))
    whitenings = {task.cell: whitening for task, whitening in found}
    tasks = []
    for cell, i in number.items():
        missing = [chain for chain in chains if not writer.has(f"{chain_name(i, chain)}.nc")]
        tasks += [ChainTask(cell, chain, whitenings[cell]) for chain in missing]
        join_if_complete(i)
    for task, groups in tracked(workers.map(sample_chain, cells, tasks), "Chains", len(tasks)):
        writer.arrays(chain_name(number[task.cell], task.chain), groups)
        join_if_complete(number[task.cell])
    shutil.rmtree(writer.folder / "chains", ignore_errors=True)
    return posterior_outputs(
        cells, weights, lambda cell: _read_groups(writer, posterior_name(cell, cells))
    )


def _read_groups(writer: RunWriter, name: str) -> Groups:
    path = writer.folder / f"{name}.nc"
    try:
        return {group: arrays_from_netcdf(path, group) for group in GROUPS}
    except (OSError, ValueError):
        raise InputError(f"{path}: damaged. Delete this file, and it is sampled again.") from None
