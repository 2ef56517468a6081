"""Exact derivatives of a constant-catch projection, and the constant TAC that meets a target."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.conditioning.ensemble import Member
from sbt_jax.errors import log
from sbt_jax.model.arrays import Scalar
from sbt_jax.model.objective import Model, Vector
from sbt_jax.model.parameters import Parameters
from sbt_jax.projection.closed_loop import Loop, run_chunk, run_replicate
from sbt_jax.projection.experiment import (
    CONDITIONED,
    Experiment,
    ensemble_for,
    management_settings,
    prepare,
)
from sbt_jax.projection.performance import chance_of, quantile_of
from sbt_jax.projection.procedures.base import Constant
from sbt_jax.projection.projecting import under_constant, with_options
from sbt_jax.projection.start import Recipe, Start, recipe_for, slim_model, start_of
from sbt_jax.runs.compiling import Program, float64
from sbt_jax.runs.execution import in_threads
from sbt_jax.runs.run import Folder, Run, open_run
from sbt_jax.settings import Config, load_settings

_QUANTITIES = ("relative_tro", "tro", "catch")
_CHUNK = 100
_LARGEST_TAC = 1e12
_MOST_STEPS = 60
_UNMONITORED = {"monitoring.always": False, "projection.legacy_tables": False}


def _constant_catch(
    run: Run | Folder, catch: float | None, config: Config, replicates: int | None, seed: int | None
) -> tuple[Experiment, list[Member]]:
    parent = open_run(run, *CONDITIONED)
    settings = management_settings(parent, with_options(config, replicates, seed))
    settings = load_settings(_UNMONITORED, base=under_constant(settings, catch))
    ensemble = ensemble_for(parent, settings)
    experiment = prepare(ensemble, settings)
    if not parent.converged:
        log.warning(f"{parent.path} has not converged.")
    for warning in experiment.warnings:
        log.warning(warning)
    return experiment, ensemble.members


def _at(loop: Loop, tac: Scalar) -> Loop:
    return replace(loop, procedure=Constant({"tac": tac}))


def _summed_with_slopes(
    loop: Loop,
    model: Model,
    recipe: Recipe,
    vector: Vector,
    replicates: Int[Array, "replicate"],
    weights: Float[Array, "replicate"],
) -> tuple[Float[Array, "quantity year"], tuple[Scalar, Parameters]]:
    def summed(tac: Scalar, parameters: Parameters) -> Float[Array, "quantity year"]:
        start = start_of(model, recipe, parameters)
        paths = jax.vmap(run_replicate, (None, None, 0))(_at(loop, tac), start, replicates)
        paths["relative_tro"] = paths["tro"] / start.b0
        return jnp.stack([weights @ paths[name] for name in _QUANTITIES])

    values, backwards = jax.vjp(
        summed, loop.procedure.parameters["tac"], model.layout.unpack(vector)
    )
    return values, lax.map(backwards, jnp.eye(values.size).reshape(-1, *values.shape))


_slopes_program = Program(_summed_with_slopes)


@float64
def projection_derivatives(
    run: Run | Folder,
    catch: float,
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Mean relative TRO, TRO and catch by year under a constant TAC, and their exact derivatives.

    `value` and `by_tac` have the axes quantity and year, and `by_parameter` also parameter: every
    scalar, fixed or estimated, in natural units, then log recruitments and selectivity cells. Each
    is moved alone, with no refit, and by the same amount in every member of the ensemble.
    """
    experiment, members = _constant_catch(run, catch, config, replicates, seed)
    member_of = experiment.member_of_replicate
    size, tasks = min(_CHUNK, np.bincount(member_of).max()), []
    for number, member in enumerate(members):
        own = np.flatnonzero(member_of == number)
        tasks += [(member, own[first : first + size]) for first in range(0, len(own), size)]

    @float64
    def differentiate(task: tuple[Member, np.ndarray]) -> pd.DataFrame:
        (problem, point), own = (task[0].problem, task[0].point), task[1]
        weights = (np.arange(size) < len(own)) / len(member_of)
        recipe = recipe_for(problem, experiment.settings, monitored=False)
        values, (by_tac, by) = _slopes_program(
            experiment.loop, slim_model(problem), recipe, point, np.resize(own, size), weights
        )
        columns = [
            values.ravel(),
            by_tac,
            *by.scalars.values(),
            by.log_recruits,
            by.fields,
            by.mean_curves,
        ]
        names = [name.replace("recruits[", "log_recruits[") for name in problem.names]
        names = ["value", "by_tac", *by.scalars, *names[len(problem.layout.free) :]]
        return pd.DataFrame(np.column_stack(columns), columns=names)

    total = pd.DataFrame()
    for first in range(0, len(tasks), _CHUNK):
        for part in in_threads(differentiate, tasks[first : first + _CHUNK]):
            names = total.columns.union(part.columns, sort=False)
            total = part.add(total, fill_value=0.0)[names]
    axes, table = (
        ("quantity", "year"),
        total.to_numpy().reshape(len(_QUANTITIES), -1, total.shape[1]),
    )
    return xr.Dataset(
        {
            "value": (axes, table[:, :, 0]),
            "by_tac": (axes, table[:, :, 1]),
            "by_parameter": ((*axes, "parameter"), table[:, :, 2:]),
        },
        {
            "quantity": list(_QUANTITIES),
            "year": experiment.timetable.years,
            "parameter": list(total.columns[2:]),
        },
    )


def _tro_with_slope(loop: Loop, starts: Start, replicates: Int[Array, "replicate"]) -> Any:
    def relative_tro(tac: Scalar) -> Float[Array, "replicate year"]:
        return run_chunk(_at(loop, tac), starts, replicates)["tro"] / starts.b0[:, None]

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

    `converged` is False, with a warning, and `tac` is None where no TAC does.
    """
    experiment, _ = _constant_catch(run, None, config, replicates, seed)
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
                "converged": True,
                "steps": steps,
                "warnings": list(experiment.warnings),
            }
        low, high = (tac, high) if gap > 0 else (low, tac)
        newton = tac - gap / slope if slope < 0 else np.inf
        tac = float(newton if low < newton < high else min((low + high) / 2, 2 * tac + 1))
    return unreached(found, "at the last TAC tried")
