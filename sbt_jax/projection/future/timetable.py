"""The years of a projection: which have a TAC already, and when decisions fall."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int
from numpy import ndarray

from sbt_jax import limits
from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError
from sbt_jax.settings import Settings
from sbt_jax.settings.management import calendar_year


@dataclass(frozen=True)
class Timetable:
    years: Int[ndarray, "year"]
    is_set: Bool[ndarray, "year"]
    set_index: Int[ndarray, "year"]  # of the nearest entry in `projection.tacs`
    current_tac: float
    decisions: Int[ndarray, "decision"]
    change_years: Int[ndarray, "decision"]  # from which each decision's TAC holds
    tuning_year: int
    later_year: int
    periods: dict[str, tuple[int, int]]  # the first and last year of each
    warnings: tuple[str, ...]


def build_timetable(frame: Frame) -> Timetable:
    settings, last = frame.settings, frame.last_year
    options, schedule = settings.projection, settings.schedule
    final = calendar_year(options.final_year, last)
    if not 0 < final - last <= limits.PROJECTION_YEARS:
        raise InputError(
            f"Setting projection.final_year: {final} must be after the last conditioned year, "
            f"{last}, by no more than the limit of {limits.PROJECTION_YEARS} years."
        )
    if options.replicates * (final - last) > limits.REPLICATE_YEARS:
        raise InputError(
            f"Settings projection.replicates and final_year: {options.replicates:,} replicates of "
            f"{final - last} years is over the limit of {limits.REPLICATE_YEARS:,} in all."
        )
    years, first_set = np.arange(last + 1, final + 1), calendar_year(options.tac_first_year, last)
    last_set = first_set + len(options.tacs) - 1
    first = last_set + 1 - schedule.lag
    if schedule.first_decision is not None:
        first = calendar_year(schedule.first_decision, last)
    decisions = np.arange(first, final - schedule.lag + 1, schedule.interval)
    change_years = np.maximum(decisions + schedule.lag, last_set + 1)
    matters = (change_years < decisions + schedule.lag + schedule.interval) & (
        change_years <= final
    )

    warnings = []
    if first_set > years[0]:
        warnings.append(
            f"No TAC is set before {first_set}, so projection years from {years[0]} take that "
            f"year's, {options.tacs[0]:,.0f} t. Give theirs in projection.tacs and tac_first_year."
        )
    if last_set <= last:
        warnings.append(
            f"The TACs in projection.tacs end in {last_set}, before the projection starts, so "
            "decisions that have really been made are simulated. Bring that setting up to date."
        )
    tuning_year = calendar_year(settings.performance.tuning_year, last)
    if tuning_year not in years:
        warnings.append(
            f"The tuning year, {tuning_year}, is outside the projection, so performance is "
            f"measured in {final}. Set performance.tuning_year."
        )
    tuning_year = tuning_year if tuning_year in years else final
    later_year = calendar_year(settings.performance.later_year, last)
    if later_year <= tuning_year:
        warnings.append(
            f"Setting performance.later_year: {later_year} is not after the tuning year, "
            f"{tuning_year}, so p_later_above is left out."
        )
    periods, clipped = _periods(settings, years, tuning_year)
    return Timetable(
        years=years,
        is_set=years <= last_set,
        set_index=np.clip(years - first_set, 0, len(options.tacs) - 1),
        current_tac=float(options.tacs[-1] if options.current_tac is None else options.current_tac),
        decisions=decisions[matters],
        change_years=change_years[matters],
        tuning_year=tuning_year,
        later_year=later_year,
        periods=periods,
        warnings=(*warnings, *clipped),
    )


def _periods(
    settings: Settings, years: Int[ndarray, "year"], tuning_year: int
) -> tuple[dict[str, tuple[int, int]], list[str]]:
    start, end, warnings = int(years[0]), int(years[-1]), []
    periods = {"short": (start, tuning_year), "long": (tuning_year + 1, end), "all": (start, end)}
    for name, given in settings.performance.periods.items():
        first, last = (calendar_year(year, start - 1) for year in given)
        if first > last:
            raise InputError(f"Setting performance.periods.{name}: {first} is after {last}.")
        periods[name] = own = max(first, start), min(last, end)
        if own != (first, last):
            outcome = f"cut to {own[0]}-{own[1]}" if own[0] <= own[1] else "left out"
            warnings.append(
                f"Setting performance.periods.{name}: {first}-{last} is not within the projection, "
                f"{start}-{end}, so it is {outcome}."
            )
    return {name: span for name, span in periods.items() if span[0] <= span[1]}, warnings
