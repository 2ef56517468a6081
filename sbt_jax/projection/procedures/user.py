"""A procedure from the user's own Python file. It travels to workers as source text."""

import hashlib
import math
import sys
import traceback
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from sbt_jax.compute.lazy_dask import reveal_dask
from sbt_jax.compute.programs import float64
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.projection.monitoring.observations import Observations
from sbt_jax.projection.procedures.base import Advice, Procedure, plain_advice
from sbt_jax.settings import management

STORED_AS = "procedure.py"


class UserProcedure(Procedure):
    source: str = static()

    def advise(self, data: Observations, tac: Scalar, memory: Any) -> Advice:
        advice = jnp.asarray(_module(self.source).procedure(data, tac, self.parameters))
        if advice.shape != () or advice.dtype == bool:
            raise TypeError(f"a procedure must return one number, not {advice.dtype}{advice.shape}")
        return plain_advice(advice)


@cache
@float64
def _module(source: str) -> Any:
    reveal_dask()  # the file may import anything
    module = ModuleType(f"sbt_jax_procedure_{hashlib.sha256(source.encode()).hexdigest()[:16]}")
    sys.modules[module.__name__] = module  # dataclasses look their module up
    with jax.ensure_compile_time_eval():  # a worker first meets it while tracing
        exec(compile(source, STORED_AS, "exec"), module.__dict__)
    return module


def _describe(path: Path, error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == STORED_AS]
    line = error.lineno if isinstance(error, SyntaxError) else (lines[-1] if lines else None)
    cause = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        cause += " Use jax.numpy, with jnp.where in place of `if` and of selecting by a mask."
    return f"{path}{f', line {line}' if line else ''}: {type(error).__name__}: {cause}"


@float64
def load_procedure(options: management.Procedure, data: Observations) -> UserProcedure:
    """Reads the file and tries it on `data`, so that its mistakes are named before a run starts."""
    path = Path(options.name)
    try:
        source = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"Setting procedure.name: {path} cannot be read: {error}") from None
    try:
        module = _module(source)
        defaults = {name: float(v) for name, v in getattr(module, "PARAMETERS", {}).items()}
    except Exception as error:
        raise InputError(_describe(path, error)) from None
    if not callable(getattr(module, "procedure", None)):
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
    procedure = UserProcedure(parameters, source)
    try:
        jax.eval_shape(lambda p, d, tac: p.advise(d, tac, ()), procedure, data, 1.0)
    except Exception as error:
        raise InputError(_describe(path, error)) from None
    return procedure
