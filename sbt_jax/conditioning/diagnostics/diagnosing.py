"""Runs the diagnostics of a fit, a grid's heaviest cell or a posterior, and judges them."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.conditioning.cells import Cells
from sbt_jax.conditioning.description import describe
from sbt_jax.conditioning.diagnostics import predictive, refits, retrospective
from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.diagnostics.profile import profile_point, profile_values
from sbt_jax.conditioning.diagnostics.sample_sizes import effective_sample_sizes
from sbt_jax.conditioning.ensemble import cell_weights_of, cells_of, fitted_cell
from sbt_jax.conditioning.fitting import solve
from sbt_jax.conditioning.optimising import carried_over
from sbt_jax.conditioning.scalars import field_of, setting_key
from sbt_jax.errors import InputError, log
from sbt_jax.runs.execution import Workers
from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.run import Folder, Run, open_run, run_inputs
from sbt_jax.runs.writer import new_run
from sbt_jax.settings import Config, Settings

_RHO_RANGE = (-0.15, 0.2)  # Hurtado-Ferro and others' rule of thumb for long-lived stocks
_BETTER_OPTIMUM = 1e-3
_EXTREME_P = 0.025


def diagnose(
    run: Run | Folder,
    config: Config = None,
    *,
    out: Folder | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Run:
    """Writes a run's diagnostics, by default to its own `diagnostics` folder, where `report` looks.

    A fit or a grid's heaviest cell is refitted in several ways; a posterior gets predictive checks.
    """
    run = open_run(run, "fit", "grid", "sample")
    settings = settings_after(run, config)
    options, out = settings.diagnose, out or run.path / "diagnostics"
    how: dict[str, Any] = {"overwrite": overwrite, "seed": options.seed, "parent": run}
    with new_run(out, "diagnose", run_inputs(run), settings, **how) as writer:
        summary: dict[str, Any] = {"converged": True, "warnings": []}
        if run.kind == "sample":
            tables = {
                "predictive": predictive.predictive_checks(
                    run, options.predictive_draws, options.seed
                )
            }
        else:
            with Workers(scheduler) as workers:
                base = _base(run, settings)
                tables = _refit(base, workers)
            summary["objective"] = sum(describe(base.problem, base.point).components.values())
        if run.has("fit_compositions.csv"):
            tables["sample_sizes"] = effective_sample_sizes(run.table("fit_compositions"))
        _judge(tables, summary)
        for warning in summary["warnings"]:
            log.warning(warning)
        writer.tables(tables)
        return writer.finish(
            summary | {key: run.summary[key] for key in ("sources", "residuals", "relative_tro")}
        )


def _base(run: Run, settings: Settings) -> Base:
    weights, fitted = cell_weights_of(run), cells_of(run)
    number = max(weights, key=lambda cell: weights[cell])
    cell, (problem, point) = fitted.all[number], fitted_cell(run, fitted, number)
    # A Laplace fit's variances stay at their estimates: each refit would otherwise take minutes.
    scalars, held = (
        describe(problem, point).scalars,
        {"estimate": False, "bounds": None, "prior": None},
    )
    changes: dict[str, Any] = {
        setting_key(name): held | {"start": scalars[name]}
        for name in problem.layout.free_names
        if field_of(name)
    }
    cells = Cells(fitted.tables, settings, fitted.axes, changes | {"fit.random": []})
    start = carried_over(problem, point, cells.problem(cell))
    return Base(cells, cell, solve(cells.problem(cell), start, with_hessian=False).optimum.point)


def _run_task(base: Base, task: tuple) -> dict[str, pd.DataFrame]:
    return task[0](base, *task[1:])


def _refit(base: Base, workers: Workers) -> dict[str, pd.DataFrame]:
    options, frame = base.cells.settings.diagnose, base.problem.frame
    if options.peels >= len(frame.years) - 1:
        raise InputError(f"Setting diagnose.peels: the model has only {len(frame.years)} years.")
    tasks: list[tuple] = [
        (retrospective.peel, k) for k in range(options.peels + 1) if options.peels
    ]
    for name, given in options.profiles.items():
        values = profile_values(base, name, given, options.profile_points)
        tasks += [(profile_point, name, value) for value in values]
    tasks += [(refits.jitter, trial) for trial in range(options.jitters)]
    tasks += [(refits.self_test, trial) for trial in range(options.self_tests)]
    results = {}
    for task, result in workers.map(_run_task, base, tasks):
        results[task] = result
        log.info(f"Finished {len(results)} of {len(tasks)} refits.")
    parts = defaultdict(list)
    for task in tasks:
        for name, table in results[task].items():
            parts[name].append(table)
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def _judge(tables: dict[str, pd.DataFrame], summary: dict[str, Any]) -> None:
    """Adds each diagnostic's figures, and warnings where they are poor, to the summary."""
    warnings = summary["warnings"]
    one_refit = {
        "retrospective": "peel",
        "profiles": "value",
        "jitter": "trial",
        "self_test": "trial",
    }
    for name, key in one_refit.items():
        if name in tables and len(
            failed := tables[name].loc[~tables[name]["converged"], key].unique()
        ):
            listed = ", ".join(f"{value:g}" for value in failed)
            warnings.append(f"Not converged, and left out: {name}, {key} {listed}.")
            summary["converged"] = False
    if "retrospective" in tables:
        rho = summary["mohns_rho"] = retrospective.mohns_rho(tables["retrospective"])
        if rho["tro"] is not None and not _RHO_RANGE[0] <= rho["tro"] <= _RHO_RANGE[1]:
            warnings.append(f"TRO has a retrospective pattern: Mohn's rho is {rho['tro']:.2f}.")
    if "hindcast" in tables:
        summary["mase"] = retrospective.mase(tables["hindcast"])
        warnings += [
            f"The model forecasts {source} worse than its last value does: MASE is {value:.2f}."
            for source, value in summary["mase"].items()
            if value is not None and value > 1
        ]
    if "jitter" in tables:
        gaps = tables["jitter"].query("converged")["objective"] - summary["objective"]
        summary["jitter"] = {
            "trials": len(tables["jitter"]),
            "at_the_fit": int((gaps.abs() <= _BETTER_OPTIMUM).sum()),
            "better": int((gaps < -_BETTER_OPTIMUM).sum()),
            "worse": int((gaps > _BETTER_OPTIMUM).sum()),
        }
        if summary["jitter"]["better"]:
            warnings.append(
                f"The fit is not the best optimum: a jittered start beat it by {-gaps.min():.3g}."
            )
    if "self_test" in tables:
        last = tables["self_test"].query("converged and year == year.max()")
        errors = (last["estimate"] / last["true"] - 1).groupby(last["quantity"])
        summary["self_test"] = {q: {"median_error": np.median(e), "sd": e.std()} for q, e in errors}
    if "predictive" in tables:
        summary["predictive_p"] = predictive.p_values(tables["predictive"])
        warnings += [
            f"The {source} data scatter {'more' if p < 0.5 else 'less'} than the model expects: "
            f"the posterior predictive p-value is {p:.3f}."
            for source, p in summary["predictive_p"].items()
            if not _EXTREME_P < p < 1 - _EXTREME_P
        ]
    if "sample_sizes" in tables:
        summary["sample_sizes"] = tables["sample_sizes"].set_index("source").to_dict("index")
