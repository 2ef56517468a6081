"""`load_futures`: the closed loop as a pure JAX function of a procedure's parameters."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from numpy import ndarray

from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import usable_devices
from sbt_jax.data.folder import Folder
from sbt_jax.engine.precision import require_float64
from sbt_jax.errors import InputError, suggest, warn
from sbt_jax.model.arrays import Scalars
from sbt_jax.projection.loop.chunks import default_chunk
from sbt_jax.projection.loop.closed_loop import run_chunk
from sbt_jax.projection.loop.experiment import Experiment, prepare
from sbt_jax.projection.procedures.base import Constant, Outcome, as_arguments
from sbt_jax.projection.results.arrays import KOBE_PATHS, STOCK_PATHS
from sbt_jax.projection.results.outcomes import has_msy
from sbt_jax.runs.conditioned import CONDITIONED, ensemble_for
from sbt_jax.runs.inherited import future_settings
from sbt_jax.runs.run import Run, open_run
from sbt_jax.runs.trust import require_trusted_procedure
from sbt_jax.settings import Config, Settings


def load_futures(
    run: Run | Folder, config: Config = None, *, trust_code: bool = False
) -> "Futures":
    """The futures that `project` would simulate from a fit, grid or posterior under `config`.

    `trust_code` lets a procedure or extension that came with someone else's run be run.
    """
    run = open_run(run, *CONDITIONED)
    futures = futures_of(run, future_settings(run, config, trust_code), trust_code)
    experiment = futures._experiment
    experiment.loop.procedure.require_jax("load_futures")
    warn([*([] if run.converged else [f"{run.path} has not converged."]), *experiment.warnings])
    return futures


@float64
def futures_of(run: Run, settings: Settings, trust_code: bool) -> "Futures":
    require_trusted_procedure(settings.procedure, trust_code)
    return Futures(prepare(ensemble_for(run, settings), settings))


class Futures:
    """Simulated futures under one procedure. `load_futures` makes them."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._simulate = jax.jit(partial(_simulate, experiment), static_argnums=1)

    def __repr__(self) -> str:
        return f"<Futures: {self.replicates:,} replicates, {self.years[0]} to {self.years[-1]}>"

    @property
    def years(self) -> Int[ndarray, "year"]:
        """The projection years, in plain NumPy."""
        return self._experiment.timetable.years.copy()

    @property
    def parameters(self) -> dict[str, Any]:
        """The procedure's, by name: numbers, or NumPy arrays."""
        return as_arguments(self._experiment.parameters)

    @property
    def replicates(self) -> int:
        """How many were loaded: the setting `projection.replicates`."""
        return len(self._experiment.member_of_replicate)

    def simulate(
        self, parameters: Mapping[str, ArrayLike] | None = None, replicates: int | None = None
    ) -> dict[str, Float[Array, "replicate year"]]:
        """The first `replicates` of `project`'s futures. Parameters left out keep their values.

        It gives `relative_tro`, `tro`, `recruits`, `adult_biomass`, `tac`, `catch`,
        `reported_catch` and `shortfall`; `tro_over_tromsy` and `f_over_fmsy`, if every stock has
        an MSY; and `no_advice`, which is 1 where a new TAC was due and the procedure gave none.
        It works under `jit` and `vmap`, and has first derivatives in both modes. Counts and
        thresholds have smooth stand-ins in those, so average them over many replicates.
        """
        require_float64()
        count = self.replicates if replicates is None else replicates
        if not isinstance(count, Integral):
            raise InputError("replicates must be a whole number, and under jax.jit a static one.")
        if not 1 <= count <= self.replicates:
            raise InputError(
                f"replicates must be from 1 to {self.replicates:,}, not {count:,}. The setting "
                "projection.replicates loads more."
            )
        known = self.parameters
        for name, value in (parameters or {}).items():
            if name not in known:
                raise InputError(f"The procedure has no parameter '{name}'. {suggest(name, known)}")
            if np.shape(value) != (shape := np.shape(known[name])):
                wanted = f"have the shape {shape}" if shape else "be one number"
                raise InputError(f"{name} must {wanted}. For many, use jax.vmap.")
        values = {n: jnp.asarray(v, float) for n, v in (known | dict(parameters or {})).items()}
        return self._simulate(values, int(count))


def _simulate(experiment: Experiment, parameters: Scalars, count: int) -> dict[str, Array]:
    loop, timetable = experiment.loop, experiment.timetable
    if isinstance(loop.procedure, Constant):
        loop = replace(loop, plan=None)  # data would change nothing
    loop = replace(loop, procedure=replace(loop.procedure, parameters=parameters))
    size = min(default_chunk(loop, count, usable_devices()), count)
    # A short last chunk repeats its last replicate, so that one loop serves all.
    replicates = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    used, member = np.unique(experiment.member_of_replicate[replicates], return_inverse=True)
    stocks = jax.tree.map(
        lambda each: each[used], (experiment.starts, experiment.references.levels)
    )
    loop, stocks = jax.tree.map(jnp.asarray, (loop, stocks))
    is_due = np.maximum(timetable.change_years, timetable.years[0])[:, None] == timetable.years
    kept = [*STOCK_PATHS, *(KOBE_PATHS if has_msy(experiment) else ())]

    @jax.checkpoint  # so that a gradient needs the memory of one chunk
    def chunk(numbers: tuple[Array, Array]) -> dict[str, Array]:
        starts, levels = jax.tree.map(lambda each: each[numbers[0]], stocks)
        results = levels.with_ratios(run_chunk(loop, starts, numbers[1]))
        outcome = results.get("decision_outcome", jnp.zeros((size, len(is_due))))
        no_advice = jnp.minimum((outcome != Outcome.FOLLOWED) * 1.0 @ is_due, 1.0)
        return {name: results[name] for name in kept} | {"no_advice": no_advice}

    paths = lax.map(chunk, (member.reshape(replicates.shape), replicates))
    return {name: path.reshape(-1, path.shape[-1])[:count] for name, path in paths.items()}
