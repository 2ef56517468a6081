"""A user's addition to the model, from one Python file."""

import copy
import hashlib
import inspect
import symtable
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy import ndarray

from sbt_jax.compute.tracing import standard_jax
from sbt_jax.compute.user_code import UserFile, UserFunction
from sbt_jax.conditioning.setup.extension_declarations import (
    Source,
    declared_parameters,
    declared_sources,
)
from sbt_jax.conditioning.setup.scalars import DEFAULTS, Default
from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.arrays import Scalars
from sbt_jax.model.biology import UserBiology
from sbt_jax.model.likelihoods.user_terms import PREFIX, UserTerms
from sbt_jax.model.objective import Equations
from sbt_jax.model.series import StockSeries
from sbt_jax.model.tuned.kernels import own_program
from sbt_jax.settings import Settings

BIOLOGY = ("natural_mortality", "reproductive_output", "stock_recruit")
_FUNCTIONS = ("terms", *BIOLOGY)
_NAMES = ("PARAMETERS", "OBSERVATIONS", *_FUNCTIONS)
_tracing = threading.Lock()


@dataclass(frozen=True, eq=False)
class Biology:
    """What an extension's `natural_mortality` and `reproductive_output` are given, in NumPy.

    `years` are those of the stock, and the last of them has the growth of the year before.
    """

    years: Int[ndarray, "year"]
    ages: Int[ndarray, "age"]
    mean_length: Float[ndarray, "year season age"]  # cm
    sd_length: Float[ndarray, "age"]
    weight: dict[str, Float[ndarray, "year age"]]  # tonnes, by fleet


@dataclass(frozen=True, eq=False)
class Extension:
    file: UserFile
    parameters: dict[str, Default]
    sources: dict[str, Source]
    functions: tuple[str, ...]
    # A function is traced once for each set of shapes in a job, and workers check theirs by these.
    _traced: dict[bytes, UserFunction] = field(default_factory=dict)

    @classmethod
    def read(cls, settings: Settings) -> "Extension":
        file = UserFile.read(str(settings.extension), "extension")
        defined = vars(file.module)
        for name in defined.keys() - set(_NAMES) - _globals_read(file.source):
            near = get_close_matches(
                name.lower(), [n.lower() for n in _NAMES if n not in defined], 1, 0.88
            )
            if near and not name.startswith("_"):
                meant = next(n for n in _NAMES if n.lower() == near[0])
                raise InputError(
                    f"{file.place(name)}: '{name}' is not used. Did you mean '{meant}'?"
                )
        functions = tuple(name for name in _FUNCTIONS if name in defined)
        if not functions:
            raise InputError(
                f"{file.path}: an extension needs one of the functions {', '.join(_FUNCTIONS)}."
            )
        with file.naming_mistakes("PARAMETERS"):
            parameters = declared_parameters(defined.get("PARAMETERS", {}))
        with file.naming_mistakes("OBSERVATIONS"):
            sources = declared_sources(defined.get("OBSERVATIONS", {}), settings)
        return cls(file, parameters, sources, functions)

    @property
    def digest(self) -> list[str]:
        """Of the file and of all that it has read, in the models that have been built so far."""
        return sorted({function.digest for function in self._traced.values()})

    def _function(self, name: str, call: partial, *example: Any) -> UserFunction:
        constants = [(a.shape, a.tobytes()) for a in map(np.asarray, jax.tree.leaves(call.args))]
        shapes = jax.tree.map(np.shape, example)
        key = hashlib.sha256(
            repr((name, constants, jax.tree.structure(example), jax.tree.leaves(shapes))).encode()
        ).digest()
        with _tracing:
            if key not in self._traced:
                self._traced[key] = UserFunction(self.file, name, call, *example)
            return self._traced[key]

    def biology(self, frame: Frame) -> dict[str, UserBiology]:
        """The parts of the model that it replaces, by the names of their functions."""
        year = np.minimum(np.arange(len(frame.years) + 1), len(frame.years) - 1)
        given = {
            "years": frame.first_year + np.arange(len(year)),
            "ages": frame.ages,
            "mean_length": frame.mean_length[year],
            "sd_length": frame.sd_length,
            "weight": {name: weight[year] for name, weight in frame.weight.items()},
        }
        scalars = dict.fromkeys([*DEFAULTS, *self.parameters], 1.0)
        calls: dict[str, tuple] = {
            "natural_mortality": (partial(_by_age, given, False),),
            "reproductive_output": (partial(_by_age, given, True),),
            "stock_recruit": (partial(_mean_recruits), 1.0, 1.0, 1.0),
        }
        forms = {}
        for name in (name for name in BIOLOGY if name in self.functions):
            function = self._function(name, *calls[name], scalars)
            used = tuple(scalar for scalar, is_used in function.uses[-1].items() if is_used)
            forms[name] = UserBiology(function, tuple(scalars), used)
        return forms

    def rows(self, frame: Frame) -> dict[str, pd.DataFrame]:
        """Its observations, without those after the last year."""
        found = {}
        for name, source in self.sources.items():
            table, place = source.frame, f"{self.file.place('OBSERVATIONS')}: {name}"
            if table is None:
                table = frame.tables[source.layout.name]
                place = frame.tables.file(source.layout.name)
            if len(early := table[table["Year"] < frame.first_year]):
                raise InputError(
                    f"{place}, row {early.index[0]}, column Year: {early['Year'].iloc[0]} is "
                    f"before the model's first year, {frame.first_year}."
                )
            found[name] = table.loc[
                table["Year"] <= frame.last_year, [*source.layout.keys, *source.columns]
            ]
        return found

    def terms(self, frame: Frame, model: Equations) -> UserTerms | None:
        settings, function, values = frame.settings, None, {}
        if "terms" in self.functions:
            keys = {}
            for name, rows in self.rows(frame).items():
                columns = self.sources[name].columns
                keys[name] = {key: rows[key].to_numpy(int) for key in rows if key not in columns}
                values[name] = {column: rows[column].to_numpy(float) for column in columns}
            with standard_jax(), own_program(fusing_loops=False):
                stock, scalars = jax.eval_shape(_series_and_scalars, model)
            function = self._function("terms", partial(_terms, keys), stock, scalars, values)
            function.check_positions(len(stock.years), len(stock.ages))
        components = [PREFIX + name for name in (function.results if function else ())]
        for key, names in [("exclude", settings.exclude), ("weights", settings.weights)]:
            for name in (n for n in names if n.startswith(PREFIX) and n not in components):
                raise InputError(
                    f"Setting {key}: unknown name '{name}'. {suggest(name, components)}"
                )
        weights: dict[str, Any] = {
            name.removeprefix(PREFIX): settings.weights.get(name, 1.0)
            for name in components
            if name not in settings.exclude
        }
        return None if function is None else UserTerms(values, weights, function)


def _globals_read(source: str) -> set[str]:
    scopes, names = [symtable.symtable(source, "extension", "exec")], set()
    for scope in scopes:
        scopes += scope.get_children()
        names |= {s.get_name() for s in scope.get_symbols() if s.is_global() and s.is_referenced()}
    return names


def _series_and_scalars(model: Equations) -> tuple[StockSeries, Scalars]:
    stock = model.stock(model.layout.unpack(jnp.zeros(model.layout.size)))
    return model.series(stock), stock.scalars


def _by_age(given: dict[str, Any], by_year: bool, function: Callable, scalars: Scalars) -> Array:
    values = jnp.asarray(function(Biology(**copy.deepcopy(given)), scalars), float)
    ages, both = given["ages"].shape, given["years"].shape + given["ages"].shape
    if values.shape != ages and not (by_year and values.shape == both):
        allowed = f"{ages} by age" + f", or {both} by year and age" * by_year
        raise TypeError(f"it must return the shape {allowed}, not {values.shape}")
    return jnp.broadcast_to(values, both) if by_year else values


def _mean_recruits(function: Callable, *arguments: Any) -> Array:
    recruits = jnp.asarray(function(*arguments), float)
    if recruits.shape != ():
        raise TypeError(f"it must return one number, not the shape {recruits.shape}")
    return recruits


def _terms(
    keys: dict[str, dict], function: Callable, stock: StockSeries, scalars: Scalars, values: dict
) -> dict[str, Float[Array, "observation"]]:
    observations = {name: copy.deepcopy(keys[name]) | values[name] for name in keys}
    takes_observations = bool(keys) or "observations" in inspect.signature(function).parameters
    terms = function(stock, scalars, *[observations] * takes_observations)
    if not (isinstance(terms, Mapping) and all(isinstance(name, str) for name in terms)):
        raise TypeError("it must return a dictionary, with a name for each term")
    return {name: jnp.ravel(jnp.asarray(term, float)) for name, term in terms.items()}
