"""`fit`: maximum penalised likelihood, with standard errors."""

from threadpoolctl import threadpool_limits

from sbt_jax.compute.workers import meanwhile
from sbt_jax.conditioning.fit.results import fit_outputs
from sbt_jax.conditioning.fit.solution import evidence
from sbt_jax.data.folder import Data, Folder
from sbt_jax.engine.model import model_of_data
from sbt_jax.outputs import Outputs
from sbt_jax.progress import progress
from sbt_jax.runs.run import Run
from sbt_jax.runs.writer import new_run
from sbt_jax.settings import Config


def fit(data: Data, out: Folder, config: Config = None, *, overwrite: bool = False) -> Run:
    """Fits the operating model from generic starting values, and writes the run to `out`.

    A fit that does not converge is saved too: see `Run.converged` and `summary["warnings"]`.
    """
    model = model_of_data(data, config)
    problem = model._problem
    with new_run(out, "fit", problem.frame.tables, problem.settings, overwrite=overwrite) as writer:
        solution = model.optimise()._solution
        with (
            threadpool_limits(1),
            progress("Results"),
            meanwhile(evidence, problem, solution) as log_evidence,  # it may need its own Hessian
        ):
            outputs = fit_outputs(problem, solution, model._warnings)
            writer.save(outputs)
            taken = {"log_evidence": log_evidence.result(), "evidence_beside_cap": True}
            return writer.finish(Outputs(outputs.summary | taken))
