"""Length and age compositions: binned, pooled or sliced, and the ages that direct fleets remove."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.data.frame import Frame
from sbt_jax.data.growth import length_key, share_between, slicing
from sbt_jax.data.tables import numbered
from sbt_jax.errors import InputError
from sbt_jax.settings.model import CPUE

SHIFT_COLUMNS = {1: "P_t_20", 2: "P_t_40"}
_SHIFTED_AGE = 2  # the surface cases say that some fish aged 2 and 3 were really a year older


def fleet_table(frame: Frame, fleet: str) -> tuple[str, pd.DataFrame] | None:
    """The name of the table that holds the fleet's compositions, and its rows in it."""
    found = []
    for name in ("length_freq", "age_freq"):
        if name in frame.tables:
            table = frame.up_to_last_year(name)
            rows = table[table["Fishery"] == frame.settings.fishery_numbers[fleet]]
            rows = rows[rows[numbered(rows)].to_numpy().sum(axis=1) > 0]
            found += [(name, rows)] if len(rows) else []
    if len(found) > 1:
        places = " and ".join(f"{frame.tables.file(n)}, row {r.index[0]}" for n, r in found)
        raise InputError(f"{places}, column Fishery: {fleet} cannot have both lengths and ages.")
    return found[0] if found else None


def pool(
    values: Float[ndarray, "row bin"], first: Int[ndarray, "row"], last: Int[ndarray, "row"]
) -> Float[ndarray, "row bin"]:
    target = np.clip(np.arange(values.shape[1]), first[:, None], last[:, None])
    pooled = np.zeros_like(values)
    np.add.at(pooled, (np.arange(len(values))[:, None], target), values)
    return pooled


def _scaled(values: Float[ndarray, "row bin"]) -> Float[ndarray, "row bin"]:
    return values / values.sum(axis=1, keepdims=True)


def _age_range(frame: Frame, rows: pd.DataFrame) -> tuple[ndarray, ndarray]:
    return rows["MinAge"].to_numpy(int), np.minimum(rows["MaxAge"].to_numpy(int), frame.ages[-1])


def _read_ages(frame: Frame, fleet: str, rows: pd.DataFrame) -> Float[ndarray, "row age"]:
    labels = numbered(rows)
    ages = np.zeros((len(rows), max(len(frame.ages), labels[-1] + 1)))
    ages[:, labels] = rows[labels].to_numpy(float)
    first, last = _age_range(frame, rows)
    ages = pool(ages, first, last)[:, : len(frame.ages)]
    case = frame.settings.catch.surface_case
    if fleet == frame.settings.roles.surface and case:
        moved = frame.by_year("scenarios_surface", SHIFT_COLUMNS[case], 0.0)
        moved = moved[frame.index(rows["Year"])]
        for age in (_SHIFTED_AGE, _SHIFTED_AGE + 1):
            ages[:, age + 1] += moved * ages[:, age]
            ages[:, age] *= 1 - moved
    return _scaled(pool(ages, first, last))


def _sliced_ages(frame: Frame, fleet: str, rows: pd.DataFrame) -> Float[ndarray, "row age"]:
    mean_length = frame.mean_length[frame.index(rows["Year"]), frame.settings.season(fleet)]
    cells = numbered(rows)
    lengths = _scaled(rows[cells].to_numpy(float))
    return np.einsum("rc,rca->ra", lengths, slicing(np.array(cells, float), mean_length))


def observed_ages(frame: Frame, fleet: str) -> tuple[ndarray, Float[ndarray, "row age"]] | None:
    """The years with a composition, and their ages: read, or sliced from lengths."""
    found = fleet_table(frame, fleet)
    if found is None:
        return None
    name, rows = found
    ages = _read_ages if name == "age_freq" else _sliced_ages
    return frame.index(rows["Year"]), ages(frame, fleet, rows)


def removed_ages(
    frame: Frame, fleet: str, catch: Float[ndarray, "year"]
) -> Float[ndarray, "year age"]:
    """The ages that a direct fleet removes. A year without a composition takes their mean."""
    observed = observed_ages(frame, fleet)
    if observed is None and catch.any():
        raise InputError(
            f"Setting catch.direct: {fleet} has catch but no length or age composition up to "
            f"{frame.last_year}, so the ages that it removes are unknown. "
            "Take it out of catch.direct, or add a composition."
        )
    if observed is None:
        return np.full((len(frame.years), len(frame.ages)), 1 / len(frame.ages))
    year, ages = observed
    every_year = np.tile(ages.mean(axis=0), (len(frame.years), 1))
    every_year[year] = ages
    return every_year


def composition_rows(
    frame: Frame, fleet: str, catch: Float[ndarray, "year"] | None
) -> dict[str, Any] | None:
    """The rows that the fleet's composition term fits; None if there are none."""
    found = fleet_table(frame, fleet)
    if found is None or not (found[1]["N"] > 0).any():
        return None
    settings, table, rows = frame.settings, found[0], found[1][found[1]["N"] > 0]
    year, season = frame.index(rows["Year"]), settings.season(fleet)
    key = np.broadcast_to(np.eye(len(frame.ages)), (len(rows), len(frame.ages), len(frame.ages)))
    if table == "age_freq":
        kind, shares, (first, last) = "age", _read_ages(frame, fleet, rows), _age_range(frame, rows)
    elif fleet in settings.compositions.sliced:
        kind, shares = "sliced", _sliced_ages(frame, fleet, rows)
        first, last = (np.full(len(rows), age) for age in settings.selectivity[fleet].ages)
    else:
        cells, edges = numbered(rows), np.array(settings.compositions.length_edges)
        kind, key = "length", length_key(frame.mean_length[year, season], frame.sd_length, edges)
        shares = _scaled(rows[cells].to_numpy(float)) @ share_between(np.array(cells, float), edges)
        first = np.full(len(rows), settings.compositions.first_bin.get(fleet, 1) - 1)
        last = np.full(len(rows), len(edges))
    was_fished = np.zeros(len(rows), bool) if fleet == CPUE or catch is None else catch[year] > 0
    return {
        "kind": kind,
        "table": table,
        "table_row": rows.index.to_numpy(),
        "year": year,
        "season": np.full(len(rows), season),
        "after_cap": was_fished,
        "key": key,
        "size": rows["N"].to_numpy(float) * settings.weights.get(f"composition.{fleet}", 1.0),
        "shares": pool(shares, first, last),
        "first": first,
        "last": last,
    }
