"""`reweight`: a grid's cells under other weights, without refitting."""

from typing import Any

from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.grid.results import grid_outputs
from sbt_jax.data.folder import Folder
from sbt_jax.jobs.grid import kept_fits
from sbt_jax.runs.conditioned import axes_of, cell_file, run_inputs
from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.run import Run, open_run
from sbt_jax.runs.writer import new_run
from sbt_jax.settings import Config


def reweight(
    run: Run | Folder,
    out: Folder,
    config: Config = None,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> Run:
    """The same fitted cells under other `grid` settings: priors, scored axes, score or draws."""
    run = open_run(run, "grid")
    settings = settings_after(
        run, config, trust_code=trust_code, refused=["grid.axes", "fit.random"], reweighs=True
    )
    cells = Cells(run_inputs(run), settings, axes_of(run))
    earlier = {cell: run.json(cell_file(i)) for i, cell in enumerate(cells.all)}
    warnings = cells.validate()
    how: dict[str, Any] = {"overwrite": overwrite, "resumable": True, "seed": settings.grid.seed}
    with (
        new_run(out, "grid", cells.tables, settings, parent=run, **how) as writer,
        Workers(scheduler) as workers,
    ):
        records = kept_fits(cells, writer, workers, earlier)
        return writer.finish(grid_outputs(cells, records, warnings))
