"""The grid: every cell fitted, weighted, and drawn into a reference set."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from sbt_jax.conditioning.cell_fitting import CellFitter, CellTask
from sbt_jax.conditioning.cells import Cells, Levels, usable_axes
from sbt_jax.conditioning.checking import source_notes
from sbt_jax.conditioning.grid_outputs import write_grid
from sbt_jax.conditioning.parameter_file import at_parameters
from sbt_jax.conditioning.weights import Record, described
from sbt_jax.data.folder import read_tables
from sbt_jax.errors import InputError, log
from sbt_jax.runs.execution import Workers
from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.run import Folder, Run, open_run, run_inputs
from sbt_jax.runs.writer import RunWriter, fingerprint, new_run
from sbt_jax.settings import Config, load_settings


def cell_file(number: int) -> str:
    return f"cells/{number:04d}.json"


def grid(
    data: Folder,
    out: Folder,
    config: Config = None,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Run:
    """Fits every cell, weights them and draws the reference set. Repeat it to continue a run."""
    settings = load_settings(config)
    tables = read_tables(Path(data), settings)
    settings, warnings = usable_axes(tables, settings)
    cells = Cells(tables, settings, settings.grid.axes)
    cells.check_inputs(Path(data))
    warnings += cells.validate()
    for note in source_notes(cells.problem(cells.centre).inputs.sources):
        log.info(note)
    for warning in warnings:
        log.warning(warning)
    options: dict[str, Any] = {
        "overwrite": overwrite,
        "resumable": True,
        "seed": settings.grid.seed,
    }
    with new_run(out, "grid", tables, settings, **options) as writer, Workers(scheduler) as workers:
        records = _fit_cells(cells, writer, workers, {})
        return writer.finish(write_grid(writer, cells, records, warnings))


def reweight(
    run: Run | Folder,
    out: Folder,
    config: Config = None,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Run:
    """The same fitted cells under other `grid` settings: priors, scored axes, score or draws."""
    run = open_run(run, "grid")
    settings = settings_after(run, config, refused=["grid.axes", "fit.random"], reweighs=True)
    cells = Cells(run_inputs(run), settings, axes_of(run))
    earlier = {cell: run.json(cell_file(i)) for i, cell in enumerate(cells.all)}
    options: dict[str, Any] = {
        "overwrite": overwrite,
        "resumable": True,
        "seed": settings.grid.seed,
    }
    with (
        new_run(out, "grid", cells.tables, settings, parent=run, **options) as writer,
        Workers(scheduler) as workers,
    ):
        records = _fit_cells(cells, writer, workers, earlier)
        return writer.finish(write_grid(writer, cells, records, cells.validate()))


def axes_of(run: Run) -> dict[str, list[Any]]:
    """A run's axes in the order that numbers its cells, which its settings need not keep."""
    axes = run.settings.grid.axes
    if run.kind == "grid":
        return {name: axes[name] for name in run.summary["cells"][0]["fixed"]}
    order = run.summary.get("axes", axes) if run.summary.get("from_grid") else []
    return {name: axes[name] for name in order}


def _fit_cells(
    cells: Cells, writer: RunWriter, workers: Workers, earlier: dict[Levels, Record]
) -> list[Record]:
    """Fits outwards from the centre, a ring at a time. `earlier` were fitted by another run."""
    options = cells.settings.grid
    fitter = CellFitter(cells, with_hessians=options.hessians or options.score == "evidence")
    number, records = {cell: i for i, cell in enumerate(cells.all)}, {}

    def keep(cell: Levels, record: Record) -> None:
        writer.json(cell_file(number[cell]), record, indent=None)
        records[cell] = record

    def task(cell: Levels) -> CellTask:
        if cell in earlier:
            problem = cells.problem(cell)
            return CellTask(
                cell, {cell: at_parameters(problem, earlier[cell]["parameters"], "cell")[1]}
            )
        known = [c for c in [*cells.neighbours(cell), cells.anchor(cell)] if c != cell]
        return CellTask(
            cell, {c: np.array(records[c]["vector"]) for c in known if records[c]["converged"]}
        )

    # A run may be continued with its axes in another order, so cells are known by their levels.
    stored = {f"cells/{p.name}": _read_record(p) for p in writer.folder.glob("cells/*.json")}
    by_levels = {fingerprint(record["fixed"]): record for record in stored.values()}
    for cell in cells.all:
        levels = cells.fixed(cell)
        if (done := by_levels.get(fingerprint(levels))) is not None:
            records[cell] = done | {"fixed": levels}
            if stored.get(cell_file(number[cell])) is not done:
                keep(cell, records[cell])
        elif (done := earlier.get(cell)) is not None:
            lacks_hessian = (
                fitter.with_hessians and done["converged"] and done["log_evidence"] is None
            )
            if not lacks_hessian:
                keep(cell, done)
    for ring in range(max(map(cells.distance, cells.all)) + 1):
        tasks = [task(c) for c in cells.all if cells.distance(c) == ring and c not in records]
        for finished, record in workers.map(CellFitter.fit, fitter, tasks):
            keep(finished.cell, record)
            outcome = f"objective {record['objective']:,.3f}" if record["converged"] else "FAILED"
            log.info(
                f"Cell {len(records)} of {len(number)}: {described(record['fixed'])}: {outcome}"
            )
    return [records[cell] for cell in cells.all]


def _read_record(path: Path) -> Record:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise InputError(
            f"{path}: damaged. Delete this file, and the cell is fitted again."
        ) from None
