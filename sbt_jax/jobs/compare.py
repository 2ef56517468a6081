"""`compare`: several procedures against several robustness tests, on common random numbers."""

from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers
from sbt_jax.data.folder import Folder
from sbt_jax.progress import tracked
from sbt_jax.projection.loop.chunks import check_chunk
from sbt_jax.runs.cases import REFERENCE, Choices, prepare_cases
from sbt_jax.runs.compared import ComparedCases, cases_run
from sbt_jax.runs.conditioned import CONDITIONED
from sbt_jax.runs.run import Run, open_run
from sbt_jax.settings import Config

ROBUSTNESS_TESTS = (
    "reclow", "rechigh", "gtqlow", "gtqtr", "gtod", "cpuenocrp", "highcpuecv", "highaerialcv",
    "updownq", "selrev", "selalt", "nouam", "missing-gt", "missing-cpue", "missing-ck",
)  # fmt: skip


@float64
def compare(
    run: Run | Folder,
    out: Folder,
    procedures: Choices | None = None,
    tests: Choices | None = None,
    config: Config = None,
    *,
    overrides: Config = None,
    replicates: int | None = None,
    seed: int | None = None,
    chunk: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> Run:
    """Runs each procedure under each test, and writes one table of performance, `comparison`.

    By default that is the settings' own procedure, under the reference case and the 15 robustness
    tests. A procedure may also be a .py or .R file, and a test another conditioned run. Settings
    apply as `config`, procedure, test, and last `overrides`, which is the command's --set.
    """
    parent = open_run(run, *CONDITIONED)
    check_chunk(chunk)
    cases = prepare_cases(
        parent, procedures, tests or [REFERENCE, *ROBUSTNESS_TESTS], config, overrides,
        replicates=replicates, seed=seed, trust_code=trust_code,
    )  # fmt: skip
    with (
        Workers(scheduler) as workers,
        cases_run(out, "compare", cases, parent, overwrite) as writer,
    ):
        compared = ComparedCases(writer, workers, chunk)
        for case, experiment in tracked(cases.experiments.items(), "Cases", len(cases.experiments)):
            compared.add(case, experiment)
        return compared.finish(cases.warnings)
