"""`load_model`: the conditioning model as pure JAX functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float
from numpy import ndarray
from threadpoolctl import threadpool_limits

from sbt_jax.conditioning.fit.solution import checked_start, solve
from sbt_jax.conditioning.fit.starts import carried_over, generic_start
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.setup.input_warnings import input_warnings, source_notes
from sbt_jax.conditioning.setup.inputs import read_inputs
from sbt_jax.conditioning.setup.observed import observed_labels, observed_values
from sbt_jax.conditioning.setup.parameter_file import at_parameters
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalars import DEFAULTS
from sbt_jax.conditioning.simulation.observations import simulate
from sbt_jax.data.folder import Data
from sbt_jax.engine.estimate import Estimate
from sbt_jax.engine.precision import require_float64
from sbt_jax.errors import InputError, log, suggest, warn
from sbt_jax.model.arrays import Scalar, Scalars
from sbt_jax.model.objective import Equations, Vector, objective
from sbt_jax.model.series import StockSeries
from sbt_jax.progress import progress
from sbt_jax.runs.conditioned import cells_of, fitted_cell
from sbt_jax.runs.run import Run, inputs_folder, is_run, open_run
from sbt_jax.runs.trust import require_trust, user_settings, with_whole_paths
from sbt_jax.settings import Config
from sbt_jax.settings.schema import merge

Changes = Mapping[str, ArrayLike] | None


def load_model(source: Data | Run, config: Config = None, *, trust_code: bool = False) -> "Model":
    """The model of a data folder, of data frames named like its files, or of a fit.

    A fit brings its settings, which `config` may change, and its optimum as `Model.start`.
    `trust_code` lets an extension that came with someone else's fit be run.
    """
    if is_run(source):
        model = _model_of_fit(open_run(cast(Any, source), "fit"), config, trust_code)
    else:
        model = model_of_data(cast(Data, source), config)
    # Done now, since it could not be done inside the user's `jit`.
    _ = model.start, model._problem.model
    return model


def _model_of_fit(run: Run, config: Config, trust_code: bool) -> "Model":
    settings = user_settings(config, base=run.settings)
    require_trust(run.settings.extension, trust_code)
    if not run.converged:
        log.warning(f"{run.path} has not converged, so the model's start is no optimum.")
    fitted, optimum = fitted_cell(run, cells_of(run), 0)
    if settings == with_whole_paths(run.settings):
        return Model(fitted, optimum)
    problem = Problem.build(read_inputs(inputs_folder(run), settings), settings)
    if problem.frame.tables.extension is not None:
        checked_start(problem)  # which names its mistakes
    return Model(problem, carried_over(fitted, optimum, problem), _announce(problem))


def model_of_data(data: Data, config: Config) -> "Model":
    settings = user_settings(config)
    problem = Problem.build(read_inputs(data, settings), settings)
    return Model(problem, None, _announce(problem))


class Model:
    """The operating model with its data. `load_model` makes one.

    Its functions of `x`, the unconstrained vector, work under `jit`, `vmap`, `grad`, `jvp` and
    `hessian`, and touch no file. JAX must be in 64 bits. Each also takes `fixed` and `data`: other
    values for any entries of `Model.fixed` and `Model.data`, which can be differentiated too.
    """

    def __init__(self, problem: Problem, start: Point | None, warnings: Sequence[str] = ()) -> None:
        self._problem, self._warnings = problem, list(warnings)
        self._start, self._is_checked = start, start is not None
        self._compiled: dict[Callable, Callable] = {}
        if problem.frame.tables.extension is not None:
            self._check_start()  # so that its mistakes are named now

    def __repr__(self) -> str:
        frame = self._problem.frame
        return f"<Model: {len(self.names):,} parameters, {frame.first_year} to {frame.last_year}>"

    @property
    def names(self) -> list[str]:
        """One for each entry of `x`: the estimated scalars, log recruits, then selectivity."""
        return list(self._problem.names)

    @property
    def start(self) -> Float[ndarray, "parameter"]:
        """A fit's optimum, or else the generic start."""
        if self._start is None:
            self._start = generic_start(self._problem)
        return self._start.copy()

    @property
    def fixed(self) -> dict[str, float]:
        """The scalars that are not estimated."""
        return self._problem.fixed

    @property
    def data(self) -> dict[str, ndarray]:
        """Catches in tonnes as `catch.<fleet>`, and each source's observed values in the fit."""
        return observed_values(self._problem)

    @property
    def data_labels(self) -> dict[str, pd.DataFrame]:
        """The year, cohort or age of each row of `data`."""
        return observed_labels(self._problem)

    def objective(self, x: ArrayLike, *, fixed: Changes = None, data: Changes = None) -> Scalar:
        """What `fit` minimises. It is the joint one, also where a fit has random effects."""
        return self._apply(objective, x, fixed, data)

    def components(self, x: ArrayLike, *, fixed: Changes = None, data: Changes = None) -> Scalars:
        """The terms of the objective, by name."""
        return self._apply(_components, x, fixed, data)

    def pointwise(
        self, x: ArrayLike, *, fixed: Changes = None, data: Changes = None
    ) -> dict[str, Float[Array, "observation"]]:
        """The negative log-likelihood of each observation, by source."""
        return self._apply(_pointwise, x, fixed, data)

    def log_density(self, x: ArrayLike, *, fixed: Changes = None, data: Changes = None) -> Scalar:
        """The log posterior density of `x`, up to a constant, with the Jacobians that it needs."""
        return self._apply(_log_density, x, fixed, data)

    def stock(self, x: ArrayLike, *, fixed: Changes = None, data: Changes = None) -> StockSeries:
        """The stock's history."""
        return self._apply(_series, x, fixed, data)

    def parameters(self, x: ArrayLike, *, fixed: Changes = None) -> dict[str, Any]:
        """Every scalar, `recruits` and `selectivity`, in natural units, as in a parameter file."""
        return self._apply(_named, x, fixed, None)

    def vector(self, parameters: Mapping[str, Any]) -> Float[ndarray, "parameter"]:
        """The `x` that has these parameters. Those that are left out keep their `start` values."""
        with jax.enable_x64(True):
            known = jax.tree.map(np.asarray, self.parameters(self.start))
        _check_names("parameters", parameters, DEFAULTS | known)  # a file may hold unused scalars
        for name in ("selectivity", "selectivity_mean"):
            _check_names(name, parameters.get(name, {}), known.get(name, {}))
        problem, x = at_parameters(self._problem, merge(known, parameters), "parameters")
        if moved := [name for name, value in self.fixed.items() if problem.fixed[name] != value]:
            raise InputError(
                f"parameters: {', '.join(moved)} is fixed in this model, so it is not in the "
                "vector. Give it as `fixed`, or change it in the settings."
            )
        if problem.layout.free != self._problem.layout.free:
            raise InputError(
                "parameters: a GMRF's estimated correlations must lie in its stationary region, "
                "where |rho_year ± rho_age| < 1 ∓ rho_cohort. Fix them to use other values."
            )
        return x

    def optimise(self, start: ArrayLike | None = None) -> Estimate:
        """Fits the model in memory, as `fit` does, from `start` or else from `Model.start`."""
        if start is None:
            self._check_start()
        x = self._host_vector(self.start if start is None else start)
        with threadpool_limits(1):
            with progress("Fit"):
                solution = solve(self._problem, x, label="Fitting")
            return Estimate(self.stock, solution)

    def simulate(self, x: ArrayLike, seed: int = 0) -> dict[str, pd.DataFrame]:
        """The inputs with every fitted observation drawn anew at `x`, for `load_model`."""
        if self._problem.extension_components:
            log.warning("The extension's observations cannot be simulated, and stay as they are.")
        truth = describe(self._problem, self._host_vector(x))
        tables = simulate(self._problem, truth, np.random.default_rng(seed))
        return {name: frame.reset_index(drop=True) for name, frame in tables.as_inputs().items()}

    def numpyro_model(self) -> Float[Array, "parameter"]:
        """A NumPyro model with one site, `x`. It returns `x`, so your own model can add to it."""
        import numpyro
        from numpyro.distributions import ImproperUniform, constraints

        x: Any = numpyro.sample(
            "x", ImproperUniform(constraints.real_vector, (), (len(self.names),))
        )
        numpyro.factor("log_density", self.log_density(x))
        return x

    def _check_start(self) -> None:
        if not self._is_checked:
            self._start, self._is_checked = checked_start(self._problem), True

    def _host_vector(self, x: Any) -> Point:
        self._check_vector(x)
        return np.array(x, float)

    def _check_vector(self, x: Any) -> None:
        if np.shape(x) != (size := self._problem.layout.size,):
            raise InputError(
                f"x must have the shape ({size},), not {np.shape(x)}. For many, use jax.vmap."
            )

    def _apply(self, function: Callable, x: Any, fixed: Changes, data: Changes) -> Any:
        require_float64()
        self._check_vector(x)
        _check_names("fixed", fixed or {}, self.fixed)
        if data:
            _check_names("data", data, observed := self.data)
            for name, values in data.items():
                if np.shape(values) != observed[name].shape:
                    raise InputError(
                        f"data: {name} must have the shape {observed[name].shape}, "
                        f"not {np.shape(values)}."
                    )
            compositions = {n: v for n, v in observed.items() if n.startswith("composition.")}
            if compositions.keys() & data.keys():  # they are one term, which takes all or none
                data = {**compositions, **data}
        if function not in self._compiled:
            # The settled model is quicker, but has the fixed scalars and the data built in.
            models = self._problem.model, self._problem.unsettled
            self._compiled[function] = jax.jit(partial(_with_changes, function, *models))
        changes = ({n: jnp.asarray(v, float) for n, v in (c or {}).items()} for c in (fixed, data))
        return self._compiled[function](jnp.asarray(x, float), *changes)


def _check_names(what: str, given: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise InputError(
            f"{what}: unknown name '{name}'. {suggest(name, known)}" for name in unknown
        )


def _with_changes(
    function: Callable, settled: Equations, model: Equations, x: Vector, fixed: dict, data: dict
) -> Any:
    if not (fixed or data):
        return function(settled, x)
    values = jnp.stack(list((model.layout.fixed_scalars() | fixed).values()))
    return function(replace(model, layout=replace(model.layout, fixed=values)).with_data(data), x)


def _components(model: Equations, x: Vector) -> Scalars:
    parameters = model.layout.unpack(x)
    return model.components(parameters, model.stock(parameters))


def _pointwise(model: Equations, x: Vector) -> dict[str, Array]:
    return model.pointwise(model.stock(model.layout.unpack(x)))


def _log_density(model: Equations, x: Vector) -> Scalar:
    return -objective(replace(model, layout=replace(model.layout, with_jacobian=np.True_)), x)


def _series(model: Equations, x: Vector) -> StockSeries:
    return model.series(model.stock(model.layout.unpack(x)))


def _named(model: Equations, x: Vector) -> dict[str, Any]:
    parameters = model.layout.unpack(x)
    arrays = model.selectivity.by_curve(parameters.fields, parameters.mean_curves)
    return parameters.scalars | {"recruits": jnp.exp(parameters.log_recruits)} | arrays


def _announce(problem: Problem) -> list[str]:
    """Says what is about to be fitted, and returns the warnings about its inputs."""
    warnings, frame = input_warnings(problem.inputs, problem.plan), problem.frame
    log.info(f"{problem.layout.size:,} parameters, {frame.first_year} to {frame.last_year}.")
    for note in source_notes(problem.sources):
        log.info(note)
    warn(warnings)
    return warnings
