"""The commands that give advice and project the stock."""

from pathlib import Path
from typing import Annotated

import typer

import sbt_jax
from sbt_jax.cli import management_summaries as summaries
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

OptionalOut = Annotated[Path | None, typer.Option("--out", metavar="RUN", help="Save it as a run.")]
Replicates = Annotated[int | None, typer.Option(metavar="N", help="How many futures to simulate.")]
Seed = Annotated[int | None, typer.Option(metavar="S", help="Another seed gives other futures.")]
Chunk = Annotated[
    int | None, typer.Option(metavar="N", help="Replicates run at once; results are the same.")
]


@app.command()
def tac(
    data: Data,
    year: Annotated[int, typer.Option(metavar="Y", help="The year of the decision.")],
    current_tac: Annotated[float, typer.Option(metavar="T", help="The TAC in force, in tonnes.")],
    out: OptionalOut = None,
    config: ConfigFiles = None,
    changes: Assignments = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Give a procedure's advice (Cape Town's) on real data, term by term."""
    advice = sbt_jax.tac(data, year, current_tac, out, layers(config, changes), overwrite=overwrite)
    conclude(advice.summary, as_json, lambda _: summaries.advice(advice))


@app.command()
def project(
    run: RunFolder,
    out: Out,
    catch: Annotated[
        float | None,
        typer.Option(metavar="T", help="A constant TAC in tonnes, after those already set."),
    ] = None,
    replicates: Replicates = None,
    seed: Seed = None,
    chunk: Chunk = None,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Project a fit, grid or posterior under a procedure (Cape Town) or a constant TAC."""
    settings = layers(config, changes, replicates=replicates, seed=seed)
    done = sbt_jax.project(
        run, out, settings, catch=catch, replicates=replicates, seed=seed,
        chunk=chunk, scheduler=scheduler, overwrite=overwrite, trust_code=trust_code,
    )  # fmt: skip
    conclude(done.summary, as_json, lambda _: summaries.projection(done))


@app.command()
def compare(
    run: RunFolder,
    out: Out,
    procedures: Annotated[
        list[str] | None,
        typer.Option(
            "--procedure",
            metavar="NAME",
            help="cape-town, constant, control-file, a study, or a TOML, .py or .R file, "
            "or LABEL=NAME. Repeatable.",
        ),
    ] = None,
    tests: Annotated[
        list[str] | None,
        typer.Option(
            "--test",
            metavar="NAME",
            help="reference, a study, a TOML file or another conditioned run. Repeatable; by "
            "default, reference and the 15 robustness tests.",
        ),
    ] = None,
    replicates: Replicates = None,
    seed: Seed = None,
    chunk: Chunk = None,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Run procedures against robustness tests, on common random numbers."""
    *files, last = layers(config, changes, replicates=replicates, seed=seed)
    done = sbt_jax.compare(
        run, out, procedures, tests, files, overrides=last, replicates=replicates, seed=seed,
        chunk=chunk, scheduler=scheduler, overwrite=overwrite, trust_code=trust_code,
    )  # fmt: skip
    conclude(done.summary, as_json, lambda _: summaries.comparison(done))


@app.command()
def tune(
    run: RunFolder,
    out: Out,
    replicates: Replicates = None,
    seed: Seed = None,
    chunk: Chunk = None,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Scale a procedure's parameters to meet a target, such as a 50% chance of 0.3 in 2035."""
    settings = layers(config, changes, replicates=replicates, seed=seed)
    done = sbt_jax.tune(
        run, out, settings, replicates=replicates, seed=seed, chunk=chunk,
        scheduler=scheduler, overwrite=overwrite, trust_code=trust_code,
    )  # fmt: skip
    conclude(done.summary, as_json, lambda _: summaries.tuning(done))


@app.command()
def exceptional(
    run: RunFolder,
    data: Data,
    out: OptionalOut = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Say where each new observation falls in the range that a closed loop projected."""
    result = sbt_jax.exceptional_circumstances(run, data, out, overwrite=overwrite)
    conclude(result, as_json, summaries.exceptional)


@app.command()
def replicate_data(
    run: RunFolder,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    replicate: Annotated[int, typer.Option(metavar="N", help="Counted from 0.")] = 0,
    as_json: Json = False,
) -> None:
    """Write one replicate's real and simulated data as a folder that `tac` reads."""
    folder = sbt_jax.replicate_data(run, replicate, out)
    said = f"The data are in {folder}. Give `tac` --config {folder / 'settings.toml'} with them."
    conclude({"folder": str(folder)}, as_json, lambda _: print(said))
