"""Settings for fitting, the grid and sampling."""

from math import prod
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sbt_jax import limits
from sbt_jax.errors import suggest
from sbt_jax.settings.base import Count, Positive, Section, Seed, flatten

Score = Literal["objective", "likelihood", "evidence"]


class Fit(Section):
    max_iterations: Count = 5000  # gradients, over all rounds
    # What the Laplace approximation integrates out. "auto" is both, if a variance is estimated.
    random: list[Literal["selectivity", "recruits"]] | Literal["auto"] = "auto"


DEFAULT_AXES: dict[str, list[Any]] = {
    "h": [0.55, 0.63, 0.72, 0.8],
    "psi": [1.5, 1.75, 2.0],
    "m0": [0.4, 0.45, 0.5],
    "m10": [0.065, 0.085, 0.105],
}
_DEFAULT_PSI_PRIOR = [0.25, 0.5, 0.25]
_SCORED_BY_DEFAULT = ["m0", "m10"]


class Grid(Section):
    axes: Annotated[dict[str, list[Any]], Field(min_length=1)] = DEFAULT_AXES
    priors: dict[str, list[Positive]] = {}  # of each axis's levels; equal where not given
    scored: list[str] = _SCORED_BY_DEFAULT  # the other axes keep their prior shares
    score: Score = "objective"
    hessians: bool = False
    draws: Annotated[int, Field(ge=1, le=limits.DRAWS)] = 2000
    seed: Seed = 0

    @field_validator("axes", "priors", mode="before")
    @classmethod
    def _dotted_names(cls, table: Any) -> Any:
        flat = flatten(table)
        if not isinstance(flat, dict):
            return flat
        return {name.removeprefix("parameters."): levels for name, levels in flat.items()}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        cells = prod(len(levels) for levels in self.axes.values())
        if not 0 < cells <= limits.GRID_CELLS:
            raise ValueError(f"{cells:,} cells, but the limit is from 1 to {limits.GRID_CELLS:,}")
        for name, levels in self.axes.items():
            if len(set(map(repr, levels))) < len(levels):
                raise ValueError(f"axes.{name} lists a level twice")
        for name in {*self.priors, *self.scored} - {*self.axes, *_SCORED_BY_DEFAULT}:
            raise ValueError(f"'{name}' is not an axis. {suggest(name, self.axes)}")
        for name, prior in self.priors.items():
            if len(prior) != len(self.axes.get(name, [])):
                raise ValueError(f"priors.{name} needs one weight for each level of its axis")
        return self

    def prior(self, axis: str) -> list[float]:
        """The prior share of each of an axis's levels."""
        is_default_psi = axis == "psi" and self.axes[axis] == DEFAULT_AXES[axis]
        usual = _DEFAULT_PSI_PRIOR if is_default_psi else [1.0] * len(self.axes[axis])
        weights = self.priors.get(axis, usual)
        return [weight / sum(weights) for weight in weights]


class Sample(Section):
    chains: Annotated[int, Field(ge=1, le=256)] = 4
    warmup: Annotated[int, Field(ge=20, le=limits.DRAWS)] = 200
    draws: Annotated[int, Field(ge=8, le=limits.DRAWS)] = 1000  # for each chain
    # In all, shared out over a grid's cells in short chains. It replaces `chains` and `draws`.
    total_draws: Annotated[int, Field(ge=100, le=limits.DRAWS)] | None = None
    target_acceptance: Annotated[float, Field(gt=0, lt=1)] = 0.9
    max_tree_depth: Annotated[int, Field(ge=1, le=14)] = 9
    free: list[str] = []  # scalars that the fit held fixed and the posterior does not
    seed: Seed = 0


Refits = Annotated[int, Field(ge=0, le=limits.GRID_CELLS)]


class Diagnose(Section):
    peels: Refits = 5
    profiles: dict[str, list[float]] = {"B0": []}  # each scalar's values; none spans the fit's
    profile_points: Annotated[int, Field(ge=2, le=1000)] = 10
    jitters: Refits = 10
    jitter_sd: Positive = 0.3
    self_tests: Refits = 10
    francis_rounds: Annotated[int, Field(ge=0, le=100)] = 0  # at most
    predictive_draws: Annotated[int, Field(ge=1, le=limits.DRAWS)] = 200
    seed: Seed = 0

    @field_validator("profiles", mode="before")
    @classmethod
    def _names_or_table(cls, given: Any) -> Any:
        if isinstance(given, list) and all(isinstance(name, str) for name in given):
            return {name: [] for name in given}
        return flatten(given)
