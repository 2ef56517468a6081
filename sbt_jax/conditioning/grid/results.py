"""A grid's weights, reference set and stock status, once its cells are fitted."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from sbt_jax import intervals
from sbt_jax.compute.workers import in_threads
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.grid.weights import (
    Record,
    cell_weights,
    described,
    level_tables,
    likelihood,
    systematic_sample,
)
from sbt_jax.conditioning.results.description import describe, reference_points
from sbt_jax.conditioning.results.fits_to_data import Z_95, count_totals
from sbt_jax.conditioning.results.median_status import median_status
from sbt_jax.conditioning.results.stock_tables import (
    DEPLETION_LIMIT,
    missing_points,
    status_series,
    status_summary,
    stock_outputs,
    trajectory_table,
    years_and_next,
)
from sbt_jax.conditioning.setup.parameter_file import at_parameters
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.errors import warn
from sbt_jax.outputs import Outputs

_SUMMARY_KEYS = ("fixed", "objective", "converged", "max_gradient", "log_evidence")


def grid_outputs(cells: Cells, records: list[Record], input_warnings: list[str]) -> Outputs:
    options = cells.settings.grid
    weights, warnings = cell_weights(cells, records, options)
    warnings += [
        f"Not converged, and given no weight: cell {i} ({described(r['fixed'])}). "
        + " ".join(r["faults"])
        for i, r in enumerate(records)
        if not r["converged"]
    ]
    summary: dict[str, Any] = {
        "converged": all(record["converged"] for record in records),
        "score": options.score,
        "sources": cells.problem(cells.centre).sources,
        "reference_points": {},
        "interval_level": cells.settings.interval_level,
        "p_below_20": None,
        "relative_adult_biomass": {},
        "relative_tro": {},
        "warnings": [],
    }
    table = pd.DataFrame([
        {"cell": i}
        | {name: level if np.isscalar(level) else str(level) for name, level in r["fixed"].items()}
        | {key: r[key] for key in (*_SUMMARY_KEYS[1:], "attempts")}
        | {"weight": weights[i], "likelihood": likelihood(r) if r["converged"] else None}
        | r["components"]
        for i, r in enumerate(records)
    ])  # fmt: skip
    drawn, outputs = np.zeros(0, dtype=int), Outputs()
    if weights.any():
        drawn = systematic_sample(weights, options.draws, np.random.default_rng(options.seed))
        outputs, by_cell = _status(cells, records, weights)
        summary, table = summary | outputs.summary, table.join(by_cell)
    outputs.tables |= {
        "cells": table,
        "reference_set": pd.DataFrame({"draw": np.arange(len(drawn)), "cell": drawn}),
    } | level_tables(cells, records, weights, drawn, options)
    warnings += summary["warnings"]
    warn(warnings)
    listed = [
        {key: record[key] for key in _SUMMARY_KEYS} | {"weight": weight}
        for record, weight in zip(records, weights, strict=True)
    ]
    summary |= {"warnings": warnings + input_warnings, "cells": listed}
    return replace(outputs, summary=summary)


def _status(cells: Cells, records: list[Record], weights: ndarray) -> tuple[Outputs, pd.DataFrame]:
    import xarray as xr

    fitted, best = [i for i, r in enumerate(records) if r["converged"]], int(np.argmax(weights))

    def optimum(i: int) -> tuple[Problem, Point]:
        return at_parameters(cells.problem(cells.all[i]), records[i]["parameters"], "cell")

    def of_cell(i: int) -> tuple:
        problem, point = optimum(i)
        description = describe(problem, point)
        return (
            status_series(description),
            years_and_next(problem),
            (problem.unsettled.reference_year, description.state),
            [totals | {"weight": weights[i]} for totals in count_totals(problem, description)],
        )

    series, years, cases, counts = zip(*in_threads(of_cell, fitted), strict=True)
    problem, point = optimum(best)
    outputs = stock_outputs(problem, describe(problem, point))
    outputs.files["parameters.json"] = records[best]["parameters"]
    shared_years = reduce(np.intersect1d, years)  # cells may differ in their last year
    stacked = {name: np.array([s[name][: len(shared_years)] for s in series]) for name in series[0]}
    points, weights = reference_points(cases), weights[fitted]
    arrays: dict[str, Any] = {name: (("cell", "year"), values) for name, values in stacked.items()}
    arrays |= {name: (("cell",), values) for name, values in (points | {"weight": weights}).items()}
    outputs.arrays["grid"] = xr.Dataset(arrays, coords={"cell": fitted, "year": shared_years})
    level, latest = cells.settings.interval_level, stacked["relative_tro"][:, -1]
    below_limit = np.average(latest < DEPLETION_LIMIT, weights=weights)
    ranges = {name: intervals.quantiles(values, weights, level) for name, values in stacked.items()}
    outputs.tables["trajectory"] = trajectory_table(shared_years, ranges)
    status = points["tro_over_tromsy"]
    outputs.tables |= median_status(status, weights, lambda i: optimum(fitted[i]))
    if any(counts):
        outputs.tables["grid_counts"] = _averaged_counts([own for each in counts for own in each])
    outputs.summary["warnings"] += missing_points(points["msy"], weights, "grid's weight")
    outputs.summary |= {
        "heaviest_cell": best,
        "reference_points": {
            name: intervals.interval(intervals.quantiles(values, weights, level))
            for name, values in points.items()
        },
        **status_summary(shared_years, ranges, below_limit, level),
    }
    return outputs, pd.DataFrame({"relative_tro": latest} | points, fitted)


def _averaged_counts(counts: list[dict[str, Any]]) -> pd.DataFrame:
    """Expected matches and pairs over the reference set, weighted by their inverse variances."""
    keys = ["source", "by", "year", "label"]
    table = pd.DataFrame({
        name: np.concatenate([np.broadcast_to(own[name], own["year"].shape) for own in counts])
        for name in [*keys, "observed", "expected", "trials", "overdispersion", "weight"]
    })  # fmt: skip
    table = table[table["weight"] > 0]
    variance = (
        table["overdispersion"] * table["expected"] * (1 - table["expected"] / table["trials"])
    )
    table = table.assign(precision=table["weight"] / variance)
    table = table.assign(
        expected=table["expected"] * table["precision"],
        observed=table["observed"] * table["weight"],
    )
    sums = table.groupby(keys)[["observed", "expected", "precision", "weight"]].sum()
    mean, spread = (
        sums["expected"] / sums["precision"],
        Z_95 * np.sqrt(sums["weight"] / sums["precision"]),
    )
    return pd.DataFrame({
        "observed": (sums["observed"] / sums["weight"]).round(6),
        "expected": mean,
        "lower": np.maximum(mean - spread, 0.0),
        "upper": mean + spread,
    }).reset_index()  # fmt: skip
