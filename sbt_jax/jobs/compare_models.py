"""`compare-models`: fits and posteriors of the same data, by evidence and by PSIS-LOO."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.conditioning.posterior.leave_one_out import (
    ALL,
    LARGEST_SHAPE,
    loo_table,
    pointwise_loo,
)
from sbt_jax.conditioning.setup.comparability import (
    data_differences,
    improper_priors,
    log_prior_mass,
    unchecked_observations,
)
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.folder import Folder
from sbt_jax.errors import InputError, warn
from sbt_jax.outputs import Outputs, plain
from sbt_jax.runs.conditioned import cells_of
from sbt_jax.runs.run import Run, distinct_names, open_run
from sbt_jax.runs.trust import require_trust
from sbt_jax.runs.writer import new_run


def compare_models(
    *runs: Run | Folder,
    out: Folder | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> dict[str, Any]:
    """Compares fits, and posteriors of fits. Runs on different data are refused.

    `models` has each one's log evidence and its probability at equal prior odds. `terms` has the
    fits' negative log-likelihoods by source, and `loo` the posteriors' PSIS-LOO by source.
    """
    opened = [open_run(run, "fit", "sample") for run in runs]
    named = dict(zip(distinct_names([run.path for run in opened]), opened, strict=True))
    if len(named) < max(len(runs), 2):
        raise InputError("Name two or more different runs to compare.")
    problems = {name: _problem_of(run, trust_code) for name, run in named.items()}
    first, *others = named
    if refusals := [
        f"{first} and {name} cannot be compared, as they are not of the same data: {difference}."
        for name in others
        for difference in data_differences(problems[first], problems[name])
    ]:
        raise InputError(refusals)

    models, warnings = _by_evidence(named, problems)
    warnings += unchecked_observations(list(problems.values()))
    terms = [
        {"model": name, "source": source, "negative_log": run.summary["components"][source]}
        for name, run in named.items()
        if run.kind == "fit"
        for source in run.summary["sources"]["used"]
    ]
    tables = {"models": models, "terms": pd.DataFrame(terms), "loo": pd.DataFrame()}
    posteriors = {name: run for name, run in named.items() if run.kind == "sample"}
    if posteriors:
        tables["loo"] = loo_table(
            {
                n: pointwise_loo(run.arrays("posterior", "log_likelihood"))
                for n, run in posteriors.items()
            }
        )
        warnings += [
            f"{row.model}: LOO is unreliable for {row.unreliable} of {row.observations} "
            f"observations (Pareto k over {LARGEST_SHAPE}), as each has much say in its own fit. "
            "That flatters flexible models."
            for row in tables["loo"].itertuples()
            if row.source == ALL and row.unreliable
        ]
    warnings += [
        f"{name} has not converged, so its figures may mislead."
        for name, run in named.items()
        if not run.converged
    ]
    warn(warnings)
    summary = {name: table.to_dict("records") for name, table in tables.items()} | {
        "converged": all(run.converged for run in opened),
        "warnings": warnings,
        "sources": opened[0].summary["sources"],
        "interval_level": opened[0].settings.interval_level,
        "relative_tro": opened[0].summary["relative_tro"],
    }
    if out is None:
        return plain(summary)
    inputs = problems[first].frame.tables
    if any(run.path.resolve().is_relative_to(Path(out).resolve()) for run in opened):
        raise InputError(f"{out}: this holds a run that is being read. Choose another --out.")
    with new_run(out, "compare-models", inputs, opened[0].settings, overwrite=overwrite) as writer:
        return writer.finish(Outputs(summary, {n: t for n, t in tables.items() if len(t)})).summary


def _problem_of(run: Run, trust_code: bool) -> Problem:
    if run.summary.get("from_grid"):
        raise InputError(
            f"{run.path}: a grid's posterior pools several models. Compare those of fits."
        )
    require_trust(run.settings.extension, trust_code)
    return cells_of(run).problem(())


def _by_evidence(
    named: dict[str, Run], problems: dict[str, Problem]
) -> tuple[pd.DataFrame, list[str]]:
    rows, improper, warnings = [], {}, []
    masses: dict[float, float] = {}  # a posterior has its fit's evidence, but other estimates
    for name, run in named.items():
        problem, summary = problems[name], run.summary
        estimates = {
            k: v["estimate"] if run.kind == "sample" else v for k, v in summary["estimates"].items()
        }
        scalars, is_sound = problem.fixed | estimates, run.converged or run.kind == "sample"
        evidence = summary.get("log_evidence") if is_sound else None
        if evidence is not None and not summary.get("evidence_beside_cap"):
            evidence = None
            warnings.append(f"{name}: its evidence is by an older method. Fit it again to compare.")
        if held := summary.get("laplace", {}).get("held_at_edge"):
            warnings.append(
                f"{name}: its evidence may be out by a few units, as {', '.join(held)} ran to the "
                "edge of its range."
            )
        if evidence is not None:
            evidence -= masses.setdefault(evidence, log_prior_mass(problem, scalars))
            improper[name] = improper_priors(problem, scalars)
        rows.append(
            {
                "model": name,
                "kind": run.kind,
                "parameters": problem.layout.size,
                "log_evidence": evidence,
            }
        )
    table = pd.DataFrame(rows).astype({"log_evidence": float})
    unshared = {
        part for own in improper.values() for other in improper.values() for part in own - other
    }
    if unshared:
        table["log_evidence"] = np.nan
        warnings.append(
            f"Evidence is not shown, as it means nothing unless all models share "
            f"{'; '.join(sorted(unshared))}."
        )
    return table.assign(probability=_probabilities(table["log_evidence"])), warnings


def _probabilities(log_evidence: pd.Series) -> pd.Series:
    """At equal prior odds. A posterior has its fit's evidence, and the two are one model."""
    odds = np.exp(log_evidence - log_evidence.max())
    if odds.nunique() < 2:
        return odds * np.nan  # a model is not certain because no rival has evidence
    return odds / odds.drop_duplicates().sum()
