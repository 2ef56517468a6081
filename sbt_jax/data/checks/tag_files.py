"""Checks of the four conventional tag tables against each other."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sbt_jax.data.reading.findings import spans
from sbt_jax.data.reading.table import Table
from sbt_jax.data.tables import numbered
from sbt_jax.settings import Settings

TAG_TABLES = ("tag_releases", "tag_recaptures", "tag_reporting", "tag_shedding")
_SET = ["Cohort", "Group", "RelAge"]


def check_tags(
    tables: Mapping[str, Table | None], settings: Settings, last_year: int | None
) -> None:
    releases, recaptures, reporting, shedding = (tables.get(name) for name in TAG_TABLES)
    if releases is None:
        return
    if shedding and shedding.has_every_row:
        unknown = ~releases.frame["Group"].isin(shedding.frame["Group"])
        cause = "group {value} has no row in {file}."
        releases.refuse(unknown, "Group", cause, file=shedding.report.file)
    if recaptures is None:
        return
    ages = numbered(releases.frame)
    sets = releases.frame.melt(_SET[:2], ages, "RelAge", "released", ignore_index=False)
    sets = sets.astype({"RelAge": int})
    _returns_follow_releases(sets, releases, recaptures)
    if reporting and reporting.has_every_row:
        _rates_cover_returns(sets, recaptures, reporting, settings, last_year)


def _returns_follow_releases(sets: pd.DataFrame, releases: Table, recaptures: Table) -> None:
    frame, file = recaptures.frame, releases.report.file
    joined = frame[_SET].merge(sets, how="left", on=_SET, indicator="found").set_axis(frame.index)
    joined["returned"] = frame[numbered(frame)].sum(axis=1)
    which = "cohort {Cohort}, group {Group} at age {RelAge}"
    if releases.has_every_row:
        cause = f"{{file}} has no release of {which}."
        recaptures.report.refuse_rows(joined, joined["found"] != "both", "RelAge", cause, file=file)
    cause = f"{{returned}} tags are returned, but {{file}} releases only {{released}} of {which}."
    too_many = joined["returned"] > joined["released"]
    recaptures.report.refuse_rows(joined, too_many, "RelAge", cause, file=file)

    listed = pd.MultiIndex.from_frame(sets[_SET]).isin(pd.MultiIndex.from_frame(frame[_SET]))
    unlisted = sets[~listed & (sets["released"] > 0)]
    if len(unlisted) and recaptures.has_every_row:
        others = f" The same holds for {len(unlisted) - 1:,} more." if len(unlisted) > 1 else ""
        releases.report.warn(
            f"this release has no row in {recaptures.report.file}, so none of its tags count as "
            f"returned.{others}",
            unlisted.index[0],
            unlisted["RelAge"].iloc[0],
        )


def _rates_cover_returns(
    sets: pd.DataFrame,
    recaptures: Table,
    reporting: Table,
    settings: Settings,
    last_year: int | None,
) -> None:
    ages, cohorts = np.array(numbered(recaptures.frame)), recaptures.frame["Cohort"].to_numpy()
    returned = recaptures.frame[ages].to_numpy() > 0
    if last_year is not None:
        returned &= cohorts[:, None] + ages <= last_year
    oldest = pd.Series((returned * ages).max(axis=1)).groupby(cohorts).max()
    youngest = sets[sets["released"] > 0].groupby("Cohort")["RelAge"].min()
    needed = [
        (cohort + age, age)
        for cohort, first in youngest.items()
        if first < oldest.get(cohort, 0)
        for age in range(first, oldest[cohort] + 1)
    ]
    frame, catch = reporting.frame, settings.catch
    chosen = frame[(frame["Surf"] == catch.surface_case) & (frame["LL1"] == catch.ll1_case)]
    if years := {year for year, _ in needed} - set(chosen["Year"]):
        reporting.report.refuse(
            "tags were at large in {years}, but there is no row for that with Surf {surface} and "
            "LL1 {longline} (the settings catch.surface_case and catch.ll1_case).",
            None,
            "Year",
            years=spans(years),
            surface=catch.surface_case,
            longline=catch.ll1_case,
        )
    if missing := {age for _, age in needed} - set(numbered(frame)):
        cause = "tags were at large at age {ages}, but the header has no column for that."
        reporting.report.refuse(cause, reporting.header_row, ages=spans(missing))
