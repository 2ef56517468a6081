"""Checks of the tables against each other, and against the model's years and ages.

`tables` holds None for a file that is there but could not be read. A check that needs an absent or
unreadable table is skipped.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sbt_jax import limits
from sbt_jax.data.checks.tag_files import check_tags
from sbt_jax.data.reading.file_layouts import YEAR
from sbt_jax.data.reading.findings import spans
from sbt_jax.data.reading.table import Table
from sbt_jax.data.tables import numbered
from sbt_jax.settings import Settings


def check_across(tables: Mapping[str, Table | None], settings: Settings) -> None:
    lengths, catch = tables.get("mean_length"), tables.get("catch")
    last_year = settings.last_year if catch is None else _last_year(catch, settings)
    if lengths is not None:
        _ages(tables, lengths)
        if lengths.has_every_row:
            _growth_years(lengths, last_year, settings)
            _nothing_before_the_first_year(tables, lengths)
    _one_kind_of_composition(tables, last_year)
    _aerial(tables)
    check_tags(tables, settings, last_year)


def _last_year(catch: Table, settings: Settings) -> int | None:
    """The model's last year, or None if the catch leaves it in doubt."""
    if not catch.has_every_row:
        return settings.last_year
    years, rows = catch.frame["Year"].to_numpy(), catch.frame.index
    last_year = int(years[-1]) if settings.last_year is None else settings.last_year
    gaps = np.flatnonzero((np.diff(years) > 1) & (years[:-1] < last_year))
    for i in gaps:
        cause = "there is no row for {years}, before this one. A year without catch needs zeros."
        catch.report.refuse(
            cause, rows[i + 1], "Year", years=spans(range(years[i] + 1, years[i + 1]))
        )
    if last_year > years[-1]:
        cause = "the catch ends in {end}, but the setting last_year is {last}."
        catch.report.refuse(cause, rows[-1], "Year", end=years[-1], last=last_year)
        return int(years[-1])
    # A last row that stands apart is likely a mistyped year, and no guide to the other tables.
    stands_apart = settings.last_year is None and len(years) - 2 in gaps
    return int(years[-2]) if stands_apart else last_year


def _growth_years(lengths: Table, last_year: int | None, settings: Settings) -> None:
    frame, report = lengths.frame, lengths.report
    first, end = int(frame["Year"].iloc[0]), int(frame["Year"].iloc[-1])
    last = end if last_year is None else last_year
    source = "the last year" if settings.last_year is None else "the setting last_year"
    facts = {"first": first, "last": last, "end": end, "source": source}
    if last <= first and last_year is not None:
        cause = "the model starts in {first}, so {source} must be later, but it is {last}."
        report.refuse(cause, frame.index[0], "Year", **facts)
    if last - first + 1 > limits.YEARS:
        cause = "the years from {first} to {last} are over the limit of {limit}."
        report.refuse(cause, frame.index[0], "Year", limit=limits.YEARS, **facts)
        return
    if end < last:
        cause = "the mean lengths stop in {end}, before {source}, {last}."
        report.refuse(cause, frame.index[-1], "Year", **facts)
    for season in (1, 2):
        present = frame["Year"].to_numpy()[frame["Season"] == season]
        if missing := set(range(first, min(last, end) + 1)) - set(present):
            cause = "there is no row for season {season} of {years}. Each year needs both seasons."
            report.refuse(cause, None, "Season", season=season, years=spans(missing))


def _nothing_before_the_first_year(tables: Mapping[str, Table | None], lengths: Table) -> None:
    first = lengths.frame["Year"].iloc[0]
    for name, table in tables.items():
        if table is None or name == "aerial_cov":  # its spare years are never looked up
            continue
        for column in (key for key, kind in table.layout.keys.items() if kind is YEAR):
            table.refuse(
                table.frame[column].to_numpy() < first,
                column,
                "{value} is before the model's first year, which is {first} in {file}.",
                first=first,
                file=lengths.report.file,
            )


def _ages(tables: Mapping[str, Table | None], lengths: Table) -> None:
    oldest = numbered(lengths.frame)[-1]
    facts = {"oldest": oldest, "file": lengths.report.file}
    too_old = "age {value} is beyond the model's oldest, which is {oldest} in {file}."
    for name, column in [
        ("sd_length", "Age"),
        ("age_freq", "MinAge"),
        ("GTs", "RelAge"),
        ("tag_recaptures", "RelAge"),
    ]:
        if table := tables.get(name):
            table.refuse(table.frame[column] > oldest, column, too_old, **facts)
    if parents := tables.get("POPs"):
        frame = parents.frame
        column = "CaptureAge" if "CaptureAge" in parents.layout.keys else "CaptureCov"
        where = (frame["CaptureSwitch"] == 0) & (frame["CaptureCov"] > oldest)
        parents.refuse(where, column, too_old.replace("{value}", "{CaptureCov}"), **facts)
    for name in ("tag_releases", "tag_recaptures"):
        if table := tables.get(name):
            for age in (age for age in numbered(table.frame) if age > oldest):
                cause = "{value} tags are at an age beyond the oldest, {oldest} in {file}."
                table.refuse(table.frame[age] > 0, age, cause, **facts)
    spreads = tables.get("sd_length")
    if spreads and spreads.has_every_row:
        missing = set(range(oldest + 1)) - set(spreads.frame["Age"])
        if missing:
            cause = "there is no row for age {ages}, though {file} runs to age {oldest}."
            spreads.report.refuse(cause, None, "Age", ages=spans(missing), **facts)


def _one_kind_of_composition(tables: Mapping[str, Table | None], last_year: int | None) -> None:
    lengths, ages = tables.get("length_freq"), tables.get("age_freq")
    if lengths is None or ages is None:
        return

    def first_rows(frame: pd.DataFrame) -> dict[int, int]:
        used = frame[numbered(frame)].to_numpy().sum(axis=1) > 0
        if last_year is not None:
            used &= frame["Year"].to_numpy() <= last_year
        return dict(zip(frame["Fishery"][used][::-1], frame.index[used][::-1], strict=True))

    with_lengths = first_rows(lengths.frame)
    for fishery, row in first_rows(ages.frame).items():
        if fishery in with_lengths:
            ages.report.refuse(
                "fishery {fishery} also has lengths, in {file}, row {other}. It cannot have both.",
                row,
                "Fishery",
                fishery=fishery,
                file=lengths.report.file,
                other=with_lengths[fishery],
            )


def _aerial(tables: Mapping[str, Table | None]) -> None:
    survey, covariance = tables.get("aerial_survey"), tables.get("aerial_cov")
    if covariance and "aerial_survey" not in tables:
        covariance.report.warn("not used, since there is no aerial_survey.csv with values.")
    if survey and "aerial_cov" not in tables:
        cause = "a CV is needed, since there is no aerial_cov.csv."
        survey.refuse(survey.frame["CV"].isna(), "CV", cause)
    if survey and covariance:
        uncovered = ~survey.frame["Year"].isin(numbered(covariance.frame))
        survey.refuse(uncovered, "Year", "{value} is not in {file}.", file=covariance.report.file)
