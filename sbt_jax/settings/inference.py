"""Settings for fitting, the grid and sampling."""

from math import prod
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sbt_jax import limits
from sbt_jax.settings.base import Count, Positive, Section, Seed, flatten

Score = Literal["objective", "likelihood", "evidence"]


class Fit(Section):
    max_iterations: Count = 5000  # gradients, over all rounds
    # What the Laplace approximation integrates out. "auto" is both, if a variance is estimated.
    random: list[Literal["selectivity", "recruits"]] | Literal["auto"] = "auto"


class Axis(Section):
    """The levels of one setting. A bare list stands for `{ values = [...] }`."""

    values: Annotated[list[Any], Field(min_length=1)]
    prior: list[Positive] | None = None
    weighting: Literal["prior", "score"] | None = None  # by default, score for m0 and m10 only

    @model_validator(mode="before")
    @classmethod
    def _list_is_values(cls, given: Any) -> Any:
        return {"values": given} if isinstance(given, list) else given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.prior is not None and len(self.prior) != len(self.values):
            raise ValueError("prior needs one weight for each value")
        if any(value in self.values[:i] for i, value in enumerate(self.values)):
            raise ValueError("a value is listed twice")
        return self


class Grid(Section):
    axes: Annotated[dict[str, Axis], Field(min_length=1)] = {
        "h": Axis(values=[0.55, 0.63, 0.72, 0.8]),
        "psi": Axis(values=[1.5, 1.75, 2.0], prior=[0.25, 0.5, 0.25]),
        "m0": Axis(values=[0.4, 0.45, 0.5]),
        "m10": Axis(values=[0.065, 0.085, 0.105]),
    }
    score: Score = "objective"
    hessians: bool = False
    draws: Annotated[int, Field(ge=1, le=limits.DRAWS)] = 2000
    seed: Seed = 0

    @field_validator("axes", mode="before")
    @classmethod
    def _dotted_names(cls, axes: Any) -> Any:
        return flatten(axes, tuple(Axis.model_fields))

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        cells = prod(len(axis.values) for axis in self.axes.values())
        if cells > limits.GRID_CELLS:
            raise ValueError(f"{cells:,} cells is over the limit of {limits.GRID_CELLS:,}")
        return self


class Sample(Section):
    chains: Annotated[int, Field(ge=1, le=256)] = 4
    warmup: Annotated[int, Field(ge=20, le=limits.DRAWS)] = 200
    draws: Annotated[int, Field(ge=8, le=limits.DRAWS)] = 1000  # for each chain
    target_acceptance: Annotated[float, Field(gt=0, lt=1)] = 0.85
    max_tree_depth: Annotated[int, Field(ge=1, le=14)] = 9
    free: list[str] = []  # scalars that the fit held fixed and the posterior does not
    seed: Seed = 0
