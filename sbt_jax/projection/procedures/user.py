"""A procedure from the user's own Python file."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from sbt_jax.compute.user_code import UserFile, UserFunction
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.projection.monitoring.observations import Observations
from sbt_jax.projection.procedures.base import Advice, Procedure, plain_advice
from sbt_jax.settings import management


class UserProcedure(Procedure):
    function: UserFunction = static()

    def advise(self, data: Observations, tac: Scalar, memory: Any) -> Advice:
        return plain_advice(self.function(data, tac, self.parameters))


def _one_number(procedure: Callable[..., Any], *arguments: Any) -> Scalar:
    advice = jnp.asarray(procedure(*arguments))
    if advice.shape != () or advice.dtype == bool:
        raise TypeError(f"a procedure must return one number, not {advice.dtype}{advice.shape}")
    return advice


def load_procedure(options: management.Procedure, data: Observations) -> UserProcedure:
    """Reads the file and tries it on `data`, so that its mistakes are named before a run starts."""
    file, path = UserFile.read(options.name, "procedure.name"), options.name
    with file.naming_mistakes("PARAMETERS"):
        defaults = {name: float(v) for name, v in getattr(file.module, "PARAMETERS", {}).items()}
    if not callable(getattr(file.module, "procedure", None)):
        raise InputError(f"{path}: needs a function `procedure(data, tac, parameters)`.")
    problems = [
        f"Setting procedure.parameters: '{name}' is not in the PARAMETERS of {path}. "
        + (suggest(name, defaults) if defaults else "It declares none.")
        for name in options.parameters
        if name not in defaults
    ] + [f"{path}: the parameter {n} is {v}." for n, v in defaults.items() if not math.isfinite(v)]
    if problems:
        raise InputError(problems)
    parameters: dict[str, Any] = defaults | options.parameters
    return UserProcedure(
        parameters, UserFunction(file, "procedure", _one_number, data, 1.0, parameters)
    )
