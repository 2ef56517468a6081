"""Projections under one constant TAC, and the TAC that meets a target."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.compute.programs import Program
from sbt_jax.compute.workers import in_threads
from sbt_jax.errors import log
from sbt_jax.model.arrays import Scalar
from sbt_jax.projection.future.start import Start
from sbt_jax.projection.loop.closed_loop import Loop, run_chunk
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.procedures.base import Constant
from sbt_jax.projection.results.estimators import chance_of, quantile_of

_CHUNK = 100
_LARGEST_TAC = 1e12
_MOST_STEPS = 60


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


def constant_tac_for_target(experiment: Experiment) -> dict[str, Any]:
    """By Newton's method, kept within a bracket."""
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
                "converged": experiment.origin.converged,
                "steps": steps,
                "warnings": [*experiment.warnings, *experiment.origin.inherited_warnings],
            }
        low, high = (tac, high) if gap > 0 else (low, tac)
        newton = tac - gap / slope if slope < 0 else np.inf
        tac = float(newton if low < newton < high else min((low + high) / 2, 2 * tac + 1))
    return unreached(found, "at the last TAC tried")
