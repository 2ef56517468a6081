"""A grid's weights and terms for each two axes, which show the ties between them."""

from itertools import combinations, product

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.conditioning.grid.cells import Cells


def term_means(terms: pd.DataFrame, prior: Float[ndarray, "cell"]) -> pd.Series:
    """Each term's mean over the cells that have it, by their priors; NaN if none has."""
    return terms.mul(prior, axis=0).sum() / terms.notna().mul(prior, axis=0).sum()


def pair_tables(
    cells: Cells,
    terms: pd.DataFrame,
    prior: Float[ndarray, "cell"],
    weights: Float[ndarray, "cell"],
) -> dict[str, pd.DataFrame]:
    """`level_pairs` and `level_pair_terms`, for the axes that have more than one level."""
    position = dict(zip(cells.axes, np.array(cells.all).T, strict=True))
    varied = {name: levels for name, levels in cells.axes.items() if len(levels) > 1}
    shares, means = [], []
    for first, second in combinations(varied, 2):
        for (i, one), (j, other) in product(enumerate(varied[first]), enumerate(varied[second])):
            own = (position[first] == i) & (position[second] == j)
            label = {"axis": first, "level": str(one), "other": second, "other_level": str(other)}
            shares.append(label | {"prior": prior[own].sum(), "weight": weights[own].sum()})
            means += [
                label | {"term": term, "mean": mean}
                for term, mean in term_means(terms[own], prior[own]).items()
            ]
    tables = {"level_pairs": pd.DataFrame(shares)} if shares else {}
    if means:
        table = pd.DataFrame(means)
        best = table.groupby(["axis", "other", "term"])["mean"].transform("min")
        tables["level_pair_terms"] = table.assign(above_best=table["mean"] - best)
    return tables
