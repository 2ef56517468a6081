"""What the stepped loop asks of a procedure that runs outside JAX."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.compute.listed_files import Files
from sbt_jax.compute.processes import Workplace
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.projection.monitoring.observations import Observations
from sbt_jax.projection.procedures.base import Advice, Procedure


class Decision(NamedTuple):
    """One decision of a chunk. Each array has a first axis of replicates."""

    number: int
    data: Observations
    tac: Float[ndarray, "replicate"]
    # Only a program's files need these, and they show no more of them than `data` does.
    tacs: Float[ndarray, "replicate year"] | None = None
    record: dict[str, ndarray] | None = None


@dataclass(frozen=True)
class Answer:
    values: dict[str, float] = field(default_factory=dict)  # `tac`, and any terms
    failure: str = ""  # what went wrong, as the end of a sentence
    has_hung: bool = False
    evidence: Callable[[], Files] = dict  # its output and folder; to be called before the next


Answering = Callable[[Decision], Iterator[Answer]]


class OutsideProcedure(Procedure):
    files: Files = static()
    timeout: float = static()
    on_host: ClassVar[bool] = True

    def advise(self, data: Observations, tac: Scalar, memory: Any) -> Advice:
        self.require_jax("A compiled loop")
        raise AssertionError

    @abstractmethod
    def answering(
        self, place: Workplace, seed: int, replicates: Int[ndarray, "replicate"]
    ) -> Answering:
        """Makes ready for these replicates' decisions, which then come in their order."""

    @abstractmethod
    def identity(self) -> Any:
        """All but `files` and the parameters that its advice is known to depend on."""

    def digest(self) -> str:
        contents = {name: hashlib.sha256(own).hexdigest() for name, own in self.files.items()}
        return hashlib.sha256(repr((self.identity(), contents)).encode()).hexdigest()


def why_stopped(place: Workplace, timeout: float) -> str:
    """Why its process was ended, if it was."""
    if place.stopped_for == "time":
        return f"it was still running after {timeout:g} s (procedure.timeout)"
    return place.stopped_for and "it printed without end"
