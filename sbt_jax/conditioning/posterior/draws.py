"""Draws of the model's vector as ArviZ's groups, with all that follows from each."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from sbt_jax.conditioning.results.description import describer, reference_points
from sbt_jax.conditioning.results.stock_tables import status_series, years_and_next
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.model.likelihoods.user_terms import PREFIX
from sbt_jax.model.selectivity import cell_slices, mean_slices

Groups = dict[str, xr.Dataset]
GROUPS = ("posterior", "log_likelihood", "sample_stats")
UNVARYING = 1e-9  # a range of log-likelihoods that is no more than their rounding


def as_groups(problem: Problem, chains: dict[int, dict[str, np.ndarray]]) -> Groups:
    """Chains of equal length, by their numbers, as ArviZ's groups."""
    draws = {
        name: np.stack([own[name] for own in chains.values()])
        for name in next(iter(chains.values()))
    }
    vectors, axes = draws.pop("vector"), ("chain", "draw")
    del draws["whitened"]
    draws["tree_depth"] = np.log2(draws["n_steps"]).astype(int) + 1
    groups = _derived(problem, vectors)
    groups["sample_stats"] = xr.Dataset({name: (axes, values) for name, values in draws.items()})
    labels = {"chain": list(chains), "draw": np.arange(vectors.shape[1])}
    return {name: group.assign_coords(labels) for name, group in groups.items()}


def _derived(problem: Problem, vectors: Float[np.ndarray, "chain draw parameter"]) -> Groups:
    layout, describe, axes = problem.layout, describer(problem), ("chain", "draw")
    labels = {name: _observation_labels(problem, name) for name in problem.inputs.observations}
    labels |= _extension_labels(problem)

    def by_chain(values: Any) -> np.ndarray:
        return np.reshape(values, (*vectors.shape[:2], *np.shape(values)[1:]))

    rows, terms, cases = [], [], []
    for vector in vectors.reshape(-1, layout.size):
        description = describe(vector)
        scalars = {name: description.stock.scalars[name] for name in layout.free_names}
        rows.append(scalars | status_series(description))
        terms.append({n: -np.bincount(labels[n][1], v) for n, v in description.pointwise.items()})
        cases.append((problem.unsettled.reference_year, description.state))
    draws = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    draws |= reference_points(cases)
    variables: dict[str, Any] = {
        name: ((*axes, "year")[: v.ndim + 1], by_chain(v)) for name, v in draws.items()
    }
    coordinates, shapes = {"year": years_and_next(problem)}, problem.unsettled.selectivity.shapes
    fields, means = vectors[..., layout.field_slice], vectors[..., layout.field_slice.stop :]
    for shape, cells in zip(shapes, cell_slices(shapes).values(), strict=True):
        block, age = f"block.{shape.name}", f"age.{shape.name}"
        coordinates[block] = problem.inputs.block_years[shape.name]
        coordinates[age] = np.arange(shape.youngest, shape.oldest + 1)
        field = fields[..., cells].reshape(*vectors.shape[:2], shape.blocks, shape.ages)
        variables[f"selectivity.{shape.name}"] = (*axes, block, age), field
        if shape.has_mean:
            own = means[..., mean_slices(shapes)[shape.name]]
            variables[f"selectivity_mean.{shape.name}"] = (*axes, age), own
    log_likelihood = xr.Dataset(
        {name: ((*axes, f"row.{name}"), by_chain([t[name] for t in terms])) for name in labels},
        coords={f"row.{name}": label for name, (label, _) in labels.items()},
    )
    return {"posterior": xr.Dataset(variables, coordinates), "log_likelihood": log_likelihood}


def _extension_labels(problem: Problem) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A term's rows go by year if it is named after a table of yearly observations."""
    if (terms := problem.unsettled.user_terms) is None:
        return {}
    function: Any = terms.function
    tables, labels = problem.frame.tables.extension.rows(problem.frame), {}
    for name in terms.weights:
        rows = np.arange(function.results[name][0])
        years = tables[name]["Year"] if name in tables else pd.Series()
        is_yearly = years.is_unique and len(years) == len(rows)
        labels[PREFIX + name] = years.to_numpy(int) if is_yearly else rows, rows
    return labels


def _observation_labels(problem: Problem, source: str) -> tuple[np.ndarray, np.ndarray]:
    """What LOO leaves out at a time, and which of these each row belongs to.

    POPs go by cohort and capture year: their thousands of rows are nearly all empty.
    """
    rows, first = problem.inputs.observations[source], problem.frame.first_year
    keys = {
        "pop": ["cohort", "year"],
        "hsp": ["cohort1", "cohort2"],
        "tags": ["cohort", "group", "release_age"],
        "gene_tagging": ["year", "age"],
    }.get(source, ["year"])
    columns = [rows[key] + first * key.startswith(("year", "cohort")) for key in keys]
    distinct, row = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    labels = distinct[:, 0] if len(keys) == 1 else ["-".join(map(str, key)) for key in distinct]
    return np.array(labels), row


def chains_joined(chains: list[Groups]) -> Groups:
    """Observations that no draw affects are left out: they inform nothing, and would break LOO."""
    joined = {name: xr.concat([chain[name] for chain in chains], "chain") for name in GROUPS}
    terms = joined["log_likelihood"]
    varies = {
        values.dims[-1]: np.ptp(values.to_numpy(), axis=(0, 1)) > UNVARYING
        for values in terms.data_vars.values()
    }
    return joined | {
        "log_likelihood": terms.isel({axis: v for axis, v in varies.items() if v.any()})
    }
