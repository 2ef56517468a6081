"""`project`: the closed loop under a procedure, or a constant TAC, saved as a run."""

from sbt_jax.errors import log
from sbt_jax.projection.chunks import check_chunk, simulate
from sbt_jax.projection.experiment import CONDITIONED, ensemble_for, prepare
from sbt_jax.projection.options import management_settings, under_constant, with_options
from sbt_jax.projection.outcomes import Outcomes
from sbt_jax.projection.saving import experiment_run, finish
from sbt_jax.runs.compiling import float64
from sbt_jax.runs.execution import Workers
from sbt_jax.runs.run import Folder, Run, open_run
from sbt_jax.settings import Config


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
