"""`sample`: the posterior of a fit, or of each cell of a grid, by NUTS."""

import shutil
from typing import Any

from sbt_jax import limits
from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.posterior.chains import ChainTask, ModeTask, find_whitening, sample_chain
from sbt_jax.conditioning.posterior.results import GROUPS, Groups, chains_joined, posterior_outputs
from sbt_jax.data.folder import Folder
from sbt_jax.errors import InputError, log
from sbt_jax.runs.conditioned import cell_weights_of, cells_of, fitted_cell, posterior_name
from sbt_jax.runs.files import arrays_from_netcdf
from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.run import Run, open_run
from sbt_jax.runs.writer import RunWriter, new_run
from sbt_jax.settings import Config

_FROM_THE_FIT = ("sources", "residuals", "harvest_cap", "reference_year")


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
        outputs = posterior_outputs(
            cells, weights, lambda cell: _read_groups(writer, posterior_name(cell, cells))
        )
        summary, own = outputs.summary, {"parameters", *outputs.tables, *outputs.arrays}
        for path in run.path.glob("*.*"):
            # The fits to the data are shown at the mode, or at the heaviest cell's.
            if path.suffix in (".csv", ".nc") and path.stem not in own:
                writer.write(path.name, path.read_bytes())
        summary |= {key: run.summary[key] for key in _FROM_THE_FIT}
        summary["converged"] &= run.converged
        summary["warnings"] += run.summary["warnings"]
        return writer.finish(outputs)


def _sample_cells(
    run: Run, fitted: Cells, cells: Cells, waiting: list[int], writer: RunWriter, workers: Workers
) -> None:
    number, chains = {cells.all[i]: i for i in waiting}, range(cells.settings.sample.chains)

    def chain_name(cell: int, chain: int) -> str:
        return f"chains/{cell:04d}/{chain}"

    def join_if_complete(cell: int) -> None:
        if all(writer.has(f"{chain_name(cell, chain)}.nc") for chain in chains):
            parts = [_read_groups(writer, chain_name(cell, chain)) for chain in chains]
            writer.arrays(posterior_name(cell, cells), chains_joined(parts))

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
        writer.arrays(chain_name(number[task.cell], task.chain), groups)
        join_if_complete(number[task.cell])
        log.info(f"Finished {done} of {len(tasks)} chains.")
    shutil.rmtree(writer.folder / "chains", ignore_errors=True)


def _read_groups(writer: RunWriter, name: str) -> Groups:
    path = writer.folder / f"{name}.nc"
    try:
        return {group: arrays_from_netcdf(path, group) for group in GROUPS}
    except (OSError, ValueError):
        raise InputError(f"{path}: damaged. Delete this file, and it is sampled again.") from None
