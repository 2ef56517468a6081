"""The weights of a grid's cells, the reference set drawn by them, and what drives them."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.grid.level_pairs import pair_tables, term_means
from sbt_jax.settings.inference import Grid

Record = dict[str, Any]


def is_penalty(component: str) -> bool:
    return component.startswith(("prior.", "penalty."))


def likelihood(record: Record) -> float:
    return sum(value for name, value in record["components"].items() if not is_penalty(name))


def _score(record: Record, score: str) -> float:
    if not record["converged"]:
        return np.inf
    if score == "evidence":
        return -record["log_evidence"]
    return likelihood(record) if score == "likelihood" else record["objective"]


def cell_priors(cells: Cells, options: Grid) -> Float[ndarray, "cell"]:
    priors = [options.prior(name) for name in cells.axes]
    return np.array(
        [np.prod([p[i] for p, i in zip(priors, cell, strict=True)]) for cell in cells.all]
    )


def cell_weights(
    cells: Cells, records: list[Record], options: Grid
) -> tuple[Float[ndarray, "cell"], list[str]]:
    """The weights, and warnings. A cell that has not converged has none."""
    prior, scores = (
        cell_priors(cells, options),
        np.array([_score(r, options.score) for r in records]),
    )
    by_prior = [i for i, name in enumerate(cells.axes) if name not in options.scored]
    strata: dict[tuple, list[int]] = {}
    for i, cell in enumerate(cells.all):
        strata.setdefault(tuple(cell[axis] for axis in by_prior), []).append(i)
    weights, warnings = np.zeros(len(records)), []
    for members in strata.values():
        if np.isfinite(best := scores[members].min()):
            shares = prior[members] * np.exp(best - scores[members])
            weights[members] = prior[members].sum() * shares / shares.sum()
        else:
            levels = {
                k: v for k, v in records[members[0]]["fixed"].items() if k not in options.scored
            }
            warnings.append(
                f"No cell with {described(levels) or 'any levels'} converged, so its prior share "
                f"of {prior[members].sum():.3g} is missing from the reference set."
            )
    return (weights / weights.sum() if weights.any() else weights), warnings


def described(levels: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {level}" for name, level in levels.items())


def systematic_sample(
    weights: Float[ndarray, "item"], size: int, rng: np.random.Generator
) -> Int[ndarray, "draw"]:
    """Items in random order, each drawn within one of `size` times its weight."""
    candidates = np.flatnonzero(weights)
    positions = (rng.random() + np.arange(size)) / size * weights.sum()
    drawn = np.searchsorted(np.cumsum(weights[candidates])[:-1], positions, side="right")
    return rng.permutation(candidates[drawn])


def level_tables(
    cells: Cells, records: list[Record], weights: ndarray, drawn: ndarray, options: Grid
) -> dict[str, pd.DataFrame]:
    """`levels`: each level's prior, weight and share of the draws. `level_terms`: each term's mean
    over the level's converged cells, by prior, and how far that is above the axis's best level.
    """
    prior, positions = cell_priors(cells, options), np.array(cells.all)
    terms = pd.DataFrame([
        r["components"] | {"likelihood": likelihood(r), "objective": r["objective"]}
        if r["converged"] else {}
        for r in records
    ])  # fmt: skip
    levels, by_level = [], []
    for axis, (name, values) in enumerate(cells.axes.items()):
        for i, value in enumerate(values):
            own, label = positions[:, axis] == i, {"axis": name, "level": str(value)}
            shares = {"prior": prior[own].sum(), "weight": weights[own].sum()}
            levels.append(label | shares | {"drawn": own[drawn].mean() if len(drawn) else 0.0})
            for term, mean in term_means(terms[own], prior[own]).dropna().items():
                by_level.append(label | {"term": term, "mean": mean})
    tables = {"levels": pd.DataFrame(levels)}
    if by_level:
        table = pd.DataFrame(by_level)
        best = table.groupby(["axis", "term"])["mean"].transform("min")
        tables["level_terms"] = table.assign(above_best=table["mean"] - best)
    return tables | pair_tables(cells, terms, prior, weights)
