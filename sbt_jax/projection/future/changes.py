"""Settings that change from year to year, and a future in which fish grow differently."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.data.frame import Frame
from sbt_jax.data.tables import numbered
from sbt_jax.errors import InputError
from sbt_jax.settings.management import calendar_year


def _points(course: Sequence[Any], last_year: int, key: str) -> tuple[list[int], list[float]]:
    years = [calendar_year(year, last_year) for year, _ in course]
    if np.any(np.diff(years) <= 0):
        raise InputError(f"Setting {key}: its years must increase, but are {years}.")
    if years and years[0] <= last_year:
        raise InputError(
            f"Setting {key}: {years[0]} is not after the last conditioned year, {last_year}. Each "
            'pair is [year, value], and the first projection year can be written "+1".'
        )
    return years, [value for _, value in course]


def multipliers(
    course: Sequence[Any], years: Int[ndarray, "year"], last_year: int, key: str
) -> Float[ndarray, "year"]:
    """1 before the first pair's year, then straight from pair to pair, and then level."""
    if not course:
        return np.ones(len(years))
    return np.interp(years, *_points(course, last_year, key), left=1.0)


def stepwise(
    before: float, course: Sequence[Any], years: Int[ndarray, "year"], last_year: int, key: str
) -> Float[ndarray, "year"]:
    """Each pair's value from its year on."""
    starts, values = _points(course, last_year, key)
    return np.array([before, *values], float)[np.searchsorted(starts, years, side="right")]


def regrown(frame: Frame, course: Sequence[Any], final_year: int) -> Frame:
    """A frame from the last conditioned year to the final one, with that year's lengths scaled."""
    years = np.arange(frame.last_year, final_year + 1)
    scales = multipliers(course, years, frame.last_year, "projection.change.growth")
    table = frame.tables["mean_length"]
    last, ages = table[table["Year"] == frame.last_year], numbered(table)
    future = pd.concat([last.assign(Year=year) for year in years], ignore_index=True)
    future[ages] = future[ages].mul(np.repeat(scales, len(last)), axis=0)
    return Frame(
        frame.tables.with_frames({"mean_length": future}), frame.settings, final_year, scales
    )


def since_first(by_year: Any, xp: Any = np) -> Float[ndarray, "year-1 age"]:
    """Each later row over the first, and 1 where that is 0."""
    return xp.where(by_year[:1] > 0, by_year[1:] / xp.where(by_year[:1] > 0, by_year[:1], 1), 1.0)
