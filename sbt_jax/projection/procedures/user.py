"""A procedure from the user's own Python file."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from sbt_jax.compute.user_code import UserFile, UserFunction
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.projection.monitoring.observations import Observations
from sbt_jax.projection.procedures.base import Advice, Procedure, as_arguments, plain_advice
from sbt_jax.settings import management
from sbt_jax.settings.management import as_numbers


class UserProcedure(Procedure):
    function: UserFunction = static()

    def advise(self, data: Observations, tac: Scalar, memory: Any) -> Advice:
        return plain_advice(self.function(data, tac, self.parameters))


def _one_number(procedure: Callable[..., Any], *arguments: Any) -> Scalar:
    advice = jnp.asarray(procedure(*arguments))
    if advice.shape != () or advice.dtype == bool:
        raise TypeError(f"a procedure must return one number, not {advice.dtype}{advice.shape}")
    return advice


def _shape_words(value: Any) -> str:
    return " × ".join(map(str, np.shape(value))) + " numbers" if np.ndim(value) else "one number"


def load_procedure(options: management.Procedure, data: Observations) -> UserProcedure:
    """Reads the file and tries it on `data`, so that its mistakes are named before a run starts."""
    file, path = UserFile.read(options.name, "procedure.name"), options.name
    with file.naming_mistakes("PARAMETERS"):
        defaults = {
            name: as_numbers(v) for name, v in getattr(file.module, "PARAMETERS", {}).items()
        }
    if not callable(getattr(file.module, "procedure", None)):
        raise InputError(f"{path}: needs a function `procedure(data, tac, parameters)`.")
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
    parameters = as_arguments(defaults | options.parameters)
    return UserProcedure(
        parameters, UserFunction(file, "procedure", _one_number, data, 1.0, parameters)
    )
