"""What the closed loop asks of a procedure, and what becomes of its advice."""

from abc import abstractmethod
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.errors import InputError
from sbt_jax.model.arrays import Scalar, Scalars
from sbt_jax.projection.monitoring.observations import Observations


class Outcome(IntEnum):
    """With any but the first, the TAC stays as it was."""

    FOLLOWED = 0
    TOO_FEW_DATA = 1
    FIT_FAILED = 2
    INVALID_ADVICE = 3
    PROCEDURE_FAILED = 4  # outside JAX, it raised an error, hung, or gave no usable answer


class Advice(eqx.Module):
    tac: Scalar
    outcome: Int[Array, ""]
    terms: Scalars  # kept for every decision, to explain it
    memory: Any  # handed to the next decision


class Procedure(eqx.Module):
    parameters: Scalars  # arguments of the compiled loop, so that tuning needs no new compilation
    on_host: ClassVar[bool] = False  # True if it runs outside JAX, and so cannot be traced

    def require_jax(self, needed_by: str) -> None:
        if self.on_host:
            raise InputError(
                f"{needed_by} needs a JAX procedure. This one runs outside JAX, as a program or "
                "in ordinary Python or R, so it cannot be traced or differentiated. It works in "
                "project, compare and tune."
            )

    def first_memory(self) -> Any:
        return ()

    def opening_tacs(self, tacs: Float[Array, "year"], is_set: Bool[Array, "year"]) -> Array:
        """The TAC of each year for as long as no decision has changed it."""
        return tacs

    @abstractmethod
    def advise(self, data: Observations, tac: Scalar, memory: Any) -> Advice: ...


def decide(procedure: Procedure, data: Observations, tac: Scalar, memory: Any) -> Advice:
    """The procedure's advice, or the current TAC where that cannot be followed."""
    advice = procedure.advise(data, tac, memory)
    is_valid = jnp.isfinite(advice.tac) & (advice.tac >= 0)
    unusable = (advice.outcome == Outcome.FOLLOWED) & ~is_valid
    outcome = jnp.where(unusable, int(Outcome.INVALID_ADVICE), advice.outcome)
    new_tac = jnp.where(outcome == Outcome.FOLLOWED, advice.tac, tac)
    return Advice(new_tac, outcome, advice.terms, advice.memory)


def as_arguments(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers stay floats, and lists become arrays."""
    return {n: np.array(v, float) if np.ndim(v) else float(v) for n, v in parameters.items()}


def plain_advice(tac: Float[Array, ""]) -> Advice:
    return Advice(jnp.asarray(tac, float), jnp.zeros((), int), {}, ())


class Constant(Procedure):
    """One TAC in every year after those already set. It needs no data and no decisions."""

    def opening_tacs(self, tacs: Float[Array, "year"], is_set: Bool[Array, "year"]) -> Array:
        return jnp.where(is_set, tacs, self.parameters["tac"])

    def advise(self, data: Observations, tac: Scalar, memory: Any) -> Advice:
        return plain_advice(self.parameters["tac"])
