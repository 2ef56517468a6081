"""Figures of a grid's weights and of a sampler's health."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sbt_jax.limits import LARGEST_RHAT, SMALLEST_ESS
from sbt_jax.names import scalar_name, source_name
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure
from sbt_jax.runs.run import Run

TOTALS = {"objective": "Objective", "likelihood": "All data"}
_LARGEST_TERMS = 6
_MOST_PAIRED = 7


@figure("The grid", "Levels", "levels.csv")
def grid_levels(run: Run) -> Figure:
    """The share of the reference set at each level of each axis, beside the level's prior."""
    result, groups = d.by_group(run.table("levels"), "axis", 4, 2.6, years=False, sharey=True)
    for axes, axis, rows in groups:
        place = np.arange(len(rows))
        axes.bar(place, rows["weight"], 0.7, color=d.BLUE, label="Weight")
        axes.hlines(rows["prior"], place - 0.42, place + 0.42, d.ORANGE, lw=2, label="Prior")
        axes.set_xticks(place, map(d.text, rows["level"]))
        d.label(axes, x=scalar_name(axis))
    result.axes[0].set_ylabel("Share of the reference set", fontsize=9)
    d.legend(result)
    return result


def leading_terms(table: pd.DataFrame, value: str) -> list[str]:
    """The components that change most, and so explain the shape of a profile."""
    parts = table[~table["term"].isin(TOTALS)]
    return parts.groupby("term")[value].max().nlargest(_LARGEST_TERMS).index.tolist()


def draw_terms(axes: Axes, wide: pd.DataFrame, terms: list[str]) -> None:
    """`wide` has a column for each term. Totals are black, and minor terms grey."""
    for term, column in wide.items():
        if term in TOTALS:
            dashes = "-" if term == "objective" else ":"
            axes.plot(column, dashes, color="black", lw=2, label=TOTALS[term])
        elif term in terms:
            style = d.point_style(terms.index(term))
            axes.plot(column, lw=1.1, markersize=4, label=d.named(source_name(term)), **style)
        else:
            axes.plot(column, color="#C8C8C8", lw=0.8, zorder=1, label="Other terms")


@figure("The grid", "What drives the weights", "level_terms.csv")
def grid_profiles(run: Run) -> Figure:
    """Each term's mean at each level, above its best level. Where the objective and the data
    disagree, priors and penalties are deciding the weights."""
    table = run.table("level_terms").astype({"level": str})
    terms = leading_terms(table, "above_best")
    result, groups = d.by_group(table, "axis", 2, 2.8, years=False)
    for axes, axis, rows in groups:
        wide = rows.pivot_table("above_best", "level", "term", sort=False)
        draw_terms(axes, wide.reset_index(drop=True), terms)
        axes.set_xticks(range(len(wide)), map(d.text, wide.index))
        d.label(axes, x=scalar_name(axis), y="Rise in negative log")
    d.legend(result)
    return result


@figure("The sampler", "Traces", "posterior.nc")
def sampler_traces(run: Run) -> Figure:
    """The chains of each estimated scalar and of the latest relative TRO, with their histograms.
    Chains should overlap throughout. Black ticks mark divergent draws. For a grid, the draws of
    its cells are shuffled together."""
    posterior, stats = (run.arrays("posterior", group) for group in ("posterior", "sample_stats"))
    draws = {name: posterior[name].to_numpy() for name in run.summary["estimates"]}
    draws["Relative TRO"] = posterior["relative_tro"].to_numpy()[..., -1]
    result, grid = d.panels(2 * len(draws), 2, 1.35, years=False, width_ratios=[3, 1], sharey="row")
    diverged = np.nonzero(stats["diverging"].to_numpy())
    for trace, side, (name, values) in zip(grid[::2], grid[1::2], draws.items(), strict=True):
        for chain, own in enumerate(values):
            colour = d.line_style(chain)["color"]
            trace.plot(own, color=colour, linewidth=0.4, alpha=0.7, rasterized=True)
            side.hist(own, 30, histtype="step", orientation="horizontal", color=colour)
        trace.plot(diverged[1], values[diverged], "|", color="black", markersize=10)
        d.label(trace, y=name)
    grid[-2].set_xlabel("Draw", fontsize=9)
    grid[-1].set_xlabel("Draws (number)", fontsize=9)
    return result


@figure("The sampler", "R-hat and effective sample size", "sampler.csv")
def sampler_health(run: Run) -> Figure:
    """R-hat should be left of its dashed line at 1.01, and bulk ESS right of its line at 400. A
    grid has a point for each cell, unless it was sampled in short chains and judged as a whole."""
    table = run.table("sampler")
    height = 1.0 + 0.25 * table["name"].nunique()
    result, grid = d.panels(2, height=height, years=False, sharey=True)
    columns = [
        ("rhat", LARGEST_RHAT, "R-hat (ratio)"),
        ("ess_bulk", SMALLEST_ESS, "Bulk ESS (draws)"),
    ]
    for axes, (column, limit, title) in zip(grid, columns, strict=True):
        axes.plot(table[column], table["name"].map(d.text), "o", color=d.BLUE)
        axes.axvline(limit, color=d.ORANGE, linestyle="--", linewidth=1)
        axes.margins(y=0.15)
        d.name_every_row(axes)
        d.label(axes, x=title)
    return result


@figure("The sampler", "Priors and posteriors", "priors.csv")
def priors_and_posteriors(run: Run) -> Figure:
    """Each estimated scalar's posterior beside its prior. Where the two are alike, the data say
    little. A flat prior without ends is not drawn. For a grid, the prior is its heaviest cell's."""
    posterior, priors = run.arrays("posterior", "posterior"), run.table("priors")
    names = [name for name in run.summary["estimates"] if name in posterior]
    result, grid = d.panels(len(names), 4, 2.0, years=False)
    for axes, name in zip(grid, names, strict=True):
        axes.hist(
            posterior[name].to_numpy().ravel(), 30, density=True, color=d.SKY, label="Posterior"
        )
        if len(prior := priors[priors["scalar"] == name]):
            axes.plot(prior["value"], prior["density"], color=d.ORANGE, label="Prior")
        axes.set_yticks([])
        d.label(axes, name.removeprefix("selectivity."))
    d.label_all(result, "Value (natural units)", "Density")
    d.legend(result)
    return result


def _has_pairs(run: Run) -> bool:
    return len(run.summary["estimates"]) > 1


@figure("The sampler", "Pairs of scalars", "posterior.nc", applies=_has_pairs)
def scalar_pairs(run: Run) -> Figure:
    """The draws of each two estimated scalars, with divergent ones as crosses. Crosses that gather
    in one place mark a region that the sampler cannot enter. Of many scalars, those are shown in
    which the divergent draws differ most, or else those most correlated with another."""
    posterior, stats = (run.arrays("posterior", group) for group in ("posterior", "sample_stats"))
    draws = pd.DataFrame(
        {n: posterior[n].to_numpy().ravel() for n in run.summary["estimates"] if n in posterior}
    )
    diverged = stats["diverging"].to_numpy().ravel().astype(bool)
    interest = (draws.corr().abs() - np.eye(draws.shape[1])).max()
    if diverged.any():
        interest = ((draws[diverged].mean() - draws.mean()) / draws.std()).abs()
    names = [name for name in draws if name in interest.nlargest(_MOST_PAIRED)]
    side = len(names) - 1
    result, grid = d.panels(
        side**2, side, min(2.4, 9 / side), years=False, sharex="col", sharey="row"
    )
    for (row, column), axes in zip(np.ndindex(side, side), grid, strict=True):
        if column > row:
            axes.remove()
            continue
        x, y = draws[names[column]], draws[names[row + 1]]
        axes.plot(
            x[~diverged],
            y[~diverged],
            ".",
            color=d.BLUE,
            markersize=2,
            alpha=0.3,
            label="Draw",
            rasterized=True,
        )
        axes.plot(x[diverged], y[diverged], "x", color=d.ORANGE, markersize=5, label="Divergent")
        short = [str(own.name).removeprefix("selectivity.") for own in (x, y)]
        d.label(axes, x=short[0] * (row == side - 1), y=short[1] * (column == 0))
    d.legend(result)
    return result
