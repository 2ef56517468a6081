"""Observed beside expected for every data source, with intervals and residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from sbt_jax.conditioning.results import quantile_residuals as quantile
from sbt_jax.conditioning.results.description import Description
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.model.likelihoods.binning import FLOOR
from sbt_jax.model.likelihoods.compositions import composition_theta
from sbt_jax.model.likelihoods.densities import concentration

Z_95 = 1.959963984540054
_SEED = 0  # of the randomised residuals


def fit_tables(problem: Problem, description: Description) -> dict[str, pd.DataFrame]:
    """The tables `fit_indices`, `fit_counts`, `fit_compositions`, `fit_tags` and `residuals`."""
    rng = np.random.default_rng(_SEED)
    parts = {
        "fit_indices": list(index_fits(problem, description)),
        "fit_counts": list(_count_fits(problem, description, rng)),
        "fit_compositions": list(_composition_fits(problem, description, rng)),
        "fit_tags": list(_tag_fits(problem, description, rng)),
    }
    tables = {name: pd.concat(part, ignore_index=True) for name, part in parts.items() if part}
    residuals = [
        table.loc[table.pop("scored"), ["source", "year", "label", "residual"]]
        for table in tables.values()
    ]
    tables = {name: table.drop(columns="residual") for name, table in tables.items()}
    return tables | ({"residuals": pd.concat(residuals, ignore_index=True)} if residuals else {})


def residual_summary(tables: dict[str, pd.DataFrame]) -> dict[str, dict[str, float]]:
    """Each source's number of residuals, their mean, and their SD (the SDNR)."""
    if "residuals" not in tables:
        return {}
    summary: dict[str, Any] = {
        source: {"count": len(own), "mean": own.mean(), "sdnr": own.std()}
        for source, own in tables["residuals"].groupby("source")["residual"]
    }
    if "fit_tags" in tables:
        summary["tags"]["implied_overdispersion"] = np.mean(tables["fit_tags"]["standardised"] ** 2)
    return summary


def index_covariance(rows: dict[str, Any], scalars: dict[str, float]) -> np.ndarray:
    if "cv" in rows:
        return np.diag(scalars["cpue_sigma"] ** 2 + rows["cv"] ** 2)
    return rows["covariance"] + scalars[rows["tau_name"]] ** 2 * np.eye(len(rows["year"]))


def index_fits(problem: Problem, description: Description) -> Iterator[pd.DataFrame]:
    for source, rows in problem.inputs.observations.items():
        if "index" not in rows:
            continue
        covariance = index_covariance(rows, description.scalars)
        expected = description.predictions[source]
        if source == "cpue":
            expected = expected + np.log(rows["index"].mean())  # back in the file's own units
        spread = Z_95 * np.sqrt(np.diagonal(covariance))
        error = np.log(rows["index"]) - expected
        yield pd.DataFrame({
            "source": source,
            "year": problem.frame.years[rows["year"]],
            "label": "index",
            "observed": rows["index"],
            "expected": np.exp(expected),
            "lower": np.exp(expected - spread),
            "upper": np.exp(expected + spread),
            "residual": solve_triangular(np.linalg.cholesky(covariance), error, lower=True),
            "scored": True,
        })  # fmt: skip


def count_totals(problem: Problem, description: Description) -> Iterator[dict[str, Any]]:
    """Matches and kin pairs, added up in each way that they are shown."""
    years = problem.frame.years
    for source, rows in problem.inputs.observations.items():
        if source == "gene_tagging":
            ways = {"release": (years[rows["year"]], rows["age"], None)}
        elif source == "hsp":
            first, second = years[rows["cohort1"]], years[rows["cohort2"]]
            ways = {"pair": (first, second, None), "first cohort": (first, first, None)}
        elif source == "pop":
            cohort, caught = years[rows["cohort"]], years[rows["year"]]
            ways = {
                "cohort and capture year": (cohort, caught, None),
                "cohort": (cohort, cohort, None),
                "capture year": (caught, caught, None),
                "adult age": (0 * caught + years[-1], rows["covariate"], ~rows["by_length"]),
            }
        else:
            continue
        expected = rows["trials"] * description.predictions[source]
        for i, (by, (year, label, chosen)) in enumerate(ways.items()):
            chosen = np.ones(len(year), bool) if chosen is None else chosen
            keys, group = np.unique((year * 10_000 + label)[chosen], return_inverse=True)
            totals = {"observed": rows["successes"], "expected": expected, "trials": rows["trials"]}
            if chosen.any():
                yield {
                    "source": source,
                    "by": by,
                    "year": keys // 10_000,
                    "label": keys % 10_000,
                    **{name: np.bincount(group, values[chosen]) for name, values in totals.items()},
                    "overdispersion": rows.get("overdispersion", 1.0),
                    "scored": i == 0,  # the finest way gives the residuals
                }


def _count_fits(
    problem: Problem, description: Description, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    for totals in count_totals(problem, description):
        # A sum of binomials whose chances are all tiny is the binomial at their mean chance.
        trials = totals["trials"]
        law = (
            trials,
            totals["expected"] / trials,
            concentration(trials, totals.pop("overdispersion")),
        )
        lower, upper = quantile.count_interval(*law)
        residual = quantile.count_residuals(totals["observed"], *law, rng)
        yield pd.DataFrame(totals | {"lower": lower, "upper": upper, "residual": residual})


def bin_labels(problem: Problem, rows: dict[str, Any]) -> np.ndarray:
    """Ages, or the middles of the length bins in cm, the open ends as wide as their neighbours."""
    if rows["kind"] != "length":
        return problem.frame.ages
    edges = np.array(problem.settings.compositions.length_edges)
    first, last = np.diff(edges)[[0, -1]] if len(edges) > 1 else (2.0, 2.0)
    edges = np.concatenate([[edges[0] - first], edges, [edges[-1] + last]])
    return (edges[:-1] + edges[1:]) / 2


def composition_concentration(
    problem: Problem, description: Description, fleet: str
) -> np.ndarray | None:
    if problem.settings.compositions.likelihood == "multinomial":
        return None
    return (
        composition_theta(description.scalars, fleet) * problem.inputs.compositions[fleet]["size"]
    )


def _composition_fits(
    problem: Problem, description: Description, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    for fleet, rows in problem.inputs.compositions.items():
        expected, size = description.predictions[f"composition.{fleet}"], rows["size"]
        total, used = composition_concentration(problem, description, fleet), expected > 0
        if total is not None and problem.settings.compositions.likelihood == "dirichlet":
            floored = (rows["shares"] + FLOOR) * used
            residual = quantile.dirichlet_one_step_ahead(floored, total[:, None] * expected)
        else:
            residual = quantile.one_step_ahead(size[:, None] * rows["shares"], expected, total, rng)
        row, column = np.nonzero(used)
        yield pd.DataFrame({
            "source": f"composition.{fleet}",
            "kind": rows["kind"],
            "year": problem.frame.years[rows["year"]][row],
            "label": bin_labels(problem, rows)[column],
            "size": size[row],
            "observed": rows["shares"][used],
            "expected": expected[used],
            "residual": residual[used],
            "scored": column < rows["last"][row],
        })  # fmt: skip


def _tag_fits(
    problem: Problem, description: Description, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    if (rows := problem.inputs.observations.get("tags")) is None:
        return
    shares, released = description.predictions["tags"], rows["effective_releases"]
    outcomes = np.column_stack([rows["returns"], released - rows["returns"].sum(axis=1)])
    total = concentration(rows["releases"], rows["overdispersion"])
    residual = quantile.one_step_ahead(outcomes, shares, total, rng)
    tag_set, age = np.nonzero((rows["reporting"] > 0) & (released > 0)[:, None])
    p, observed = shares[tag_set, age], outcomes[tag_set, age]
    expected, cohort = released[tag_set] * p, rows["cohort"][tag_set] + problem.frame.first_year
    yield pd.DataFrame({
        "source": "tags",
        "cohort": cohort,
        "group": rows["group"][tag_set],
        "release_age": rows["release_age"][tag_set],
        "year": cohort + age,
        "label": age,
        "observed": observed,
        "expected": expected,
        "standardised": (observed - expected) / np.sqrt(expected * (1 - p)),
        "residual": residual[tag_set, age],
        "scored": True,
    })  # fmt: skip
