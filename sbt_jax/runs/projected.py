"""An experiment and its outcomes, saved as a run."""

import io
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbt_jax.data.folder import Folder, read_tables
from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError, log, warn
from sbt_jax.outputs import Outputs
from sbt_jax.projection.loop.closed_loop import Results
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.monitoring.sampling_plan import as_conditioned
from sbt_jax.projection.results.legacy_tables import legacy_tables
from sbt_jax.projection.results.outcomes import Outcomes
from sbt_jax.runs.kept_procedure import copies_of, digest_of, failure_files, naming_copies
from sbt_jax.runs.run import Run, inputs_folder, open_run
from sbt_jax.runs.writer import RunWriter, new_run
from sbt_jax.settings import Settings
from sbt_jax.settings.management import CAPE_TOWN


def procedure_files(experiment: Experiment) -> dict[str, Any]:
    return copies_of(experiment.loop.procedure)


def procedure_digest(experiment: Experiment) -> str | None:
    """Changes with a user's procedure and with whatever it reads, so that no run mixes two."""
    return digest_of(experiment.loop.procedure)


def stored_settings(experiment: Experiment) -> Settings:
    return naming_copies(experiment.settings, experiment.loop.procedure)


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
        depends_on=procedure_digest(experiment),
    ) as writer:
        yield writer


@dataclass(frozen=True)
class KeptChunks:
    writer: RunWriter
    folder: str = "chunks"

    def find(self, name: str) -> Results | None:
        path = self.writer.folder / self.folder / f"{name}.npz"
        try:
            with path.open("rb") as file, np.load(file) as stored:
                return dict(stored)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            log.warning(f"{path} is damaged, so its replicates are run again.")
            return None

    def keep(self, name: str, results: Results) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **results)
        self.writer.write(f"{self.folder}/{name}.npz", content.getbuffer())


def discard_chunks(writer: RunWriter) -> None:
    shutil.rmtree(writer.folder / "chunks", ignore_errors=True)


def finish(writer: RunWriter, outcomes: Outcomes, summary: dict[str, Any]) -> Run:
    experiment = outcomes.experiment
    outputs = Outputs(
        summary, outcomes.tables(), dict(outcomes.arrays()), procedure_files(experiment)
    )
    outputs.files |= failure_files(outcomes)
    if experiment.settings.projection.legacy_tables:
        outputs.files |= legacy_tables(outcomes)
    writer.save(outputs)
    discard_chunks(writer)
    warn(summary["warnings"])
    return writer.finish(Outputs(summary))


def monitored_run(run: Run | Folder) -> tuple[Run, Frame]:
    """A run with simulated data, and its inputs as the projection used them."""
    run = open_run(run, "project", "tune")
    if "index_correlations" not in run.summary:
        raise InputError(
            f"{run.path}: a constant catch simulates no data. Project under a procedure, or set "
            "monitoring.always = true."
        )
    return run, as_conditioned(
        Frame(read_tables(inputs_folder(run), run.settings), run.settings, run.summary["last_year"])
    )


def procedure_table(experiment: Experiment) -> dict[str, Any]:
    """The procedure at its present parameters, as a file for --config or --procedure."""
    table = stored_settings(experiment).as_table()
    if experiment.settings.procedure.name != CAPE_TOWN:
        return {"procedure": table["procedure"] | {"parameters": experiment.parameters}}
    own = {name: table[name] for name in ("procedure", "adult_model")}
    return own | {"cape_town": table["cape_town"] | experiment.parameters}
