"""The tables behind one piece of advice: the rule's terms, the adult model and its fits."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import pdtr, pdtrik

from sbt_jax import intervals
from sbt_jax.data.frame import Frame
from sbt_jax.model.kin import parent_probability
from sbt_jax.projection.monitoring.observations import Observations, counted_ages, pop_table
from sbt_jax.projection.procedures.cape_town.procedure import CapeTown

_MEANINGS = {
    "cpue_mean": "moving average of CPUE",
    "age2_mean": "gene-tag abundance, weighted by matches",
    "tro_slope": "yearly trend in ln TRO",
    "eta": "recent TRO over the rebuilding target, less 1",
    "delta_cpue": "change from CPUE",
    "delta_ck": "change from close kin",
    "delta_gt": "factor from gene tagging",
    "multiplier": "(1 + delta_cpue + delta_ck) × delta_gt",
    "current_tac": "current TAC, t",
    "unlimited_tac": "before the limits on a change, t",
    "tac": "advised TAC, t",
}


def rule_tables(summary: dict, procedure: CapeTown, seen: Observations) -> dict[str, pd.DataFrame]:
    breakdown = [(term, summary[term], meaning) for term, meaning in _MEANINGS.items()]
    base = seen.cpue[procedure.cpue_scale_window & (seen.cpue > 0)]
    series = [
        ("cpue", "cpue", seen.cpue / (base.mean() if len(base) else 1.0),
         procedure.cpue_window[0] * (seen.cpue > 0)),
        ("gene_tagging", "gene_tag", seen.gene_tag_estimate,
         procedure.gene_tag_window[0] * seen.gene_tag_matches),
    ]  # fmt: skip
    inputs = pd.concat(
        pd.DataFrame({
            "source": source,
            "year": seen.years,
            "value": values,
            "weight": weights / max(weights.sum(), 1),
            "low": procedure.parameters[f"{key}_low"],
            "high": procedure.parameters[f"{key}_high"],
        })
        for source, key, values, weights in series
    )  # fmt: skip
    return {
        "tac_breakdown": pd.DataFrame(breakdown, columns=["term", "value", "meaning"]),
        "rule_inputs": inputs[inputs["value"] > 0].reset_index(drop=True),
    }


def adult_tables(
    frame: Frame, procedure: CapeTown, seen: Observations, result: dict[str, Any]
) -> dict[str, pd.DataFrame]:
    covariance, values = np.linalg.inv(result["hessian"]), result["values"]
    series = []
    for name in ("tro", "z"):
        slope = result["slopes"][name]
        log_se = np.sqrt(np.sum(slope * (covariance @ slope), axis=0))
        ends = intervals.lognormal(np.exp(values[name]), log_se, frame.settings.interval_level)
        three = dict(zip(intervals.KEYS, ends, strict=True))
        series.append(pd.DataFrame({"quantity": name, "year": seen.cohorts} | three))
    return {
        "adult_model": pd.concat(series, ignore_index=True),
        "adult_fits": _fits(frame, procedure, seen, np.exp(values["tro"]), values["hsp"]),
    }


def _fits(
    frame: Frame, procedure: CapeTown, seen: Observations, tro: np.ndarray, half_sibling: np.ndarray
) -> pd.DataFrame:
    schedule, year, cohorts = frame.settings.schedule, int(seen.year), np.asarray(seen.cohorts)
    rows = pop_table(frame, year - schedule.cohort_lag, year - schedule.adult_lag)
    age_then, shares = counted_ages(frame, rows)
    output = np.pad(procedure.model.output, (frame.settings.adult_model.youngest_age, 0))
    cohort = rows["Cohort"].to_numpy(int)[:, None]
    comparisons = shares * rows["Comps"].to_numpy(float)[:, None]
    pop_columns = {
        "cohort": cohort + 0 * age_then,
        "adult_age": frame.ages + 0 * age_then,
        "comparisons": comparisons,
        "observed": shares * rows["NPOPS"].to_numpy(float)[:, None],
        "expected": comparisons * parent_probability(output[age_then], tro[cohort - cohorts[0]]),
    }
    pops = pd.DataFrame({name: column.ravel() for name, column in pop_columns.items()})
    cell = later, earlier = np.nonzero(seen.hsp_comparisons)
    hsps = pd.DataFrame({
        "first_cohort": cohorts[earlier],
        "second_cohort": cohorts[later],
        "comparisons": seen.hsp_comparisons[cell],
        "observed": seen.hsp_pairs[cell],
        "expected": seen.hsp_comparisons[cell] * half_sibling[cell],
    })  # fmt: skip
    counts, fits = ["comparisons", "observed", "expected"], []
    for source, table, by in [
        ("pop", pops, "cohort"),
        ("pop", pops, "adult_age"),
        ("hsp", hsps, "first_cohort"),
        ("hsp", hsps, "second_cohort"),
    ]:
        totals = table.groupby(by)[counts].sum().rename_axis("level").reset_index()
        fits.append(totals.assign(source=source, by=by))
    pairs = hsps.rename(columns={"first_cohort": "level", "second_cohort": "second_level"})
    fits.append(pairs.assign(source="hsp", by="pair"))
    table = pd.concat(fits)[["source", "by", "level", "second_level", *counts]]
    table = table[table["comparisons"] > 0].astype({"second_level": "Int64"})
    lower, upper = (_poisson_quantile(q, table["expected"].to_numpy()) for q in (0.025, 0.975))
    return table.assign(lower_95=lower, upper_95=upper).reset_index(drop=True)


def _poisson_quantile(level: float, mean: np.ndarray) -> np.ndarray:
    return np.where(pdtr(0, mean) >= level, 0, np.ceil(pdtrik(level, mean))).astype(int)


def adult_summary(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """The adult model knows no B0, so it has no relative TRO."""
    summary: dict[str, Any] = {"relative_tro": {}, "adult_tro": {}, "adult_z": {}}
    if "adult_model" in tables:
        for name, rows in tables["adult_model"].groupby("quantity"):
            three = rows[list(intervals.KEYS)].to_numpy().T
            summary[f"adult_{name}"] = intervals.by_year(rows["year"], three)
    return summary


def adult_arrays(tables: dict[str, pd.DataFrame]) -> xr.Dataset:
    long = tables["adult_model"].melt(["quantity", "year"], var_name="statistic")
    return long.pivot_table("value", ["statistic", "year"], "quantity").to_xarray()
