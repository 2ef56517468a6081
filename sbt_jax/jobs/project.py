"""`project`: the closed loop under a procedure, or a constant TAC, saved as a run."""

from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers, meanwhile
from sbt_jax.data.folder import Folder
from sbt_jax.engine.futures import futures_of
from sbt_jax.errors import log
from sbt_jax.projection.loop.chunks import check_chunk, simulate
from sbt_jax.projection.results.outcomes import Outcomes
from sbt_jax.runs.conditioned import CONDITIONED
from sbt_jax.runs.inherited import future_settings
from sbt_jax.runs.projected import KeptChunks, experiment_run, finish
from sbt_jax.runs.run import Run, open_run
from sbt_jax.runs.trust import with_whole_paths
from sbt_jax.settings import Config
from sbt_jax.settings.layers import differences, keys_within, under_constant, with_options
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
    trust_code: bool = False,
) -> Run:
    """Projects a fit, grid or posterior under the procedure in the settings.

    `catch` puts a constant TAC in its place, for the years after those already set.
    """
    parent = open_run(run, *CONDITIONED)
    check_chunk(chunk)
    settings = future_settings(parent, with_options(config, replicates, seed), trust_code)
    if catch is not None:
        inherited = with_whole_paths(parent.settings)
        for key in keys_within(differences(inherited, settings), ["procedure"]):
            if (key, settings.procedure.name) != ("procedure.name", CONSTANT):
                log.warning(f"Setting {key} is overridden by --catch.")
        settings = under_constant(settings, catch)
    experiment = futures_of(parent, settings, trust_code)._experiment
    with (
        Workers(scheduler) as workers,
        experiment_run(out, "project", experiment, parent, overwrite) as writer,
    ):
        log.info(f"Projecting {settings.projection.replicates:,} replicates.")
        with meanwhile(lambda: experiment.references.levels):  # tracing leaves a core idle
            results = simulate(experiment, workers, chunk, KeptChunks(writer))
        outcomes = Outcomes(experiment, results)
        return finish(writer, outcomes, outcomes.summary())
