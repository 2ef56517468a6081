"""`diagnose`: checks of a fit, a grid's heaviest cell or a posterior."""

from typing import Any

from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.diagnostics.base import base_of
from sbt_jax.conditioning.diagnostics.predictive import predictive_checks
from sbt_jax.conditioning.diagnostics.sample_sizes import effective_sample_sizes
from sbt_jax.conditioning.diagnostics.tasks import refit_tables
from sbt_jax.conditioning.diagnostics.verdicts import judge, uncovered_terms
from sbt_jax.conditioning.results.description import describe
from sbt_jax.data.folder import Folder
from sbt_jax.errors import warn
from sbt_jax.outputs import Outputs
from sbt_jax.runs.conditioned import (
    cell_weights_of,
    cells_of,
    draw_ensemble,
    fitted_cell,
)
from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.run import Run, open_run
from sbt_jax.runs.writer import new_run
from sbt_jax.settings import Config


def diagnose(
    run: Run | Folder,
    config: Config = None,
    *,
    out: Folder | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> Run:
    """Writes a run's diagnostics, by default to its own `diagnostics` folder, where `report` looks.

    A fit or a grid's heaviest cell is refitted in several ways; a posterior gets predictive checks.
    """
    run = open_run(run, "fit", "grid", "sample")
    settings = settings_after(run, config, trust_code=trust_code)
    options, out = settings.diagnose, out or run.path / "diagnostics"
    how: dict[str, Any] = {"overwrite": overwrite, "seed": options.seed, "parent": run}
    cells = cells_of(run)
    with new_run(out, "diagnose", cells.tables, settings, **how) as writer:
        summary: dict[str, Any] = {"converged": True, "warnings": []}
        if run.kind == "sample":
            ensemble = draw_ensemble(run, options.predictive_draws, options.seed)
            tables = {"predictive": predictive_checks(ensemble, options.seed)}
        else:
            weights = cell_weights_of(run)
            heaviest = max(weights, key=lambda cell: weights[cell])
            with Workers(scheduler) as workers:
                base = base_of(
                    cells, cells.all[heaviest], *fitted_cell(run, cells, heaviest), settings
                )
                tables, summary["warnings"] = refit_tables(base, workers)
            summary["objective"] = sum(describe(base.problem, base.point).components.values())
        if run.has("fit_compositions.csv"):
            tables["sample_sizes"] = effective_sample_sizes(run.table("fit_compositions"))
        judge(tables, summary)
        summary["warnings"] += uncovered_terms(run.summary["sources"]["used"], tables)
        warn(summary["warnings"])
        summary |= {key: run.summary[key] for key in ("sources", "residuals", "relative_tro")}
        return writer.finish(Outputs(summary, tables))
