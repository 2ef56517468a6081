"""Settings of what a procedure is judged by, and of the searches for a better one."""

from typing import Annotated

from pydantic import Field

from sbt_jax.settings.base import Count, Increasing, NonNegative, Positive, Section
from sbt_jax.settings.management import Year

Period = Annotated[list[Year], Field(min_length=2, max_length=2)]


class Performance(Section):
    tuning_year: Year = 2035
    later_year: Year = 2040  # whose TRO is compared with the tuning year's
    periods: dict[
        Annotated[str, Field(pattern=r"^[A-Za-z0-9_]+$")], Period
    ] = {}  # beside short, long and all, or in their place
    limit: Annotated[float, Field(gt=0, lt=1)] = 0.2  # of relative TRO
    index_smoothing: Count = 4  # years in the moving average of the close-kin indices


class Tuning(Section):
    """The target is this chance that relative TRO exceeds `level` in the tuning year."""

    level: Positive = 0.3
    probability: Annotated[float, Field(gt=0, lt=1)] = 0.5
    parameters: list[str] = []  # all scaled by one multiplier; by default, the procedure's choice
    multipliers: Annotated[list[NonNegative], Field(min_length=2, max_length=2), Increasing] = [
        0.0, 4.0,
    ]  # fmt: skip
    tolerance: Positive = 1e-4  # in relative TRO
