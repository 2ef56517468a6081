"""The conditioned stocks' reference points, against which their futures are measured."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sbt_jax.conditioning.results.description import reference_points
from sbt_jax.model.reference_points import ReferenceYear, StockState


class ReferenceLevels(NamedTuple):
    b0: Float[np.ndarray, "*member"]
    tro_msy: Float[np.ndarray, "*member"]  # these two are NaN where a stock has no MSY
    f_msy: Float[np.ndarray, "*member"]

    def of(self, members: Any) -> "ReferenceLevels":
        return ReferenceLevels(*(each[members] for each in self))

    def with_ratios(self, paths: dict[str, Any]) -> dict[str, Any]:
        return paths | {
            "relative_tro": paths["tro"] / self.b0[..., None],
            "tro_over_tromsy": paths["tro"] / self.tro_msy[..., None],
            "f_over_fmsy": paths["f"] / self.f_msy[..., None],
        }


@dataclass(frozen=True)
class References:
    """The closed loop does not need them, so they are found only when they are asked for."""

    cases: list[tuple[ReferenceYear, StockState]]  # of each member

    @cached_property
    def levels(self) -> ReferenceLevels:
        points, b0 = reference_points(self.cases), np.array([own.b0 for _, own in self.cases])
        return ReferenceLevels(b0, points["tromsy_over_b0"] * b0, points["f_msy"])
