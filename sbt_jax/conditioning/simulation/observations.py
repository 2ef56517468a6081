"""New observations for every data source, drawn from the model's own likelihoods."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.conditioning.results.description import Description
from sbt_jax.conditioning.results.fits_to_data import composition_concentration, index_covariance
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.growth import share_between, slicing
from sbt_jax.data.sources.compositions import SHIFT_COLUMNS
from sbt_jax.data.tables import Tables, numbered
from sbt_jax.model.likelihoods.densities import concentration

_OBSERVED_COLUMN = {
    "cpue": "CPUE",
    "aerial": "Unscaled_Index",
    "troll": "Median",
    "gene_tagging": "Nmatch",
    "pop": "NPOPS",
    "hsp": "nK",
}


def draw_observations(
    problem: Problem, description: Description, rng: np.random.Generator
) -> dict[str, dict[str, Any]]:
    """`Inputs.observations`, with each source's observed values drawn anew."""
    drawn = {}
    for source, rows in problem.inputs.observations.items():
        expected = description.predictions[source]
        if "index" in rows:
            factor = np.linalg.cholesky(index_covariance(rows, description.scalars))
            new = {"index": np.exp(expected + factor @ rng.standard_normal(len(expected)))}
        elif "trials" in rows:
            total = concentration(rows["trials"], rows.get("overdispersion", 1.0))
            p = expected if total is None else rng.beta(total * expected, total * (1 - expected))
            new = {"successes": 1.0 * rng.binomial(np.round(rows["trials"]).astype(int), p)}
        elif source == "tags":
            shares = _dispersed(
                expected, concentration(rows["releases"], rows["overdispersion"]), rng
            )
            returns = rng.multinomial(np.floor(rows["effective_releases"]).astype(int), shares)
            new = {"returns": 1.0 * returns[:, :-1]}
        else:
            total = composition_concentration(problem, description, source.partition(".")[2])
            new = {"shares": _dispersed(expected, total, rng)}
            if problem.settings.compositions.likelihood != "dirichlet":
                size = np.maximum(np.round(rows["size"]), 1)  # fish come whole
                counts = rng.multinomial(size.astype(int), new["shares"])
                new = {"shares": counts / size[:, None], "size": size}
        drawn[source] = rows | new
    return drawn


def _dispersed(
    shares: Float[ndarray, "row bin"], total: Float[ndarray, "row"] | None, rng: np.random.Generator
) -> Float[ndarray, "row bin"]:
    return (
        shares if total is None else np.array([rng.dirichlet(a) for a in total[:, None] * shares])
    )


def simulate(problem: Problem, description: Description, rng: np.random.Generator) -> Tables:
    """The problem's tables with each fitted observation drawn anew, and all else as it was.

    Catches, sample sizes and the compositions of direct fleets are the design, and are kept.
    """
    tables = problem.frame.tables
    frames = {name: table.copy() for name, table in tables.frames.items()}
    for source, rows in draw_observations(problem, description, rng).items():
        table = frames[rows["table"]]
        if source in _OBSERVED_COLUMN:
            values = rows["index" if "index" in rows else "successes"]
            table.loc[rows["table_row"], _OBSERVED_COLUMN[source]] = values
        elif source == "tags":
            frames[rows["table"]] = _tag_table(problem, rows)
        else:
            frames[rows["table"]] = _composition_table(problem, rows, table)
    surface = problem.settings.roles.surface
    if surface in problem.inputs.compositions and "scenarios_surface" in frames:
        # The simulated ages are the true ones, so the catch case has nothing to correct in them.
        frames["scenarios_surface"][list(SHIFT_COLUMNS.values())] = 0.0
    return tables.with_frames(frames)


def _composition_table(problem: Problem, rows: dict[str, Any], table: pd.DataFrame) -> pd.DataFrame:
    labels, shares = numbered(table), rows["shares"]
    if rows["kind"] == "age":
        labels = sorted({*labels, *problem.frame.ages.tolist()})
        named = [column for column in table if isinstance(column, str)]
        table = table.reindex(columns=[*named, *labels], fill_value=0.0)
        cells = np.pad(shares, [(0, 0), (0, len(labels) - shares.shape[1])])
    elif rows["kind"] == "sliced":
        mean_length = problem.frame.mean_length[rows["year"], rows["season"]]
        cells = as_length_cells(shares, slicing(np.array(labels, float), mean_length))
    else:
        edges = np.array(problem.settings.compositions.length_edges)
        cells = as_length_cells(shares, share_between(np.array(labels, float), edges)[None])
    table.loc[rows["table_row"], labels] = cells
    table.loc[rows["table_row"], "N"] = rows["size"] / rows["weight"]
    return table


def as_length_cells(
    shares: Float[ndarray, "row bin"], overlap: Float[ndarray, "#row cell bin"]
) -> Float[ndarray, "row cell"]:
    """A file's length cells that gather into these bins: each bin fills those most its own."""
    own = overlap >= overlap.max(axis=1, keepdims=True) - 1e-9
    return np.einsum("...b,...cb->...c", shares, own / own.sum(axis=1, keepdims=True))


def _tag_table(problem: Problem, rows: dict[str, Any]) -> pd.DataFrame:
    returns = rows["returns"].copy()
    returns[np.arange(len(returns)), rows["release_age"]] = rows["early_returns"]
    keys = {
        "Cohort": rows["cohort"] + problem.frame.first_year,
        "Group": rows["group"],
        "RelAge": rows["release_age"],
    }
    labels = numbered(problem.frame.tables["tag_recaptures"])
    by_age = pd.DataFrame(returns).reindex(columns=labels, fill_value=0.0)
    return pd.concat([pd.DataFrame(keys), by_age], axis=1)
