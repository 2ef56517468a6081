"""An experiment and its outcomes, saved as a run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sbt_jax.errors import log
from sbt_jax.projection.chunks import discard_chunks
from sbt_jax.projection.experiment import Experiment
from sbt_jax.projection.legacy import write_legacy_tables
from sbt_jax.projection.outcomes import Outcomes
from sbt_jax.projection.procedures.user import STORED_AS
from sbt_jax.runs.run import Folder, Run
from sbt_jax.runs.writer import RunWriter, new_run
from sbt_jax.settings import Settings, load_settings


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
