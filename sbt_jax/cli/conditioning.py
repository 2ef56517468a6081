"""The commands that read data and fit the model."""

from pathlib import Path
from typing import Annotated

import typer

import sbt_jax
from sbt_jax.cli import conditioning_summaries as summaries
from sbt_jax.cli.app import app
from sbt_jax.cli.common import (
    Assignments,
    ConfigFiles,
    Data,
    Json,
    Out,
    Overwrite,
    RunFolder,
    Scheduler,
    TrustCode,
    conclude,
    layers,
)


@app.command()
def example(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another stock.")] = 1,
    small: Annotated[bool, typer.Option("--small", help="Fewer ages, years and fleets.")] = False,
    rebuilding: Annotated[
        bool, typer.Option("--rebuilding", help="The demo's stock, depleted and recovering.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write the input folder of a simulated stock, and its true values."""
    folder = sbt_jax.example(out, seed=seed, small=small, rebuilding=rebuilding)
    conclude(
        {"folder": str(folder)}, as_json, lambda _: print(f"Simulated inputs are in {folder}.")
    )


@app.command()
def studies(as_json: Json = False) -> None:
    """List the shipped studies, which --config takes by name."""
    conclude(sbt_jax.studies(), as_json, summaries.studies)


@app.command()
def check(
    data: Data,
    against: Annotated[
        Path | None,
        typer.Option(metavar="OLD", help="An earlier folder or run: say what has changed since."),
    ] = None,
    config: ConfigFiles = None,
    changes: Assignments = None,
    as_json: Json = False,
) -> None:
    """Validate the inputs, and say what was read, used, left out and odd."""
    result = sbt_jax.check(data, layers(config, changes), against=against)
    conclude(result, as_json, summaries.check)


@app.command()
def evaluate(
    data: Data,
    parameters: Annotated[Path, typer.Option(metavar="FILE", help="A parameter file.")],
    timed: Annotated[bool, typer.Option("--time", help="Time the value and gradient.")] = False,
    config: ConfigFiles = None,
    changes: Assignments = None,
    as_json: Json = False,
) -> None:
    """Compute the objective at given parameters."""
    result = sbt_jax.evaluate(data, parameters, layers(config, changes), timed=timed)
    conclude(result, as_json, summaries.evaluation)


@app.command()
def fit(
    data: Data,
    out: Out,
    config: ConfigFiles = None,
    changes: Assignments = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Fit the model by maximum penalised likelihood, with standard errors."""
    run = sbt_jax.fit(data, out, layers(config, changes), overwrite=overwrite)
    conclude(run.summary, as_json, lambda _: summaries.fit(run))


@app.command()
def grid(
    data: Data,
    out: Out,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Fit every cell of the grid, weight them, and draw the reference set."""
    run = sbt_jax.grid(data, out, layers(config, changes), scheduler=scheduler, overwrite=overwrite)
    conclude(run.summary, as_json, lambda _: summaries.grid(run))


@app.command()
def reweight(
    source: RunFolder,
    out: Out,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Weight a grid's cells anew, without refitting them."""
    settings = layers(config, changes)
    run = sbt_jax.reweight(
        source, out, settings, scheduler=scheduler, overwrite=overwrite, trust_code=trust_code
    )
    conclude(run.summary, as_json, lambda _: summaries.grid(run))


@app.command()
def sample(
    source: RunFolder,
    out: Out,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Sample the posterior of a fit, or of each cell of a grid, by NUTS."""
    settings = layers(config, changes)
    run = sbt_jax.sample(
        source, out, settings, scheduler=scheduler, overwrite=overwrite, trust_code=trust_code
    )
    conclude(run.summary, as_json, lambda _: summaries.sample(run))


@app.command()
def diagnose(
    source: RunFolder,
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="By default, RUN/diagnostics.")
    ] = None,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Run retrospectives, profiles, jittered starts and a self-test, or predictive checks."""
    settings = layers(config, changes)
    run = sbt_jax.diagnose(
        source, settings, out=out, scheduler=scheduler, overwrite=overwrite, trust_code=trust_code
    )
    conclude(run.summary, as_json, lambda _: summaries.diagnostics(run))
