"""Figures of two of a grid's axes at once."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sbt_jax.errors import InputError, suggest
from sbt_jax.names import source_name
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure
from sbt_jax.report.uncertainty_figures import TOTALS, leading_terms
from sbt_jax.runs.run import Run

_SWAPPED = {"axis": "other", "level": "other_level", "other": "axis", "other_level": "level"}
_PAIRS_IN_A_REPORT = 3


def _level(value: object) -> str:
    return d.text(value).removesuffix(".0")  # a whole level, in a column with others that are not


@figure("The grid", "Levels of each two axes", "level_pairs.csv")
def grid_level_pairs(run: Run) -> Figure:
    """The share of the reference set, in percent, at the levels of each two axes. Where the shares
    shift from one column to the next, the two axes are tied."""
    table = run.table("level_pairs")
    result, groups = d.by_group(table, ["axis", "other"], 3, 2.6, years=False)
    for axes, (axis, other), rows in groups:
        across, up = rows["level"].unique(), rows["other_level"].unique()
        shares = 100 * rows["weight"].to_numpy().reshape(len(across), len(up))
        axes.imshow(shares.T, "Blues", origin="lower", aspect="auto", vmin=0)
        for (x, y), share in np.ndenumerate(shares):
            colour = "white" if share > 0.6 * shares.max() else d.BLACK
            axes.text(x, y, f"{share:.1f}", color=colour, ha="center", va="center", fontsize=8)
        axes.set_xticks(range(len(across)), map(_level, across))
        axes.set_yticks(range(len(up)), map(_level, up))
        axes.grid(False)
        d.label(axes, x=axis, y=other)
    return result


def _names(table: pd.DataFrame) -> pd.Series:
    return table["axis"] + " by " + table["other"]


def _first_pairs(run: Run) -> list[str]:
    return list(_names(run.table("level_pair_terms")).unique()[:_PAIRS_IN_A_REPORT])


@figure("The grid", "Profiles of two axes", "level_pair_terms.csv", variants=_first_pairs)
def grid_pair_profiles(run: Run, pair: str) -> Figure:
    """The totals, and the terms that change most, along one axis, with a line for each level of
    another. Each is a mean over the remaining axes, above its best. Lines that are not parallel
    show which data or penalties tie the two."""
    table = run.table("level_pair_terms")
    table = pd.concat([table, table.rename(columns=_SWAPPED)], ignore_index=True)
    names = _names(table)
    if (rows := table[names == pair]).empty:
        raise InputError(f"{run.path}: no pair of axes '{pair}'. {suggest(pair, names.unique())}")
    axis, other = rows[["axis", "other"]].iloc[0]
    across = rows["level"].unique()
    terms = [*TOTALS, *leading_terms(rows, "above_best")]
    result, grid = d.panels(len(terms), 4, 2.2, years=False)
    for axes, term in zip(grid, terms, strict=True):
        lines = rows[rows["term"] == term].groupby("other_level", sort=False)
        for i, (level, own) in enumerate(lines):
            rise = own["above_best"].to_numpy()
            name = d.named(f"{other} = {level}".removesuffix(".0"))
            axes.plot(rise, lw=1.1, markersize=4, label=name, **d.point_style(i))
        axes.set_xticks(range(len(across)), map(_level, across))
        d.label(axes, TOTALS.get(term) or source_name(term))
    d.label_all(result, axis, "Rise in negative log")
    d.legend(result)
    return result
