"""The arrays and tables that describe one fitted stock, beyond its fits to the data."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy import ndarray

from sbt_jax import intervals
from sbt_jax.conditioning.results.description import (
    Description,
    cap_warnings,
    catches,
    harvest_cap,
    reference_points,
)
from sbt_jax.conditioning.results.fits_to_data import bin_labels, fit_tables, residual_summary
from sbt_jax.conditioning.setup.assembly import reference_year
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.growth import length_key, share_between
from sbt_jax.data.sources.compositions import fleet_table, observed_ages
from sbt_jax.data.tables import numbered
from sbt_jax.outputs import Outputs

if TYPE_CHECKING:
    import xarray as xr

TRAJECTORIES = ("tro", "relative_tro", "recruits")
STATUS_SERIES = (*TRAJECTORIES, "relative_adult_biomass")
DEPLETION_LIMIT = 0.2  # of relative TRO
_NO_EQUILIBRIUM = "no equilibrium gives the fleets their shares of the year's catch"


def years_and_next(problem: Problem) -> np.ndarray:
    """The years at whose start the stock is known."""
    return np.append(problem.frame.years, problem.frame.last_year + 1)


def trajectories(description: Description) -> dict[str, np.ndarray]:
    stock = description.stock
    series = stock.tro, stock.tro / stock.scalars["B0"], stock.numbers[:, 0].copy()
    return dict(zip(TRAJECTORIES, series, strict=True))


def status_series(description: Description) -> dict[str, np.ndarray]:
    """The series that a run gives with intervals."""
    relative = description.adult_biomass / description.adult_biomass[0]
    return trajectories(description) | {"relative_adult_biomass": relative}


def status_summary(
    years: ndarray, ranges: dict[str, ndarray], chance_below_limit: float, level: float
) -> dict:
    return {
        "interval_level": level,
        "p_below_20": chance_below_limit,
        "relative_adult_biomass": intervals.by_year(years, ranges["relative_adult_biomass"]),
        "relative_tro": intervals.by_year(years, ranges["relative_tro"]),
    }


def stock_arrays(problem: Problem, description: Description) -> "xr.Dataset":
    import xarray as xr

    frame, stock, settings = problem.frame, description.stock, problem.settings
    fleets, curves = settings.catch.fleets, list(settings.fishery_numbers)
    weight = frame.weight[settings.roles.spawning]
    biomass = stock.numbers * np.vstack([weight, weight[-1:]])
    by_age = "catch_year", "age"
    return xr.Dataset(
        {
            **{name: ("year", values) for name, values in status_series(description).items()},
            "recruitment_deviations": ("recruit_year", stock.deviations),
            "biomass": ("year", biomass.sum(axis=1), {"units": "t"}),
            "adult_biomass": ("year", description.adult_biomass, {"units": "t"}),
            "numbers": (("year", "age"), stock.numbers),
            "output": (("year", "age"), stock.output),
            "natural_mortality": ("age", stock.mortality, {"units": "1/year"}),
            "harvest_rate": (("season", *by_age), [season.rate for season in stock.seasons]),
            "selectivity": (("curve", *by_age), [stock.selectivity[name] for name in curves]),
            "catch_at_age": (("fleet", *by_age), [description.catch_at_age[n] for n in fleets]),
            "weight": (("fleet", *by_age), [frame.weight[name] for name in fleets], {"units": "t"}),
        },
        coords={
            "year": years_and_next(problem),
            "catch_year": frame.years,
            "recruit_year": frame.years + 1,
            "age": frame.ages,
            "season": [1, 2],
            "fleet": fleets,
            "curve": curves,
        },
    )  # fmt: skip


def stock_tables(problem: Problem, description: Description) -> dict[str, pd.DataFrame]:
    tables = {
        "catches": catches(problem, description),
        "harvest_cap": harvest_cap(problem, description),
        "status": status_by_year(problem, description),
    }
    optional = {
        "sliced_ages": _sliced_ages(problem),
        "direct_lengths": _direct_lengths(problem, description),
        "direct_ages": _direct_ages(problem, description),
        **_adult_tables(problem, description),
    }
    tables |= {
        name: pd.concat(parts, ignore_index=True) for name, parts in optional.items() if parts
    }
    return tables | fit_tables(problem, description)


def status_by_year(problem: Problem, description: Description) -> pd.DataFrame:
    """Each year against the reference points of its own fishery; TRO is that at the year's end."""
    fished = problem.frame.years[np.sum(list(problem.inputs.catch.values()), axis=0) > 0]
    years = [
        reference_year(problem.inputs, year, problem.unsettled.stock_recruit) for year in fished
    ]
    points = reference_points([(year, year.state(description.stock)) for year in years])
    return pd.DataFrame({"year": fished} | points)


def status_warnings(status: pd.DataFrame) -> list[str]:
    years = ", ".join(map(str, status.loc[status["msy"].isna(), "year"]))
    return [f"There are no reference points for {years}: {_NO_EQUILIBRIUM}."] if years else []


def missing_points(msy: np.ndarray, weights: np.ndarray, whole: str) -> list[str]:
    """A warning if some of a grid's cells or a posterior's draws have no reference points."""
    share = weights[np.isnan(msy)].sum() / weights.sum()
    text = f"{100 * share:.3g}% of the {whole} has no reference points, and their intervals omit it"
    return [f"{text}: {_NO_EQUILIBRIUM}."] if share else []


def _long(years: np.ndarray, labels: np.ndarray, label: str, **columns: object) -> pd.DataFrame:
    axes = {"year": np.repeat(years, len(labels)), label: np.tile(labels, len(years))}
    flat = {k: v.ravel() if isinstance(v, np.ndarray) else v for k, v in columns.items()}
    return pd.DataFrame(axes | flat)


def _length_fleets(problem: Problem, fleets: list[str]) -> dict[str, pd.DataFrame]:
    found = {name: fleet_table(problem.frame, name) for name in fleets}
    return {name: table[1] for name, table in found.items() if table and table[0] == "length_freq"}


def _sliced_ages(problem: Problem) -> list[pd.DataFrame]:
    frame, settings, parts = problem.frame, problem.settings, []
    for fleet in _length_fleets(problem, [*settings.catch.direct, *settings.compositions.sliced]):
        if (observed := observed_ages(frame, fleet)) is not None:
            parts.append(
                _long(frame.years[observed[0]], frame.ages, "age", fleet=fleet, share=observed[1])
            )
    return parts


def _direct_lengths(problem: Problem, description: Description) -> list[pd.DataFrame]:
    """Direct fleets' lengths beside those that their removals imply, which the key blurs."""
    frame, parts = problem.frame, []
    edges = np.array(problem.settings.compositions.length_edges)
    for fleet, rows in _length_fleets(problem, problem.settings.catch.direct).items():
        rows = rows[problem.inputs.catch[fleet][frame.index(rows["Year"])] > 0]
        year, cells = frame.index(rows["Year"]), numbered(rows)
        key = length_key(
            frame.mean_length[year, problem.settings.season(fleet)], frame.sd_length, edges
        )
        lengths = {
            "observed": rows[cells].to_numpy(float) @ share_between(np.array(cells, float), edges),
            "expected": np.einsum("ya,yab->yb", description.catch_at_age[fleet][year], key),
        }
        shares = {
            name: values / values.sum(axis=1, keepdims=True) for name, values in lengths.items()
        }
        labels = bin_labels(problem, {"kind": "length"})
        shares["size"] = np.repeat(rows["N"].to_numpy(), len(labels))
        if len(year):
            parts.append(_long(frame.years[year], labels, "length", fleet=fleet, **shares))
    return parts


def _direct_ages(problem: Problem, description: Description) -> list[pd.DataFrame]:
    """Direct fleets' ages beside those that were removed, in the years with both."""
    frame, parts = problem.frame, []
    for fleet, ages in problem.inputs.removed_ages.items():
        if (found := fleet_table(frame, fleet)) is None:
            continue
        rows = found[1][problem.inputs.catch[fleet][frame.index(found[1]["Year"])] > 0]
        if len(year := frame.index(rows["Year"])):
            removed = description.catch_at_age[fleet][year]
            columns = {
                "observed": ages[year],
                "expected": removed / removed.sum(axis=1, keepdims=True),
                "size": np.repeat(rows["N"].to_numpy(), len(frame.ages)),
            }
            parts.append(_long(frame.years[year], frame.ages, "age", fleet=fleet, **columns))
    return parts


def _adult_tables(problem: Problem, description: Description) -> dict[str, list[pd.DataFrame]]:
    rows, stock = problem.inputs.observations.get("pop"), description.stock
    if rows is None or not len(captures := rows["capture_years"]):
        return {}
    prior = rows["age_prior"]
    if prior is None:
        prior = stock.numbers[captures] * stock.selectivity[rows["adult_fleet"]][captures]
    prior = prior / prior.sum(axis=1, keepdims=True)
    years, observed = problem.frame.years[captures], rows["adults_by_length"]
    lengths = _long(
        years,
        np.arange(1, observed.shape[1] + 1),
        "bin",
        observed=observed / observed.sum(axis=1, keepdims=True),
        expected=np.einsum("ya,yab->yb", prior, rows["length_given_age"]),
    )
    return {
        "adult_ages": [_long(years, problem.frame.ages, "age", share=prior)],
        "adult_lengths": [lengths],
    }


def trajectory_table(years: ndarray, ranges: dict[str, ndarray]) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {"quantity": name, "year": years} | dict(zip(intervals.KEYS, three, strict=True))
        )
        for name, three in ranges.items()
    ]
    return pd.concat(parts, ignore_index=True)


def stock_outputs(problem: Problem, description: Description) -> Outputs:
    """One stock's arrays, its fits to the data, and their part of the summary."""
    tables = stock_tables(problem, description)
    summary = {
        "sources": problem.sources,
        "residuals": residual_summary(tables),
        "harvest_cap": tables["harvest_cap"].to_dict("records"),
        "reference_year": problem.inputs.reference_year,
        "warnings": cap_warnings(tables["harvest_cap"]) + status_warnings(tables["status"]),
    }
    return Outputs(summary, tables, {"stock": stock_arrays(problem, description)})
