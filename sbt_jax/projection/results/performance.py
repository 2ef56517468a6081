"""Performance statistics, each with its Monte Carlo error."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.projection.future.timetable import Timetable

Values: TypeAlias = Float[ndarray, "replicate"]
_RESAMPLES = 100
_NO_CHANGE = 1e-9  # relative


def mean_of(values: Values) -> tuple[float, float]:
    count = len(values)
    return values.mean(), values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan


def chance_of(events: Values) -> tuple[float, float]:
    """The error is Agresti and Coull's, which is not 0 merely because no replicate differs."""
    shrunk = (events.sum() + 2) / (len(events) + 4)
    return events.mean(), np.sqrt(shrunk * (1 - shrunk) / (len(events) + 4))


def quantile_of(values: Values, level: float = 0.5) -> tuple[float, float]:
    """The error is from the order statistics two binomial SDs to either side."""
    spread = 2 * np.sqrt(level * (1 - level) / len(values))
    low, middle, high = np.quantile(values, np.clip([level - spread, level, level + spread], 0, 1))
    return middle, (high - low) / 4 if len(values) > 1 else np.nan


def tac_changes(tacs: Float[ndarray, "replicate year"], timetable: Timetable) -> ndarray:
    """Each decision's change in the TAC, as a share. A rise from 0 counts as a doubling."""
    years = timetable.change_years[timetable.change_years >= timetable.years[0]]
    new = tacs[:, years - timetable.years[0]]
    old = np.hstack([np.full((len(tacs), 1), timetable.current_tac), new])[:, :-1]
    changes = (new - old) / np.where(old > 0, old, np.where(new > 0, new, 1.0))
    # What the first of them changed is unknown here if an earlier one fell before the projection.
    return changes[:, 1:] if len(years) < len(timetable.change_years) else changes


def performance(paths: dict[str, Any], timetable: Timetable, later_year: int) -> pd.DataFrame:
    """A row for each statistic that this projection defines. `paths` are by replicate and year."""
    years, tuning_year = timetable.years, timetable.tuning_year
    tro, early = paths["relative_tro"], years <= tuning_year
    then, changes = tro[:, early][:, -1], tac_changes(paths["tac"], timetable)
    until, rows = f"to {tuning_year}", []

    def add(name: str, meaning: str, estimator: Any, values: Values) -> None:
        if len(values):
            spread = (np.nan, np.nan) if estimator is chance_of else np.quantile(values, [0.1, 0.9])
            rows.append((name, *estimator(values), *spread, meaning))

    add("relative_tro", f"median relative TRO in {tuning_year}", quantile_of, then)
    add(
        "p_above_20",
        f"chance that relative TRO exceeds 0.2 in {tuning_year}",
        chance_of,
        then > 0.2,
    )
    add(
        "p_above_30",
        f"chance that relative TRO exceeds 0.3 in {tuning_year}",
        chance_of,
        then > 0.3,
    )
    if tuning_year > years[0]:
        meaning = f"chance that TRO in {tuning_year} exceeds {years[0]}'s"
        add("p_above_today", meaning, chance_of, then > tro[:, 0])
    if tuning_year < later_year <= years[-1]:
        rises = tro[:, later_year - years[0]] > then
        add(
            "p_later_above",
            f"chance that TRO in {later_year} exceeds {tuning_year}'s",
            chance_of,
            rises,
        )
    add(
        "lowest_tro",
        f"median of the lowest relative TRO to {years[-1]}",
        quantile_of,
        tro.min(axis=1),
    )
    if early.sum() > 1:
        time = years[early] - years[early].mean()
        trend = np.log(tro[:, early]) @ time / (time @ time)
        add("tro_trend", f"median yearly trend in ln TRO {until}", quantile_of, trend)
    add("mean_tac", f"mean TAC {until}, t", mean_of, paths["tac"][:, early].mean(axis=1))
    removals = paths["catch"][:, early].mean(axis=1)
    add("mean_catch", f"mean catch {until}, with unaccounted, t", mean_of, removals)
    low_tac = _low_tac(paths["tac"][:, early])
    rows.append(
        (
            "low_tac",
            *low_tac,
            np.nan,
            np.nan,
            f"mean of the TAC's yearly 10th percentile {until}, t",
        )
    )

    percent = 100 * (changes if changes.shape[1] else np.zeros((len(tro), 1)))
    add(
        "aav",
        "mean absolute change in the TAC per decision, %",
        mean_of,
        np.abs(percent).mean(axis=1),
    )
    add(
        "largest_cut",
        "mean of the largest cut in the TAC, %",
        mean_of,
        np.abs(percent.min(axis=1, initial=0)),
    )
    if changes.shape[1] >= 3:
        twice_up = changes[np.all(changes[:, :2] > _NO_CHANGE, axis=1)]
        add(
            "p_two_up_one_down",
            "chance of a cut after two first rises",
            chance_of,
            twice_up[:, 2] < -_NO_CHANGE,
        )
    share = _shortfall_share(paths["shortfall"].sum(axis=1), paths["catch"].sum(axis=1))
    rows.append(
        ("shortfall_share", *share, np.nan, np.nan, "share of the intended removals not taken")
    )
    return pd.DataFrame(
        rows, columns=["statistic", "estimate", "error", "lower", "upper", "meaning"]
    )


def _low_tac(tacs: Float[ndarray, "replicate year"]) -> tuple[float, float]:
    def statistic(rows: ndarray) -> float:
        return np.quantile(rows, 0.1, axis=0).mean()

    rng, count = np.random.default_rng(0), len(tacs)
    resampled = [statistic(tacs[rng.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    return statistic(tacs), float(np.std(resampled, ddof=1)) if count > 1 else np.nan


def _shortfall_share(shortfall: Values, catch: Values) -> tuple[float, float]:
    intended = shortfall + catch
    if not intended.any():
        return 0.0, 0.0
    share = shortfall.sum() / intended.sum()
    return share, mean_of(shortfall - share * intended)[1] / intended.mean()
