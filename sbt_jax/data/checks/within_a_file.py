"""Checks that need only one table and the settings."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sbt_jax.data.reading.findings import show, spans
from sbt_jax.data.reading.table import Table, merge_repeats
from sbt_jax.data.tables import numbered
from sbt_jax.settings import Settings

# For one fleet in one year: over twice the most that all fleets together have ever caught.
_LARGEST_LIKELY_TONNES = 200_000
_LARGEST_LIKELY_CV = 3.0
_SYMMETRY_TOLERANCE = 1e-6  # of a correlation
_SMALLEST_EIGENVALUE = 1e-10  # of the correlations; below it a singular matrix passes by rounding


def check_table(table: Table, settings: Settings) -> Table:
    """The table in the shape that `Tables` promises, its problems having been reported."""
    name = table.layout.name
    # Rows are judged before they are merged, so that a sum cannot hide an impossible one.
    for check in _ROW_CHECKS.get(name, ()):
        check(table, settings)
    if name == "HSPs":
        cohorts = np.sort(table.frame[["cohort1", "cohort2"]].to_numpy(), axis=1)
        table = replace(
            table, frame=table.frame.assign(cohort1=cohorts[:, 0], cohort2=cohorts[:, 1])
        )
    table = merge_repeats(table)
    if "CaptureAge" in table.frame:
        frame = table.frame.rename(columns={"CaptureAge": "CaptureCov"})
        frame.insert(3, "CaptureSwitch", 0)
        table = replace(table, frame=frame.set_axis(frame.columns.astype(object), axis=1))
    if name == "aerial_cov" and table.has_every_row:
        _covariance(table)
    return table


def _mean_lengths(table: Table, _: Settings) -> None:
    ages = numbered(table.frame)
    if ages[0] != 0:
        table.report.refuse("the ages must start at 0.", table.header_row, ages[0])
    shrinks = np.diff(table.frame[ages].to_numpy(), axis=1) <= 0
    for i in np.flatnonzero(shrinks.any(axis=0)):
        cause = "mean lengths must increase with age, but {value} is not above that of age {age}."
        table.refuse(shrinks[:, i], ages[i + 1], cause, age=ages[i])


def _kilograms(table: Table, _: Settings) -> None:
    fleets = list(table.layout.values)
    catch = table.frame[fleets].to_numpy()
    rows, columns = np.nonzero(catch > _LARGEST_LIKELY_TONNES)
    if len(rows):
        others = f", as do {len(rows) - 1:,} more" if len(rows) > 1 else ""
        table.report.warn(
            f"a catch of {catch[rows[0], columns[0]]:,.0f} looks like kilograms{others}. "
            "Catches are read as tonnes.",
            table.frame.index[rows[0]],
            fleets[columns[0]],
        )


def _percentages(table: Table, _: Settings) -> None:
    large = table.frame["CV"][table.frame["CV"] > _LARGEST_LIKELY_CV]
    if len(large):
        text = f"a CV of {show(large.iloc[0])} looks like a percentage. Write 20% as 0.2."
        table.report.warn(text, large.index[0], "CV")


def _compositions(table: Table, settings: Settings) -> None:
    frame, fisheries = table.frame, settings.fishery_numbers
    table.refuse(
        ~np.isin(frame["Fishery"], list(fisheries.values())),
        "Fishery",
        "{value} is not a fleet. Use a name or number from {names}.",
        names=", ".join(f"{name} ({number})" for name, number in fisheries.items()),
    )
    is_empty = frame[numbered(frame)].to_numpy().sum(axis=1) == 0
    cause = "N is {value}, but the composition is all zero. Fill it in, or set N to 0."
    table.refuse(is_empty & (frame["N"] > 0), "N", cause)


def _age_ranges(table: Table, _: Settings) -> None:
    frame = table.frame
    table.refuse(frame["MinAge"] > frame["MaxAge"], "MinAge", "{value} is above MaxAge, {MaxAge}.")


def _pairs(table: Table, found: str, compared: str, noun: str, of_what: str) -> None:
    cause = f"there are more {noun} ({{value}}) than {of_what} ({compared} is {{{compared}}})."
    table.refuse(table.frame[found] > table.frame[compared], found, cause)


def _gene_tags(table: Table, _: Settings) -> None:
    _pairs(table, "Nmatch", "Nsam", "matches", "fish sampled")
    _pairs(table, "Nmatch", "Nrel", "matches", "fish released")
    early = table.frame["RecYear"] < table.frame["RelYear"]
    table.refuse(early, "RecYear", "{value} is before the release in {RelYear}.")


def _parents(table: Table, settings: Settings) -> None:
    _pairs(table, "NPOPS", "Comps", "pairs", "comparisons")
    frame, bins = table.frame, len(settings.close_kin.length_edges) + 1
    if "CaptureSwitch" in frame:
        table.refuse(
            (frame["CaptureSwitch"] == 1) & ~frame["CaptureCov"].between(1, bins),
            "CaptureCov",
            "there is no length bin {value}: close_kin.length_edges gives bins 1 to {bins}.",
            bins=bins,
        )


def _adult_lengths(table: Table, settings: Settings) -> None:
    too_short = table.frame["Length"] < settings.close_kin.length_edges[0] / 2
    table.refuse(too_short, "Length", "{value} is too short for an adult. Give cm, and not a bin.")


def _half_siblings(table: Table, _: Settings) -> None:
    _pairs(table, "nK", "nC", "pairs", "comparisons")


def _returns(table: Table, _: Settings) -> None:
    frame = table.frame
    for age in numbered(frame):
        cause = "{value} tags are returned at an age below that of their release, {RelAge}."
        table.refuse((frame[age] > 0) & (frame["RelAge"] > age), age, cause)


def _covariance(table: Table) -> None:
    frame, years = table.frame, numbered(table.frame)
    table.refuse(~frame["Year"].isin(years), "Year", "{value} has a row but no column.")
    if missing := set(years) - set(frame["Year"]):
        cause = "{years} has a column but no row."
        table.report.refuse(cause, table.header_row, min(missing), years=spans(missing))
    matrix = frame[years].to_numpy()
    if frame["Year"].tolist() != years or np.isnan(matrix).any():
        return
    variance = np.diag(matrix)
    for i in np.flatnonzero(variance <= 0):
        cause = "the covariance is not positive definite: a variance must be above 0."
        table.report.refuse(cause, frame.index[i], years[i])
    if (variance <= 0).any():
        return
    scale = np.outer(np.sqrt(variance), np.sqrt(variance))
    lopsided = np.tril(np.abs(matrix - matrix.T) > _SYMMETRY_TOLERANCE * scale)
    for i, j in zip(*np.nonzero(lopsided), strict=True):
        cause = (
            "the covariance is not symmetric: {here} here, {there} in row {other}, column {year}."
        )
        facts = {"here": matrix[i, j], "there": matrix[j, i], "other": frame.index[j]}
        table.report.refuse(cause, frame.index[i], years[j], year=years[i], **facts)
    if lopsided.any():
        return
    # Clipping keeps an absurd correlation finite, and still leaves it impossible.
    eigenvalues, directions = np.linalg.eigh(np.clip(matrix, -2 * scale, 2 * scale) / scale)
    if eigenvalues[0] < _SMALLEST_EIGENVALUE:
        j, i = np.sort(np.argsort(np.abs(directions[:, 0]))[-2:])
        cause = "the covariance is not positive definite. Look first at {one} and {other}."
        table.report.refuse(cause, frame.index[i], years[j], one=years[j], other=years[i])


_ROW_CHECKS: dict[str, tuple[Callable[[Table, Settings], None], ...]] = {
    "mean_length": (_mean_lengths,),
    "catch": (_kilograms,),
    "catch_UA": (_kilograms,),
    "length_freq": (_compositions,),
    "age_freq": (_compositions, _age_ranges),
    "cpue": (_percentages,),
    "aerial_survey": (_percentages,),
    "GTs": (_gene_tags,),
    "POPs": (_parents,),
    "genotyped_adults": (_adult_lengths,),
    "HSPs": (_half_siblings,),
    "tag_recaptures": (_returns,),
}
