"""Exact derivatives of a constant-catch projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.compute.programs import Program
from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import in_threads
from sbt_jax.conditioning.ensemble import Member
from sbt_jax.errors import InputError
from sbt_jax.model.arrays import Scalar
from sbt_jax.model.objective import Equations, Vector
from sbt_jax.model.parameters import Parameters
from sbt_jax.projection.design.constant_catch import at_tac
from sbt_jax.projection.future.start import Recipe, recipe_for, slim_model, start_of
from sbt_jax.projection.loop.closed_loop import Loop, run_replicate
from sbt_jax.projection.loop.experiment import Experiment

_QUANTITIES = ("relative_tro", "tro", "catch")
_CHUNK = 100


def _summed_with_slopes(
    loop: Loop,
    model: Equations,
    recipe: Recipe,
    vector: Vector,
    replicates: Int[Array, "replicate"],
    weights: Float[Array, "replicate"],
) -> tuple[Float[Array, "quantity year"], tuple[Scalar, Parameters]]:
    def summed(tac: Scalar, parameters: Parameters) -> Float[Array, "quantity year"]:
        start = start_of(model, recipe, parameters, model.stock(parameters))
        paths = jax.vmap(run_replicate, (None, None, 0))(at_tac(loop, tac), start, replicates)
        paths["relative_tro"] = paths["tro"] / start.b0
        return jnp.stack([weights @ paths[name] for name in _QUANTITIES])

    values, backwards = jax.vjp(
        summed, loop.procedure.parameters["tac"], model.layout.unpack(vector)
    )
    return values, lax.map(backwards, jnp.eye(values.size).reshape(-1, *values.shape))


_slopes_program = Program(_summed_with_slopes)


def mean_slopes(experiment: Experiment, members: list[Member]) -> xr.Dataset:
    """Means over the replicates, and their derivatives by the TAC and by every parameter."""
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
        if not np.isfinite(table := np.column_stack(columns)).all():
            raise InputError("The projection overflowed, so it has no derivatives at this catch.")
        return pd.DataFrame(table, columns=names)

    total = pd.DataFrame()
    for first in range(0, len(tasks), _CHUNK):
        for part in in_threads(differentiate, tasks[first : first + _CHUNK]):
            names = total.columns.union(part.columns, sort=False)
            total = part.add(total, fill_value=0.0)[names]
    axes = ("quantity", "year")
    table = total.to_numpy().reshape(len(_QUANTITIES), -1, total.shape[1])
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
        {"converged": int(experiment.origin.converged)},
    )
