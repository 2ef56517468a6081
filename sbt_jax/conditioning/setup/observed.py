"""A problem's catches and observations as plain arrays, and what each entry stands for."""

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.model.likelihoods.user_terms import PREFIX

_VALUES = ("index", "successes", "returns", "shares")
_YEARS = ("year", "cohort", "cohort1", "cohort2")
_LABELS = (*_YEARS, "age", "group", "release_age", "by_length", "sex")


def observed_values(problem: Problem) -> dict[str, ndarray]:
    """In the form that `Equations.with_data` takes."""
    values = {f"catch.{fleet}": catch for fleet, catch in problem.inputs.catch.items()}
    for source, rows in problem.inputs.observations.items():
        values[source] = next(rows[key] for key in _VALUES if key in rows)
    if (terms := problem.unsettled.user_terms) is not None:
        for name, columns in terms.observed.items():
            values |= {f"{PREFIX}{name}.{column}": own for column, own in columns.items()}
    return {name: np.array(own, float) for name, own in values.items()}


def observed_labels(problem: Problem) -> dict[str, pd.DataFrame]:
    """A row for each row of `observed_values`."""
    frame = problem.frame
    labels = {f"catch.{f}": pd.DataFrame({"year": frame.years}) for f in problem.inputs.catch}
    for source, rows in problem.inputs.observations.items():
        columns: dict[str, Any] = {
            key: rows[key] + frame.first_year if key in _YEARS else rows[key]
            for key in _LABELS
            if key in rows
        }
        if "covariate" in rows:
            columns["age_or_bin"] = rows["covariate"] + rows["by_length"]
        labels[source] = pd.DataFrame(columns)
    if (terms := problem.unsettled.user_terms) is not None:
        for name, rows in frame.tables.extension.rows(frame).items():
            keys = rows.drop(columns=list(terms.observed[name])).rename(columns={"Year": "year"})
            for column in terms.observed[name]:
                labels[f"{PREFIX}{name}.{column}"] = keys.reset_index(drop=True)
    return labels
