"""`project`: the closed loop under a procedure, or a constant TAC, saved as a run."""

from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers
from sbt_jax.errors import log
from sbt_jax.projection.loop.chunks import check_chunk, simulate
from sbt_jax.projection.loop.experiment import prepare
from sbt_jax.projection.results.outcomes import Outcomes
from sbt_jax.runs.conditioned import CONDITIONED, ensemble_for
from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.projected import KeptChunks, experiment_run, finish
from sbt_jax.runs.run import Folder, Run, open_run
from sbt_jax.runs.trust import require_trust
from sbt_jax.settings import Config
from sbt_jax.settings.layers import under_constant, with_options
from sbt_jax.settings.schema import INFERENCE_TABLES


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
    trust_code: bool = False,
) -> Run:
    """Projects a fit, grid or posterior under the procedure in the settings.

    `catch` puts a constant TAC in its place, for the years after those already set.
    """
    parent = open_run(run, *CONDITIONED)
    check_chunk(chunk)
    settings = settings_after(
        parent, with_options(config, replicates, seed), refused=INFERENCE_TABLES
    )
    if catch is not None:
        settings = under_constant(settings, catch)
    require_trust(settings.procedure.name, trust_code)
    experiment = prepare(ensemble_for(parent, settings), settings)
    with (
        Workers(scheduler) as workers,
        experiment_run(out, "project", experiment, parent, overwrite) as writer,
    ):
        log.info(f"Projecting {settings.projection.replicates:,} replicates.")
        outcomes = Outcomes(experiment, simulate(experiment, workers, chunk, KeptChunks(writer)))
        return finish(writer, outcomes, outcomes.summary())
