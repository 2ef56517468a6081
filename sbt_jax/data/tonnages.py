"""Tonnages that look as if they were given in other units."""

from collections.abc import Iterator, Mapping

import numpy as np

from sbt_jax.data.frame import Frame
from sbt_jax.data.reading.findings import spans
from sbt_jax.settings.future import Projection

MATERIAL_SHARE = 0.02  # of a year's catch
_OTHER_UNITS = 200  # a slip is a factor of 1,000, and no real change comes near this one
_RECENT_YEARS = 5
_THOUSANDS = "Is it in thousands of tonnes?"


def tonnage_warnings(tonnages: Mapping[str, float], frame: Frame) -> list[str]:
    """For each yearly tonnage, named by its description, that is far from the recent catches."""
    usual = float(_reported(frame).sum(axis=0)[-_RECENT_YEARS:].max()) or Projection().tacs[-1]
    warnings = []
    for what, tonnes in tonnages.items():
        if 0 < tonnes < usual / _OTHER_UNITS:
            warnings.append(f"{what} is only {tonnes:g} t. {_THOUSANDS}")
        elif tonnes > usual * _OTHER_UNITS:
            warnings.append(f"{what} is as much as {tonnes:,.0f} t. Is it in kilograms?")
    return warnings


def _reported(frame: Frame, name: str = "catch") -> np.ndarray:
    return np.array([frame.by_year(name, fleet, 0.0) for fleet in frame.settings.catch.fleets])


def catch_unit_warnings(frame: Frame) -> Iterator[str]:
    """Of a whole file, of a year, and of a fleet in the newest year, which may be left at 0."""
    by_fleet, file = _reported(frame), frame.tables.file("catch")
    total, unaccounted = by_fleet.sum(axis=0), _reported(frame, "catch_UA").sum(axis=0)
    if total.max() < Projection().tacs[-1] / _OTHER_UNITS:
        yield f"{file}: the largest year's catch is only {total.max():g} t. {_THOUSANDS}"
    if frame.settings.catch.unaccounted and 0 < unaccounted.max() < total.max() / _OTHER_UNITS**1.5:
        yield (
            f"{frame.tables.file('catch_UA')}: the largest year's catch is only "
            f"{unaccounted.max():g} t. {_THOUSANDS}"
        )
    before = [total[max(i - _RECENT_YEARS, 0) : i].max(initial=0.0) for i in range(len(total))]
    tiny = (total > 0) & (total * _OTHER_UNITS < before)
    if tiny.any():
        yield (
            f"{file}: the catch of {spans(frame.years[tiny])} is only {total[tiny][0]:g} t, after "
            f"{before[np.argmax(tiny)]:,.0f} t. {_THOUSANDS}"
        )
    if tiny[-1] or frame.last_year < frame.tables["catch"]["Year"].max():
        return
    for fleet, (earlier, last) in zip(frame.settings.catch.fleets, by_fleet[:, -2:], strict=True):
        if earlier > MATERIAL_SHARE * total[-2] and last * _OTHER_UNITS < earlier:
            yield (
                f"{file}, row {frame.tables['catch'].index[-1]}, column {fleet}: the catch of "
                f"{frame.last_year} is {last:g} t, after {earlier:,.0f} t. "
                + (_THOUSANDS if last else "Is it still to be filled in?")
            )
