"""A JAX procedure from the user's own file, and what every form of a user's procedure shares."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbt_jax.compute.user_code import UserFile, UserFunction
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.arrays import Scalar, Scalars, static
from sbt_jax.projection.monitoring.observations import Observations
from sbt_jax.projection.procedures.base import Advice, Procedure, as_arguments
from sbt_jax.settings import management
from sbt_jax.settings.management import as_numbers

_PLAIN_FORM = (
    " Or put the line `PLAIN_PYTHON = True` in the file: it then runs as ordinary Python, where "
    "`if`, NumPy, SciPy and pandas all work."
)


class UserProcedure(Procedure):
    function: UserFunction = static()
    state: tuple = ()  # before the first decision: one item, or none if it keeps no state

    def first_memory(self) -> Any:
        return self.state

    def advise(self, data: Observations, tac: Scalar, memory: Any) -> Advice:
        terms, state = self.function(data, tac, self.parameters, *memory)
        return Advice(terms.pop("tac"), jnp.zeros((), int), terms, state)


class ContractError(TypeError):
    """What a procedure returned is not what the loop can take."""


def term_fault(returned: Mapping[str, Any]) -> str:
    """What is wrong with the names in a procedure's answer, if anything."""
    if "tac" not in returned:
        return f"it returned no `tac`, only {list(returned)}"
    for name in returned:
        if not (isinstance(name, str) and re.fullmatch(r"\w[\w.]*", name)):
            return f"the name of a term may have letters, digits, _ and . alone, unlike {name!r}"
        if name == "outcome" or name.startswith("fit_"):
            return f"the term `{name}` needs another name, as `outcome` and `fit_...` are taken"
    return ""


def _answer(
    procedure: Callable[..., Any], data: Observations, tac: Scalar, parameters: Scalars, *state: Any
) -> tuple[Scalars, tuple]:
    before = jax.tree.map(lambda leaf: leaf, state)  # the procedure may change a dict in place
    by_name = {"state": state[0]} if state else {}
    returned = procedure(data, tac, parameters, **by_name)
    values = dict(returned) if isinstance(returned, Mapping) else {"tac": returned}
    if "state" in values and not state:
        raise ContractError("to return a `state`, it needs an argument of that name, and STATE")
    after = tuple(values.pop("state", own) for own in state)
    if fault := term_fault(values):
        raise ContractError(fault)
    for name, value in values.items():
        own = jnp.asarray(value)
        if own.shape != () or (own.dtype == bool and name == "tac"):
            raise ContractError(
                f"a procedure must return one number as its `{name}`, not {own.dtype}{own.shape}"
            )
    if jax.tree.structure(before) != jax.tree.structure(after):  # type: ignore[operator]
        raise ContractError("its `state` must keep the keys and the form of STATE")
    numbers = {name: jnp.asarray(value, float) for name, value in values.items()}
    return numbers, jax.tree.map(_like, before, after)


def _like(old: Any, new: Any) -> Any:
    new = jnp.asarray(new)
    if new.shape != old.shape or not np.can_cast(new.dtype, old.dtype, "same_kind"):
        raise ContractError(
            f"its `state` has {new.dtype}{new.shape} where STATE has {old.dtype}{old.shape}"
        )
    return new.astype(old.dtype)


def _as_state(leaf: Any) -> np.ndarray:
    """A plain 0 is taken as 0.0, since a number that is worked out from it is seldom whole."""
    array = np.asarray(leaf)
    return array if array.dtype.kind in "biu" and type(leaf) is not int else array.astype(float)


def _shape_words(value: Any) -> str:
    return " × ".join(map(str, np.shape(value))) + " numbers" if np.ndim(value) else "one number"


def chosen_parameters(declared: Mapping[str, Any], options: management.Procedure) -> dict[str, Any]:
    """A file's PARAMETERS, under the settings' values."""
    path, defaults = options.name, {}
    for name, value in declared.items():
        try:
            defaults[name] = as_numbers(value)
        except ValueError as error:
            raise InputError(f"{path}: for {name} in PARAMETERS, {error}.") from None
    problems = [
        f"Setting procedure.parameters: '{name}' is not in the PARAMETERS of {path}. "
        + (suggest(name, defaults) if defaults else "It declares none.")
        for name in options.parameters
        if name not in defaults
    ] + [
        f"Setting procedure.parameters.{name}: {path} has {_shape_words(defaults[name])} there, "
        f"not {_shape_words(value)}."
        for name, value in options.parameters.items()
        if np.shape(value) != np.shape(defaults.get(name, value))
    ]
    if problems:
        raise InputError(problems)
    return as_arguments(defaults | options.parameters)


def load_traced(file: UserFile, options: management.Procedure, data: Observations) -> UserProcedure:
    """Tries the file on `data`, so that its mistakes are named before a run starts."""
    with file.naming_mistakes("PARAMETERS"):
        declared = dict(getattr(file.module, "PARAMETERS", {}))
    if not callable(function := getattr(file.module, "procedure", None)):
        raise InputError(f"{file.path}: needs a function `procedure(data, tac, parameters)`.")
    parameters, state = chosen_parameters(declared, options), ()
    with file.naming_mistakes("STATE"):
        argument = inspect.signature(function).parameters.get("state")
        if argument and hasattr(file.module, "STATE"):
            state = jax.tree.map(_as_state, (file.module.STATE,))
        elif argument and argument.default is argument.empty:
            raise InputError(
                f"{file.path}: needs STATE, the first value of the argument `state`.{_PLAIN_FORM}"
            )
    try:
        traced = UserFunction(file, "procedure", _answer, data, 1.0, parameters, *state)
    except InputError as error:
        would_fail_anyway = re.search(r": (Contract|Name)Error: ", str(error))
        raise InputError(str(error) + _PLAIN_FORM * (not would_fail_anyway)) from None
    return UserProcedure(parameters, traced, state)
