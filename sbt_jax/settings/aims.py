"""Settings of what a procedure is judged by, and of the searches for a better one."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from sbt_jax.settings.base import Count, Increasing, NonNegative, Positive, Section
from sbt_jax.settings.management import Tonnes, Year

Period = Annotated[list[Year], Field(min_length=2, max_length=2)]


class Performance(Section):
    tuning_year: Year = 2035
    later_year: Year = 2040  # whose TRO is compared with the tuning year's
    periods: dict[
        Annotated[str, Field(pattern=r"^[A-Za-z0-9_]+$")], Period
    ] = {}  # beside short, long and all, or in their place
    limit: Annotated[float, Field(gt=0, lt=1)] = 0.2  # of relative TRO
    index_smoothing: Count = 4  # years in the moving average of the close-kin indices


START = "start"  # as a constraint's level: whatever the starting procedure has
Bounds = Annotated[list[float], Field(min_length=2, max_length=2), Increasing]
Item = Literal[
    "releases", "scanned", "juveniles", "adults", "gene_tagging", "close_kin", "cpue", "aerial"
]


def _level(given: Any) -> float | str:
    if given == START or (type(given) in (int, float) and math.isfinite(given)):
        return given if given == START else float(given)
    raise ValueError(f'give a number, or "{START}" for no worse than at the start, not {given!r}')


class Design(Section):
    parameters: dict[str, Bounds] = {}  # Cape Town has some by default
    maximise: str | None = None
    minimise: str | None = None
    at_least: dict[str, Annotated[Any, PlainValidator(_level)]] = {}
    at_most: dict[str, Annotated[Any, PlainValidator(_level)]] = {}
    tests: Annotated[list[str], Field(min_length=1)] = ["reference"]
    frontier: Annotated[
        dict[str, Annotated[list[float], Field(min_length=1)]], Field(max_length=1)
    ] = {}
    constant_tac: Tonnes | None = None  # marked on a frontier; the current TAC
    steps: Annotated[int, Field(ge=4, le=10_000)] = 60
    batch: Annotated[int, Field(ge=10, le=100_000)] = 200  # replicates in a step, for each test
    step_size: Annotated[float, Field(gt=0, le=0.5)] = 0.06  # as a share of each parameter's range
    # The rest are for the value of monitoring.
    assessment_year: Year | None = None  # the tuning year
    assessed_replicates: Annotated[int, Field(ge=0, le=1000)] = 8
    costs: dict[Item, NonNegative] = {}  # of a fish, or of a year in which a source is sampled

    @model_validator(mode="after")
    def _has_one_aim(self) -> Self:
        if self.maximise and self.minimise:
            raise ValueError("give maximise or minimise, not both")
        return self


class Tuning(Section):
    """The target is this chance that relative TRO exceeds `level` in the tuning year."""

    level: Positive = 0.3
    probability: Annotated[float, Field(gt=0, lt=1)] = 0.5
    parameters: list[str] = []  # all scaled by one multiplier; by default, the procedure's choice
    multipliers: Annotated[list[NonNegative], Field(min_length=2, max_length=2), Increasing] = [
        0.0, 4.0,
    ]  # fmt: skip
    tolerance: Positive = 1e-4  # in relative TRO
