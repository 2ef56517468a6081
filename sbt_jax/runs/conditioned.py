"""The fitted stocks that a fit, grid or posterior holds."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sbt_jax.conditioning.ensemble import (
    Ensemble,
    Member,
    Origin,
    laplace_ensemble,
    optima_ensemble,
    posterior_ensemble,
)
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.setup.inputs import read_inputs
from sbt_jax.conditioning.setup.parameter_file import as_parameters, at_parameters
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError, log
from sbt_jax.runs.inherited import inherited_changes
from sbt_jax.runs.run import Run, inputs_folder, open_run
from sbt_jax.runs.trust import require_trust
from sbt_jax.settings import Settings
from sbt_jax.settings.schema import MANAGEMENT_TABLES

if TYPE_CHECKING:
    import xarray as xr

CONDITIONED = ("fit", "grid", "sample")
OBJECTIVE_RECORD = "extension_check.json"


def cell_file(number: int) -> str:
    return f"cells/{number:04d}.json"


def axes_of(run: Run) -> dict[str, list[Any]]:
    """A run's axes in the order that numbers its cells, which its settings need not keep."""
    axes = run.settings.grid.axes
    if run.kind == "grid":
        return {name: axes[name] for name in run.summary["cells"][0]["fixed"]}
    order = run.summary.get("axes", axes) if run.summary.get("from_grid") else []
    return {name: axes[name] for name in order}


def run_inputs(run: Run) -> Tables:
    """The run's inputs, with its extension."""
    require_trust(run.settings.extension, trust_code=False)
    return read_inputs(inputs_folder(run), run.settings)


def cells_of(run: Run) -> Cells:
    """The run's cells. A plain fit is one cell on no axes."""
    cells = Cells(run_inputs(run), run.settings, axes_of(run))
    return cells.freeing(run.settings.sample.free, run.settings) if run.kind == "sample" else cells


def cell_weights_of(run: Run) -> dict[int, float]:
    """The weight of each cell that has any. A run with no converged fit is refused."""
    if run.kind == "sample":
        return {int(cell): weight for cell, weight in run.summary["cell_weights"].items()}
    listed = run.summary["cells"] if run.kind == "grid" else [{"weight": float(run.converged)}]
    weights = {i: cell["weight"] for i, cell in enumerate(listed) if cell["weight"] > 0}
    if not weights:
        raise InputError(
            f"{run.path}: this {run.kind} has not converged, so nothing can be built on it. "
            f"{run.summary['warnings'][0]}"
        )
    return weights


def fitted_cell(run: Run, cells: Cells, number: int) -> tuple[Problem, Point]:
    name = cell_file(number) if run.kind == "grid" else "parameters.json"
    values, problem = run.json(name), cells.problem(cells.all[number])
    problem, point = at_parameters(problem, values.get("parameters", values), str(run.path / name))
    if cells.tables.extension is not None:
        fitted = (values if run.kind == "grid" else run.summary)["components"]
        _check_unchanged(
            run, sum(fitted.values()), sum(describe(problem, point).components.values())
        )
    return problem, point


def objective_record(cells: Cells, number: int, point: Point) -> dict[str, Any]:
    """What a posterior keeps, so that a later change in its extension can be noticed."""
    problem = cells.problem(cells.all[number])
    description = describe(problem, point)
    return {
        "cell": number,
        "parameters": as_parameters(problem, point, description.scalars),
        "objective": sum(description.components.values()),
    }


def _check_record(run: Run, cells: Cells) -> None:
    record = run.json(OBJECTIVE_RECORD)
    problem = cells.problem(cells.all[record["cell"]])
    now = describe(*at_parameters(problem, record["parameters"], str(run.path / OBJECTIVE_RECORD)))
    _check_unchanged(run, record["objective"], sum(now.components.values()))


def _check_unchanged(run: Run, then: float, now: float) -> None:
    if not np.isclose(now, then, rtol=1e-7, atol=1e-5):
        raise InputError(
            f"{run.settings.extension}: the objective at this run's estimates is now {now:,.5f}, "
            f"and was {then:,.5f}. Something that the extension reads has changed; fit again. A "
            "file that is declared in OBSERVATIONS is kept with the run."
        )


def posterior_name(cell: int, cells: Cells) -> str:
    return f"cells/{cell:04d}" if cells.axes else "posterior"


def draw_ensemble(run: Run, replicates: int, seed: int, laplace: bool = False) -> Ensemble:
    """A stock for each replicate, which stays the same when more replicates are asked for.

    `laplace` gives each draw of a fit or cell its own point from the normal approximation.
    """
    cells, weights = cells_of(open_run(run, *CONDITIONED)), cell_weights_of(run)
    if run.kind == "sample":
        if cells.tables.extension is not None:
            _check_record(run, cells)

        def draws_of(cell: int) -> "xr.Dataset":
            return run.arrays(posterior_name(cell, cells), "posterior")

        return posterior_ensemble(cells, weights, draws_of, replicates, seed)
    drawn = run.table("reference_set")["cell"].to_numpy() if run.kind == "grid" else None
    optima = optima_ensemble(
        lambda cell: Member(*fitted_cell(run, cells, cell), cell), drawn, replicates
    )
    if not laplace:
        return optima
    outer_hessian = run.summary.get("laplace", {}).get("outer_hessian")
    return laplace_ensemble(optima, None if drawn is None else len(drawn), seed, outer_hessian)


def ensemble_for(run: Run, settings: Settings) -> Ensemble:
    """The stocks that a projection under these settings starts from."""
    options = settings.projection
    if options.laplace and run.kind == "sample":
        raise InputError(
            f"Setting projection.laplace: {run.path} holds posterior draws, which need no "
            "Laplace approximation."
        )
    if inherited := inherited_changes(run, settings, MANAGEMENT_TABLES):
        log.info(f"Not the defaults, but as {run.path} was given them: {', '.join(inherited)}.")
    ensemble = draw_ensemble(run, options.replicates, options.seed, options.laplace)
    origin = Origin(run.kind, run.converged, run.summary["sources"], run.summary["warnings"])
    return replace(ensemble, origin=origin)
