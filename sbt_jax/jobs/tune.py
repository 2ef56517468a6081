"""`tune`: a procedure's parameters scaled until it meets a target for the stock."""

import json
from typing import Any

import tomli_w

from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers
from sbt_jax.data.folder import Folder
from sbt_jax.engine.futures import futures_of
from sbt_jax.projection.design.tuning import Trial, Tuner
from sbt_jax.projection.loop.chunks import check_chunk, simulate
from sbt_jax.projection.results.outcomes import Outcomes
from sbt_jax.runs.conditioned import CONDITIONED
from sbt_jax.runs.inherited import future_settings
from sbt_jax.runs.projected import (
    KeptChunks,
    experiment_run,
    finish,
    procedure_table,
)
from sbt_jax.runs.run import Run, open_run
from sbt_jax.settings import Config
from sbt_jax.settings.layers import with_options
from sbt_jax.settings.load import UNTUNED


@float64
def tune(
    run: Run | Folder,
    out: Folder,
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    chunk: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> Run:
    """Finds the multiplier on `tuning.parameters` that meets the target, and projects with it.

    If none does, the nearest one is projected and the run is marked as not converged.
    """
    parent = open_run(run, *CONDITIONED)
    check_chunk(chunk)
    settings = future_settings(parent, with_options(config, replicates, seed), trust_code)
    experiment = futures_of(parent, settings, trust_code)._experiment
    tuner = Tuner.of(experiment)
    with (
        Workers(scheduler) as workers,
        experiment_run(out, "tune", experiment, parent, overwrite) as writer,
    ):

        def kept_trial(multiplier: float) -> Trial:
            name = f"trials/{float(multiplier)!r}.json"
            if not writer.has(name):
                writer.json(name, tuner.trial(multiplier, workers, chunk))
            return json.loads((writer.folder / name).read_bytes())

        report, trials, unreached = tuner.search(kept_trial)
        tuned = experiment.with_parameters(report["parameters"])
        outcomes = Outcomes(tuned, simulate(tuned, workers, chunk, KeptChunks(writer)))
        summary: dict[str, Any] = outcomes.summary() | {"tuning": report}
        if unreached:
            summary["converged"] = False
            summary["warnings"].insert(0, unreached)
        writer.tables({"tuning": trials})
        heading = _heading(report, summary["converged"])
        writer.write("tuned.toml", (heading + tomli_w.dumps(procedure_table(tuned))).encode())
        return finish(writer, outcomes, summary)


def _heading(report: dict[str, Any], converged: bool) -> str:
    """The file is passed on without its run, so it says itself how far it can be relied on."""
    found = (
        f"the chance that relative TRO exceeds {report['level']:g} in {report['year']} is "
        f"{report['probability']:.3f}, for a target of {report['target_probability']:g}.\n"
    )
    if not report["reached"]:
        return f"{UNTUNED}: the target was not reached. With these, the nearest values, {found}"
    if not converged:
        return f"{UNTUNED}: the run has not converged. In it, {found}"
    return f"# Tuned: {found}"
