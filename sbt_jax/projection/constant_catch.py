"""Projections under one constant TAC, and the TAC that meets a target."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.conditioning.ensemble import Member
from sbt_jax.errors import log
from sbt_jax.model.arrays import Scalar
from sbt_jax.projection.closed_loop import Loop, run_chunk
from sbt_jax.projection.experiment import CONDITIONED, Experiment, ensemble_for, prepare
from sbt_jax.projection.options import management_settings, under_constant, with_options
from sbt_jax.projection.outcomes import inherited_warnings
from sbt_jax.projection.performance import chance_of, quantile_of
from sbt_jax.projection.procedures.base import Constant
from sbt_jax.projection.start import Start
from sbt_jax.runs.compiling import Program, float64
from sbt_jax.runs.execution import in_threads
from sbt_jax.runs.run import Folder, Run, open_run
from sbt_jax.settings import Config, load_settings

_CHUNK = 100
_LARGEST_TAC = 1e12
_MOST_STEPS = 60
_UNMONITORED = {"monitoring.always": False, "projection.legacy_tables": False}


def constant_catch(
    run: Run | Folder, catch: float | None, config: Config, replicates: int | None, seed: int | None
) -> tuple[Experiment, list[Member], Run]:
    parent = open_run(run, *CONDITIONED)
    settings = management_settings(parent, with_options(config, replicates, seed))
    settings = load_settings(_UNMONITORED, base=under_constant(settings, catch))
    ensemble = ensemble_for(parent, settings)
    experiment = prepare(ensemble, settings)
    if not parent.converged:
        log.warning(f"{parent.path} has not converged.")
    for warning in experiment.warnings:
        log.warning(warning)
    return experiment, ensemble.members, parent


def at_tac(loop: Loop, tac: Scalar) -> Loop:
    return replace(loop, procedure=Constant({"tac": tac}))


def _tro_with_slope(loop: Loop, starts: Start, replicates: Int[Array, "replicate"]) -> Any:
    def relative_tro(tac: Scalar) -> Float[Array, "replicate year"]:
        return run_chunk(at_tac(loop, tac), starts, replicates)["tro"] / starts.b0[:, None]

    return jnp.stack(jax.jvp(relative_tro, (loop.procedure.parameters["tac"],), (1.0,)))


_tro_program = Program(_tro_with_slope)


def _tro_in_tuning_year(experiment: Experiment, tac: float) -> Float[np.ndarray, "2 replicate"]:
    """Each replicate's relative TRO, and its derivative by the TAC."""
    loop, member_of = experiment.with_parameters({"tac": tac}).loop, experiment.member_of_replicate
    year = experiment.timetable.tuning_year - experiment.timetable.years[0]

    def chunk(first: int) -> np.ndarray:
        replicates = np.minimum(first + np.arange(_CHUNK), len(member_of) - 1)
        starts = jax.tree.map(lambda each: each[member_of[replicates]], experiment.starts)
        return _tro_program(loop, starts, replicates)[:, :, year]

    return np.hstack(in_threads(chunk, range(0, len(member_of), _CHUNK)))[:, : len(member_of)]


@float64
def solve_constant_tac(
    run: Run | Folder,
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
) -> dict[str, Any]:
    """The constant TAC that meets the target of the `tuning` settings, by Newton's method.

    Where no TAC does, `tac` is None. `converged` is False then, and if the run has not converged.
    """
    experiment, _, parent = constant_catch(run, None, config, replicates, seed)
    target, steps = experiment.settings.tuning, 0

    def measure(tac: float) -> tuple[dict[str, Any], float, float]:
        tro, slopes = _tro_in_tuning_year(experiment, tac)
        quantile, error = quantile_of(tro, 1 - target.probability)
        rank = (1 - target.probability) * (len(tro) - 1)
        slope = float(np.interp(rank, np.arange(len(tro)), slopes[np.argsort(tro)]))
        found = {"tac": tac, "tac_error": float(error / abs(slope)) if slope else None}
        found |= {
            "relative_tro": float(quantile),
            "probability": float(chance_of(tro > target.level)[0]),
        }
        return found | {"year": experiment.timetable.tuning_year}, quantile - target.level, slope

    def unreached(found: dict[str, Any], cause: str) -> dict[str, Any]:
        warning = (
            f"No constant TAC meets the target: {cause} the chance is {found['probability']:.3f}."
        )
        log.warning(warning)
        return found | {
            "tac": None,
            "tac_error": None,
            "converged": False,
            "steps": steps,
            "warnings": [warning],
        }

    low, high = 0.0, _LARGEST_TAC
    for end, sign, cause in [(low, -1, "with no catch"), (high, 1, "with all that can be caught")]:
        found, gap, _ = measure(end)
        if sign * gap > target.tolerance:
            return unreached(found, cause)
    tac = experiment.timetable.current_tac
    for steps in range(1, _MOST_STEPS + 1):
        found, gap, slope = measure(tac)
        if abs(gap) <= target.tolerance:
            return found | {
                "converged": parent.converged,
                "steps": steps,
                "warnings": [*experiment.warnings, *inherited_warnings(parent)],
            }
        low, high = (tac, high) if gap > 0 else (low, tac)
        newton = tac - gap / slope if slope < 0 else np.inf
        tac = float(newton if low < newton < high else min((low + high) / 2, 2 * tac + 1))
    return unreached(found, "at the last TAC tried")
