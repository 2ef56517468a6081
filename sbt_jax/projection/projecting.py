"""`project`: the closed loop under a procedure, or a constant TAC, saved as a run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sbt_jax.errors import log
from sbt_jax.projection.chunks import check_chunk, discard_chunks, simulate
from sbt_jax.projection.experiment import (
    CONDITIONED,
    Experiment,
    ensemble_for,
    management_settings,
    prepare,
)
from sbt_jax.projection.legacy import write_legacy_tables
from sbt_jax.projection.outcomes import Outcomes
from sbt_jax.projection.procedures.user import STORED_AS
from sbt_jax.runs.compiling import float64
from sbt_jax.runs.execution import Workers
from sbt_jax.runs.run import Folder, Run, open_run
from sbt_jax.runs.writer import RunWriter, new_run
from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.management import CONSTANT


@float64
def project(
    run: Run | Folder,
    out: Folder,
    config: Config = None,
    *,
    catch: float | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    chunk: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Run:
    """Projects a fit, grid or posterior under the procedure in the settings.

    `catch` puts a constant TAC in its place, for the years after those already set.
    """
    parent = open_run(run, *CONDITIONED)
    check_chunk(chunk)
    settings = management_settings(parent, with_options(config, replicates, seed))
    if catch is not None:
        settings = under_constant(settings, catch)
    experiment = prepare(ensemble_for(parent, settings), settings)
    with (
        Workers(scheduler) as workers,
        experiment_run(out, "project", experiment, parent, overwrite) as writer,
    ):
        log.info(f"Projecting {settings.projection.replicates:,} replicates.")
        outcomes = Outcomes(experiment, simulate(experiment, workers, chunk, writer))
        return finish(writer, outcomes, outcomes.summary(parent))


def with_options(config: Config, replicates: int | None, seed: int | None) -> list[Any]:
    given = {"projection.replicates": replicates, "projection.seed": seed}
    return [*as_layers(config), {key: value for key, value in given.items() if value is not None}]


def as_layers(config: Config) -> list[Any]:
    if config is None:
        return []
    return (
        list(config) if isinstance(config, Sequence) and not isinstance(config, str) else [config]
    )


def under_constant(settings: Settings, catch: float | None) -> Settings:
    parameters = {} if catch is None else {"tac": float(catch)}
    return load_settings(
        settings.as_table() | {"procedure": {"name": CONSTANT, "parameters": parameters}}
    )


def stored_settings(experiment: Experiment) -> Settings:
    """The settings as a run keeps them, naming its own copy of a user's procedure."""
    if experiment.source is None:
        return experiment.settings
    return load_settings({"procedure.name": STORED_AS}, base=experiment.settings)


@contextmanager
def experiment_run(
    out: Folder, kind: str, experiment: Experiment, parent: Run, overwrite: bool
) -> Iterator[RunWriter]:
    with new_run(
        out,
        kind,
        experiment.frame.tables,
        stored_settings(experiment),
        overwrite=overwrite,
        resumable=True,
        seed=experiment.settings.projection.seed,
        parent=parent,
        depends_on=experiment.source,
    ) as writer:
        yield writer


def finish(writer: RunWriter, outcomes: Outcomes, summary: dict[str, Any]) -> Run:
    experiment, arrays = outcomes.experiment, outcomes.arrays()
    if experiment.source is not None:
        writer.write(STORED_AS, experiment.source.encode())
    writer.tables(outcomes.tables())
    for name, dataset in arrays.items():
        writer.arrays(name, dataset)
    if experiment.settings.projection.legacy_tables:
        write_legacy_tables(writer, outcomes)
    discard_chunks(writer)
    for warning in summary["warnings"]:
        log.warning(warning)
    return writer.finish(summary)
