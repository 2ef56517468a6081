"""`grid`: every cell fitted, weighted, and drawn into a reference set."""

import json
from pathlib import Path
from typing import Any

from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.grid.cells import Cells, Levels, usable_axes
from sbt_jax.conditioning.grid.fit_cells import fit_cells
from sbt_jax.conditioning.grid.results import grid_outputs
from sbt_jax.conditioning.grid.weights import Record
from sbt_jax.conditioning.setup.input_warnings import source_notes
from sbt_jax.conditioning.setup.inputs import read_inputs
from sbt_jax.data.folder import Data, Folder
from sbt_jax.errors import InputError, log, warn
from sbt_jax.progress import progress
from sbt_jax.runs.conditioned import cell_file
from sbt_jax.runs.run import Run
from sbt_jax.runs.trust import user_settings
from sbt_jax.runs.writer import RunWriter, fingerprint, new_run
from sbt_jax.settings import Config


def grid(
    data: Data,
    out: Folder,
    config: Config = None,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Run:
    """Fits every cell, weights them and draws the reference set. Repeat it to continue a run."""
    settings = user_settings(config)
    tables = read_inputs(data, settings)
    settings, warnings = usable_axes(tables, settings)
    cells = Cells(tables, settings, settings.grid.axes)
    cells.check_inputs(data)
    warnings += cells.validate()
    for note in source_notes(cells.problem(cells.centre).inputs.sources):
        log.info(note)
    warn(warnings)
    how: dict[str, Any] = {"overwrite": overwrite, "resumable": True, "seed": settings.grid.seed}
    with new_run(out, "grid", tables, settings, **how) as writer, Workers(scheduler) as workers:
        return writer.finish(grid_outputs(cells, kept_fits(cells, writer, workers, {}), warnings))


def kept_fits(
    cells: Cells, writer: RunWriter, workers: Workers, earlier: dict[Levels, Record]
) -> list[Record]:
    """Every cell's record. Each is written as it is fitted, and found again if interrupted."""
    name, records = {cell: cell_file(i) for i, cell in enumerate(cells.all)}, {}
    # A run may be continued with its axes in another order, so cells are known by their levels.
    stored = {f"cells/{p.name}": _read_record(p) for p in writer.folder.glob("cells/*.json")}
    by_levels = {fingerprint(record["fixed"]): record for record in stored.values()}
    for cell in cells.all:
        if (done := by_levels.get(fingerprint(cells.fixed(cell)))) is not None:
            records[cell] = done | {"fixed": cells.fixed(cell)}
            if stored.get(name[cell]) is not done:
                writer.json(name[cell], records[cell], indent=None)
    with progress("Cells", len(cells.all), len(records)) as bar:
        for cell, record in fit_cells(cells, workers, records, earlier):
            writer.json(name[cell], record, indent=None)
            records[cell] = record
            bar.advance()
    return [records[cell] for cell in cells.all]


def _read_record(path: Path) -> Record:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise InputError(
            f"{path}: damaged. Delete this file, and the cell is fitted again."
        ) from None
