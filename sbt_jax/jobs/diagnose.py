"""`diagnose`: checks of a fit, a grid's heaviest cell or a posterior."""

from typing import Any

import pandas as pd
import tomli_w

from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.diagnostics.base import base_of
from sbt_jax.conditioning.diagnostics.francis_weights import iterated_weights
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
from sbt_jax.settings import Config, Settings
from sbt_jax.settings.layers import defaults, differences, keys_within, no_effect_warnings
from sbt_jax.settings.load import UNTUNED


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
    settings = settings_after(run, config, trust_code=trust_code, refused=["fit.random"])
    options, out = settings.diagnose, out or run.path / "diagnostics"
    how: dict[str, Any] = {"overwrite": overwrite, "seed": options.seed, "parent": run}
    cells = cells_of(run)
    with new_run(out, "diagnose", cells.tables, settings, **how) as writer:
        summary: dict[str, Any] = {"converged": run.converged, "warnings": _unused(run, settings)}
        if not run.converged:
            summary["warnings"].append(
                f"The {run.kind} that these checks are of has not converged."
            )
        weights, files = cell_weights_of(run), {}
        heaviest = max(weights, key=lambda cell: weights[cell])
        problem = cells.problem(cells.all[heaviest])
        if run.kind == "sample":
            ensemble = draw_ensemble(run, options.predictive_draws, options.seed)
            tables = {"predictive": predictive_checks(ensemble, options.seed)}
            medians = {name: own["estimate"] for name, own in run.summary["estimates"].items()}
            scalars = medians | problem.fixed
        else:
            with Workers(scheduler) as workers:
                base = base_of(
                    cells, cells.all[heaviest], *fitted_cell(run, cells, heaviest), settings
                )
                tables, warnings = refit_tables(base, workers)
            summary["warnings"] += warnings
            summary["objective"], scalars = (
                base.objective,
                describe(base.problem, base.point).scalars,
            )
            if options.francis_rounds and problem.inputs.compositions:
                tables["francis_weights"], unsettled = iterated_weights(
                    base, options.francis_rounds
                )
                files["weights.toml"] = _report_weights(
                    tables["francis_weights"], unsettled, summary
                )
        if run.has("fit_compositions.csv"):
            fits = run.table("fit_compositions")
            tables["sample_sizes"] = effective_sample_sizes(fits, problem.settings, scalars)
        judge(tables, summary)
        summary["warnings"] += uncovered_terms(run.summary["sources"]["used"], tables)
        warn(summary["warnings"])
        summary |= {key: run.summary[key] for key in ("sources", "residuals", "relative_tro")}
        summary["interval_level"] = run.settings.interval_level
        return writer.finish(Outputs(summary, tables, files=files))


def _unused(run: Run, settings: Settings) -> list[str]:
    given = keys_within(differences(run.settings, settings), ["diagnose"])
    given = [key for key in given if key in differences(defaults(), settings)]
    if run.kind == "sample":
        own = ("diagnose.predictive_draws", "diagnose.seed")
        unused = {key: "a posterior is not refitted" for key in given if key not in own}
    else:
        reason = "only a posterior has predictive checks"
        unused = dict.fromkeys(keys_within(given, ["diagnose.predictive_draws"]), reason)
    if settings.interval_level != run.settings.interval_level:
        unused["interval_level"] = "the status is copied from the run"
    return no_effect_warnings(unused)


def _report_weights(rounds: pd.DataFrame, unsettled: str, summary: dict[str, Any]) -> str:
    """Adds the last round to the summary, and returns its weights as a file for --config."""
    last = rounds[rounds["round"] == rounds["round"].max()]
    weights = dict(zip(last["source"], last["weight"].tolist(), strict=True))
    summary["francis_weights"] = {
        "settled": not unsettled,
        "rounds": int(last["round"].iloc[0]),
        "weights": weights,
        "relative_tro": last["relative_tro"].iloc[0],
    }
    heading = "# Francis's weights, iterated until they settled.\n"
    if unsettled:
        summary["converged"] = False
        summary["warnings"].append(f"Francis's weights have not settled: {unsettled}.")
        heading = f"{UNTUNED}: Francis's weights had not settled: {unsettled}.\n"
    return heading + tomli_w.dumps({"weights": weights})
