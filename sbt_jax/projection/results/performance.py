"""The performance statistics that a projection defines, and their table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from sbt_jax import intervals
from sbt_jax.projection.future.timetable import Timetable
from sbt_jax.projection.results.estimators import (
    Chance,
    ChanceGiven,
    Estimator,
    Mean,
    Median,
    Parts,
    Quantiles,
    Ratio,
)
from sbt_jax.projection.results.measures import Measure, Reduction, Yardstick

_TRO, _CHANGE = "relative_tro", "tac_change"


@dataclass(frozen=True)
class Statistic:
    name: str
    meaning: str
    estimator: Estimator
    measure: Measure
    period: str = ""

    @property
    def is_of_the_stock(self) -> bool:
        return self.measure.series in (_TRO, "green")


def _statistic(
    name: str, meaning: str, estimator: Estimator, reduction: Reduction, series: str, positions: Any
) -> Statistic:
    measure = Measure(reduction, series, tuple(map(int, positions)))
    return Statistic(name, meaning, estimator, measure)


def _change_years(timetable: Timetable) -> Int[np.ndarray, "decision"]:
    """Those in the projection whose change is known."""
    years = timetable.change_years[timetable.change_years >= timetable.years[0]]
    return years if len(years) == len(timetable.change_years) else years[1:]


def _low_tac(timetable: Timetable, span: np.ndarray, when: str) -> Statistic:
    """Years that share a TAC are measured once."""
    years = timetable.years[span]
    block = np.searchsorted(timetable.change_years, years, side="right")
    block = np.where(timetable.is_set[span], -years, block)
    _, first, counts = np.unique(block, return_index=True, return_counts=True)
    estimator = Quantiles(0.1, tuple((counts / len(span)).tolist()))
    meaning = f"mean of the TAC's yearly 10th percentile {when}, t"
    return _statistic("low_tac", meaning, estimator, "each", "tac", span[first])


def _of_catch(timetable: Timetable, span: np.ndarray, when: str) -> list[Statistic]:
    removals = f"mean catch {when}, with unaccounted, t"
    return [
        _statistic("mean_tac", f"mean TAC {when}, t", Mean(), "mean", "tac", span),
        _statistic("mean_catch", removals, Mean(), "mean", "catch", span),
        _low_tac(timetable, span, when),
    ]


def _above(level: int, year: int, position: int) -> Statistic:
    meaning = f"chance that relative TRO exceeds {level / 100:g} in {year}"
    return _statistic(f"p_above_{level}", meaning, Chance(level / 100), "each", _TRO, [position])


def _headline(timetable: Timetable) -> Iterator[Statistic]:
    years, tuning, later = timetable.years, timetable.tuning_year, timetable.later_year
    then, whole = tuning - years[0], range(len(years))
    early, decisions = np.arange(then + 1), range(len(_change_years(timetable)))
    yield _statistic(_TRO, f"median relative TRO in {tuning}", Median(), "each", _TRO, [then])
    yield from (_above(level, tuning, then) for level in (20, 30))
    if then:
        meaning = f"chance that TRO in {tuning} exceeds {years[0]}'s"
        yield _statistic("p_above_today", meaning, Chance(0.0), "rise", _TRO, [0, then])
    if tuning < later <= years[-1]:
        meaning, ends = f"chance that TRO in {later} exceeds {tuning}'s", [then, later - years[0]]
        yield _statistic("p_later_above", meaning, Chance(0.0), "rise", _TRO, ends)
    meaning = f"median of the lowest relative TRO to {years[-1]}"
    yield _statistic("lowest_tro", meaning, Median(), "lowest", _TRO, whole)
    if then:
        meaning = f"median yearly trend in ln TRO to {tuning}"
        yield _statistic("tro_trend", meaning, Median(), "trend", _TRO, early)
    yield from _of_catch(timetable, early, f"to {tuning}")
    meaning = "mean absolute change in the TAC per decision, %"
    yield _statistic("aav", meaning, Mean(), "mean_percent", _CHANGE, decisions)
    meaning = "mean of the largest cut in the TAC, %"
    yield _statistic("largest_cut", meaning, Mean(), "largest_cut", _CHANGE, decisions)
    if len(decisions) >= 3:
        meaning = "chance of a cut after two first rises"
        yield _statistic(
            "p_two_up_one_down", meaning, ChanceGiven(), "up_up_down", _CHANGE, range(3)
        )
    meaning = "share of the intended removals not taken"
    yield _statistic("shortfall_share", meaning, Ratio(), "short", "shortfall", whole)


def _of_period(timetable: Timetable, first: int, last: int, limit: float) -> Iterator[Statistic]:
    span, when = np.arange(first, last + 1) - timetable.years[0], f"in {first}-{last}"
    end, changes = span[-1:], _change_years(timetable)
    yield _statistic("final_tro", f"median relative TRO in {last}", Median(), "each", _TRO, end)
    yield _above(30, last, end[0])
    meaning = f"median of the lowest relative TRO {when}"
    yield _statistic("lowest_tro", meaning, Median(), "lowest", _TRO, span)
    meaning = f"10th percentile of the lowest relative TRO {when}"
    yield _statistic("low_tro", meaning, Quantiles(0.1, (1.0,)), "lowest", _TRO, span)
    meaning = f"chance that relative TRO is ever below {limit:g} {when}"
    yield _statistic("p_below_limit", meaning, Chance(limit, -1), "lowest", _TRO, span)
    meaning = f"share of the years {first}-{last} in the green of the Kobe plot"
    yield _statistic("green", meaning, Mean(), "mean", "green", span)
    yield from _of_catch(timetable, span, when)
    yield _statistic("final_tac", f"median TAC in {last}, t", Median(), "each", "tac", end)
    decisions = np.flatnonzero((changes >= first) & (changes <= last))
    meaning = f"mean absolute change in the TAC per decision {when}, %"
    yield _statistic("aav", meaning, Mean(), "mean_percent", _CHANGE, decisions)


def statistics(timetable: Timetable, limit: float, *, has_msy: bool = True) -> dict[str, Statistic]:
    """The headline ones, then each period's, whose names end in the period's."""
    found = list(_headline(timetable))
    for period, (first, last) in timetable.periods.items():
        found += [
            Statistic(f"{own.name}_{period}", own.meaning, own.estimator, own.measure, period)
            for own in _of_period(timetable, first, last, limit)
            if has_msy or own.name != "green"
        ]
    return {statistic.name: statistic for statistic in found}


def yardstick(chosen: Sequence[Statistic], timetable: Timetable) -> Yardstick:
    years = timetable.change_years[timetable.change_years >= timetable.years[0]]
    return Yardstick(
        measures=tuple(statistic.measure for statistic in chosen),
        change_positions=tuple((years - timetable.years[0]).tolist()),
        first_is_known=len(years) == len(timetable.change_years),
        current_tac=timetable.current_tac,
    )


def measured(
    defined: Mapping[str, Statistic], timetable: Timetable, paths: dict[str, Any]
) -> dict[str, Parts]:
    """Each replicate's values. `paths` are by replicate and year."""
    return dict(zip(defined, yardstick(list(defined.values()), timetable)(paths), strict=True))


def performance(
    defined: Mapping[str, Statistic], values: Mapping[str, Parts], level: float
) -> pd.DataFrame:
    """A row for each statistic that has an estimate."""
    rows = []
    for name, statistic in defined.items():
        estimator, parts = statistic.estimator, values[name]
        if not np.isnan(estimate := estimator.estimate(parts)):
            spread = (
                np.quantile(parts, intervals.probabilities(level)[1:])
                if estimator.has_range
                else [np.nan] * 2
            )
            error = estimator.error(parts)
            rows.append((name, estimate, error, *spread, statistic.meaning, statistic.period))
    columns = ["statistic", "estimate", "error", "lower", "upper", "meaning", "period"]
    return pd.DataFrame(rows, columns=columns)
