"""`fit`: maximum penalised likelihood, with standard errors."""

from pathlib import Path

from threadpoolctl import threadpool_limits

from sbt_jax.conditioning.fit.results import fit_outputs
from sbt_jax.conditioning.fit.solution import checked_start, solve
from sbt_jax.conditioning.setup.input_warnings import input_warnings, source_notes
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.folder import read_tables
from sbt_jax.errors import log, warn
from sbt_jax.runs.run import Folder, Run
from sbt_jax.runs.trust import user_settings
from sbt_jax.runs.writer import new_run
from sbt_jax.settings import Config


def fit(data: Folder, out: Folder, config: Config = None, *, overwrite: bool = False) -> Run:
    """Fits the operating model from generic starting values, and writes the run to `out`.

    A fit that does not converge is saved too: see `Run.converged` and `summary["warnings"]`.
    """
    settings = user_settings(config)
    tables = read_tables(Path(data), settings)
    problem = Problem.build(tables, settings)
    warnings = announce(problem)
    with new_run(out, "fit", tables, settings, overwrite=overwrite) as writer, threadpool_limits(1):
        solution = solve(problem, checked_start(problem), label="Fitting")
        return writer.finish(fit_outputs(problem, solution, warnings))


def announce(problem: Problem) -> list[str]:
    """Says what is about to be fitted, and returns the warnings about its inputs."""
    warnings, frame = input_warnings(problem.inputs, problem.plan), problem.frame
    log.info(f"{problem.layout.size:,} parameters, {frame.first_year} to {frame.last_year}.")
    for note in source_notes(problem.inputs.sources):
        log.info(note)
    warn(warnings)
    return warnings
