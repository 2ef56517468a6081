"""How one set of inputs differs from an earlier one: new years, revisions, and what stood still."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.data.reading.file_layouts import YEAR, FileLayout
from sbt_jax.data.reading.findings import spans
from sbt_jax.data.tables import Tables, sexes_together
from sbt_jax.settings import Settings

_AGREEMENT = 1e-9  # relative
_DATED_BY = {"POPs": "CaptureYear", "HSPs": "cohort2"}  # the others, by their first key of years
_LIVE_YEARS = 5  # a series that ended longer before the catch did is not expected to move on


def input_changes(
    new: Tables, old: Tables, layouts: Sequence[FileLayout], settings: Settings
) -> dict[str, Any]:
    """`series` has a record for each file, or each fleet's compositions, in either set."""
    keys: dict[str, list[str]] = {}
    dated: dict[str, str | None] = {}
    for layout in layouts:
        years = [key for key, kind in layout.keys.items() if kind is YEAR]
        keys.setdefault(layout.name, list(layout.keys))
        dated.setdefault(layout.name, _DATED_BY.get(layout.name, years[0] if years else None))
    series: list[dict[str, Any]] = [
        {"file": (new if name in new else old).file(name), "fleet": fleet}
        | _compared(now, then, keys[name], dated[name])
        for name in keys
        if name in new or name in old
        for fleet, now, then in _series(name, new, old, settings)
    ]
    before, after = (int(each["catch"]["Year"].max()) for each in (old, new))
    for record in series:
        end = record["old_last_year"]
        record["did_not_move_on"] = bool(
            after > before
            and end is not None
            and end == record["last_year"]
            and before - _LIVE_YEARS <= end < after
        )
    return {"old_last_year": before, "last_year": after, "series": series}


def _series(
    name: str, new: Tables, old: Tables, settings: Settings
) -> Iterator[tuple[str | None, pd.DataFrame, pd.DataFrame]]:
    blank = (new if name in new else old)[name].iloc[:0]
    now, then = (tables.frames.get(name, blank) for tables in (new, old))
    if name == "POPs" and not ("Sex" in now and "Sex" in then):
        now, then = sexes_together(now), sexes_together(then)
    if "Fishery" not in blank:
        yield None, now, then
        return
    fleets = {number: fleet for fleet, number in settings.fishery_numbers.items()}
    for number in sorted({*now["Fishery"], *then["Fishery"]}):
        own = [table[table["Fishery"] == number] for table in (now, then)]
        yield fleets.get(number, str(number)), own[0], own[1]


def _compared(
    now: pd.DataFrame, then: pd.DataFrame, keys: list[str], dated: str | None
) -> dict[str, Any]:
    def years(rows: pd.Index) -> list[int]:
        return [] if dated is None else np.unique(rows.get_level_values(dated)).tolist()

    keys = [key for key in keys if key in now]  # one may be optional
    rows_in_file = pd.Series(now.index, now.set_index(keys).index)
    now, then = now.set_index(keys), then.set_index(keys)
    shared = now.index.intersection(then.index)
    columns = list(dict.fromkeys([*now.columns, *then.columns]))
    ours, theirs = (
        table.loc[shared].reindex(columns=columns, fill_value=0.0).to_numpy(float)
        for table in (now, then)
    )
    revised = ~np.isclose(ours, theirs, _AGREEMENT, 0)
    largest = None
    if revised.any():
        row, column = np.unravel_index(np.argmax(np.abs(ours - theirs) * revised), ours.shape)
        largest = {
            "row": int(rows_in_file.loc[shared].iloc[row]),
            "column": str(columns[column]),
            "old": float(theirs[row, column]),
            "new": float(ours[row, column]),
        }
    old_years, new_years = years(then.index), years(now.index)
    return {
        "old_last_year": max(old_years, default=None),
        "last_year": max(new_years, default=None),
        "new_years": sorted({*new_years} - {*old_years}),
        "new_rows": len(now) - len(shared),
        "lost_years": years(then.index.difference(now.index)),
        "lost_rows": len(then) - len(shared),
        "revised_years": years(shared[revised.any(axis=1)]),
        "revised_values": int(revised.sum()),
        "largest_revision": largest,
    }


def series_name(record: dict[str, Any]) -> str:
    return record["file"] + (f" ({record['fleet']})" if record["fleet"] else "")


def change_warnings(changes: dict[str, Any], earlier: str) -> list[str]:
    """Rows that have gone, and series that stood still. Revisions are usual, and only listed."""
    warnings = [
        f"{series_name(record)} lacks {record['lost_rows']:,} rows that {earlier} has"
        + (f", of {spans(record['lost_years'])}." if record["lost_years"] else ".")
        for record in changes["series"]
        if record["lost_rows"]
    ]
    if still := [record for record in changes["series"] if record["did_not_move_on"]]:
        warnings.append(
            f"The catch has moved on from {changes['old_last_year']} to {changes['last_year']} "
            f"since {earlier}, but these have not: "
            + ", ".join(f"{series_name(record)} at {record['last_year']}" for record in still)
            + "."
        )
    return warnings
