"""What a procedure sees at a decision, and the part of it that comes from the input files."""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy import ndarray

from sbt_jax.data.frame import Frame
from sbt_jax.data.growth import length_key
from sbt_jax.data.sources.close_kin import adult_age_prior, adults_by_length
from sbt_jax.data.tables import sexes_together
from sbt_jax.errors import InputError
from sbt_jax.settings.future import Source
from sbt_jax.settings.management import calendar_year


class Observations(eqx.Module):
    """The data available in `year`. Whatever is missing or still to come is 0.

    Close-kin adults are classed by their age in the juvenile's birth year, and those younger than
    `adult_model.youngest_age` then are left out. HSPs lie below the diagonal.
    """

    year: Int[Array, ""]
    years: Int[Array, "year"]
    cpue: Float[Array, "year"]
    aerial: Float[Array, "year"]
    gene_tag_estimate: Float[Array, "year"]  # by year of release
    gene_tag_matches: Float[Array, "year"]
    cohorts: Int[Array, "cohort"]
    pop_comparisons: Float[Array, "cohort age"]
    pop_pairs: Float[Array, "cohort"]
    hsp_comparisons: Float[Array, "later earlier"]
    hsp_pairs: Float[Array, "later earlier"]
    # The comparisons of only those capture years that gave the cohort a pair.
    pop_comparisons_with_pairs: Float[Array, "cohort"] | None = None


def missing_years(source: Source, frame: Frame) -> list[int]:
    return [calendar_year(year, frame.last_year) for year in source.missing]


def missing_kin(frame: Frame, kind: str) -> list[int]:
    """The years without samples of "juveniles" or of "adults"."""
    options = frame.settings.monitoring.close_kin
    own = [calendar_year(year, frame.last_year) for year in getattr(options, f"missing_{kind}")]
    return missing_years(options, frame) + own


def check_kin_axes(frame: Frame) -> None:
    options, oldest = frame.settings.adult_model, frame.ages[-1]
    if not frame.first_year <= options.first_year <= frame.last_year:
        raise InputError(
            f"Setting adult_model.first_year: {options.first_year} is outside the model's years, "
            f"{frame.first_year} to {frame.last_year}."
        )
    if options.youngest_age >= oldest - 1:
        raise InputError(
            f"Setting adult_model.youngest_age: must be under {oldest - 1}, as the oldest age in "
            f"{frame.tables.file('mean_length')} is {oldest}."
        )


def observed(frame: Frame, year: int, years: ndarray, cohorts: ndarray) -> Observations:
    """The files' data that a decision in `year` can see, on the given axes."""
    schedule, monitoring = frame.settings.schedule, frame.settings.monitoring

    def by_year(values: pd.Series, source: Source, lag: int) -> Float[ndarray, "year"]:
        seen = (years <= year - lag) & ~np.isin(years, missing_years(source, frame))
        return values.reindex(years, fill_value=0.0).to_numpy(float) * seen

    def index(name: str, column: str) -> pd.Series:
        if name not in frame.tables:
            return pd.Series(dtype=float)
        return frame.tables[name].set_index("Year")[column]

    products, matches = (
        by_year(total, monitoring.gene_tagging, schedule.gene_tag_lag)
        for total in _gene_tag_totals(frame)
    )
    pops = pop_table(frame, year - schedule.cohort_lag, year - schedule.adult_lag)
    pop_comparisons, pop_pairs = by_age_at_birth(frame, pops, cohorts)
    hsps = hsp_table(frame, year - schedule.cohort_lag)
    hsp_comparisons, hsp_pairs = np.zeros((2, len(cohorts), len(cohorts)))
    cell = hsps["cohort2"].to_numpy(int) - cohorts[0], hsps["cohort1"].to_numpy(int) - cohorts[0]
    np.add.at(hsp_comparisons, cell, hsps["nC"].to_numpy(float))
    np.add.at(hsp_pairs, cell, hsps["nK"].to_numpy(float))
    arrays: dict[str, Any] = {
        "year": np.asarray(year),
        "years": years,
        "cpue": by_year(index("cpue", "CPUE"), monitoring.cpue, schedule.cpue_lag),
        "aerial": by_year(
            index("aerial_survey", "Unscaled_Index"), monitoring.aerial, schedule.aerial_lag
        ),
        "gene_tag_estimate": products / np.where(matches > 0, matches, 1.0),
        "gene_tag_matches": matches,
        "cohorts": cohorts,
        "pop_comparisons": pop_comparisons,
        "pop_pairs": pop_pairs.sum(axis=1),
        "hsp_comparisons": hsp_comparisons,
        "hsp_pairs": hsp_pairs,
        "pop_comparisons_with_pairs": _comparisons_with_pairs(frame, pops, cohorts),
    }
    return Observations(**arrays)


def _rows(frame: Frame, name: str, columns: str) -> pd.DataFrame:
    if name in frame.tables:
        return frame.tables[name]
    return pd.DataFrame(columns=columns.split(), dtype=int)


def gene_tag_table(frame: Frame) -> pd.DataFrame:
    """The releases at the monitored age."""
    rows = _rows(frame, "GTs", "RelYear RelAge RecYear Nrel Nsam Nmatch")
    at_age = rows["RelAge"] == frame.settings.monitoring.gene_tagging.age
    return rows[at_age & (rows["Nrel"] > 0) & (rows["Nsam"] > 0)]


def _gene_tag_totals(frame: Frame) -> tuple[pd.Series, pd.Series]:
    """Nrel·Nsam and Nmatch by year of release, over the rows that give an estimate."""
    rows = gene_tag_table(frame)
    rows = rows[rows["Nmatch"] > 0]
    products = rows["Nrel"].astype(float) * rows["Nsam"]
    return products.groupby(rows["RelYear"]).sum(), rows.groupby("RelYear")["Nmatch"].sum()


def _is_sampled(frame: Frame, cohort: pd.Series, newest: int) -> ndarray:
    settings, born = frame.settings, cohort.to_numpy(int)
    lost = np.isin(born + settings.close_kin.juvenile_age, missing_kin(frame, "juveniles"))
    return (born >= settings.adult_model.first_year) & (born <= newest) & ~lost


def hsp_table(frame: Frame, newest_cohort: int) -> pd.DataFrame:
    rows = _rows(frame, "HSPs", "cohort1 cohort2 nC nK")
    rows = rows[(rows["cohort1"] < rows["cohort2"]) & (rows["nC"] > 0)]
    earlier, later = (_is_sampled(frame, rows[c], newest_cohort) for c in ("cohort1", "cohort2"))
    return rows[earlier & later]


def pop_table(frame: Frame, newest_cohort: int, last_capture: int) -> pd.DataFrame:
    rows = _rows(frame, "POPs", "Cohort CaptureYear CaptureCov CaptureSwitch NPOPS Comps")
    rows = sexes_together(rows)  # procedures and simulated samples know no sex
    caught = rows["CaptureYear"].to_numpy(int)
    return rows[
        _is_sampled(frame, rows["Cohort"], newest_cohort)
        & (caught > rows["Cohort"].to_numpy(int))
        & (caught <= last_capture)
        & ~np.isin(caught, missing_kin(frame, "adults"))
        & (rows["Comps"].to_numpy() > 0)
    ]


def ages_at_capture(frame: Frame, rows: pd.DataFrame) -> Float[ndarray, "row age"]:
    """Each POP row's adults as shares by age: one age, or π(a|y,l) for those with only a length."""
    options, oldest = frame.settings.close_kin, frame.ages[-1]
    year, covariate = rows["CaptureYear"].to_numpy(int), rows["CaptureCov"].to_numpy(int)
    by_length, comparisons = rows["CaptureSwitch"].to_numpy() == 1, rows["Comps"].to_numpy(float)
    shares = np.eye(oldest + 1)[np.minimum(covariate, oldest)]
    for capture in np.unique(year[by_length]):
        these = by_length & (year == capture)
        growth = frame.mean_length[min(capture, frame.last_year) - frame.first_year, 0]
        key = length_key(growth, frame.sd_length, options.length_edges)
        by_bin = np.bincount(covariate[these] - 1, comparisons[these], minlength=key.shape[1])
        by_bin = adults_by_length(frame, capture, by_bin)
        joint = key * adult_age_prior(by_bin, key, options.youngest_adult)[:, None]
        shares[these] = (joint / (joint.sum(axis=0) + 1e-300)).T[covariate[these] - 1]
    return shares


def counted_ages(frame: Frame, rows: pd.DataFrame) -> tuple[ndarray, Float[ndarray, "row age"]]:
    """The age at the cohort's birth of each age at capture, and the shares of those that count."""
    elapsed = (rows["CaptureYear"] - rows["Cohort"]).to_numpy(int)
    age_then = np.maximum(frame.ages[None, :] - elapsed[:, None], 0)
    counts = age_then >= frame.settings.adult_model.youngest_age
    return age_then, ages_at_capture(frame, rows) * counts


def by_age_at_birth(
    frame: Frame, rows: pd.DataFrame, cohorts: ndarray
) -> Float[ndarray, "2 cohort age"]:
    """Comparisons and pairs, summed by the two things that their probability depends on."""
    age_then, shares = counted_ages(frame, rows)
    cell = (rows["Cohort"].to_numpy(int) - cohorts[0])[:, None] * len(frame.ages) + age_then
    size = len(cohorts) * len(frame.ages)
    totals = [
        np.bincount(cell.ravel(), (shares * rows[column].to_numpy(float)[:, None]).ravel(), size)
        for column in ("Comps", "NPOPS")
    ]
    return np.reshape(totals, (2, len(cohorts), -1)).astype(float)


def _comparisons_with_pairs(
    frame: Frame, rows: pd.DataFrame, cohorts: ndarray
) -> Float[ndarray, "cohort"]:
    counted = counted_ages(frame, rows)[1].sum(axis=1)
    pairs = (
        (counted * rows["NPOPS"]).groupby([rows["Cohort"], rows["CaptureYear"]]).transform("sum")
    )
    # A pair whose adult has only a length counts by the chance that the adult was old enough.
    comparisons = counted * rows["Comps"].to_numpy(float) * (pairs.to_numpy(float) >= 0.5)
    return np.bincount(rows["Cohort"].to_numpy(int) - cohorts[0], comparisons, len(cohorts)) * 1.0
