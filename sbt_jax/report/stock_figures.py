"""Figures of the stock's history, its fishery and its biology."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sbt_jax.formatting import interval_label
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure, run_names
from sbt_jax.runs.run import Run

SECTION = "The stock"


@figure(SECTION, "TRO and recruitment", "trajectory.csv", compares=True)
def stock_history(*runs: Run) -> Figure:
    """Total reproductive output at the start of each year, and recruits at age 0. Lines are the
    estimate or median, and bands its interval. A grid's band is the spread between its cells'
    best estimates. Dashed lines mark 0.2 and 0.3 of B0."""
    result, grid = d.panels(3, 1, 2.3, sharex=True)
    for i, (run, name) in enumerate(zip(runs, run_names(list(runs)), strict=True)):
        table = run.table("trajectory")
        name = f"{name}, with {interval_label(run.summary)} interval"
        for axes, quantity in zip(grid, ("relative_tro", "tro", "recruits"), strict=True):
            title, scale = d.QUANTITIES[quantity]
            d.band(axes, table[table["quantity"] == quantity], scale, i, name)
            d.label(axes, y=title, x="Year" if axes is grid[-1] else "")
    for axes in grid:
        d.from_zero(axes)
    for level in (0.2, 0.3):
        d.reference_line(grid[0], level)
    d.legend(result, 3)
    return result


@figure(SECTION, "Catches", "catches.csv")
def catches(run: Run) -> Figure:
    """Input catch by fleet, with over-catch and unaccounted catch. Below is the part that the model
    did not take, which is above zero only where the harvest cap binds."""
    table = run.table("catches")
    table = table[table["year"] >= table.loc[table["input"] > 0, "year"].min()]
    result, (above, below) = d.panels(2, 1, 2.5, sharex=True, height_ratios=[2, 1])
    level = np.zeros(table["year"].nunique())
    edges = table["year"].min() - 0.5 + np.arange(len(level) + 1)
    for i, (fleet, own) in enumerate(table.groupby("fleet", sort=False)):
        height, style = own["input"].to_numpy() / 1000, d.line_style(i)
        paint = {"fill": True, "color": style["color"], "linewidth": 0, "label": d.named(fleet)}
        above.stairs(level + height, edges, baseline=level, **paint)
        below.plot(own["year"], own["residual"].round(4), linewidth=1.2, **style)
        level = level + height
    above.set_ylim(bottom=0)
    d.label(above, y="Catch (thousand t)")
    d.label(below, x="Year", y="Input less\npredicted (t)")
    d.legend(result, 7)
    return result


def _cpue_years(run: Run, fished: Any) -> Any:
    if "cpue" not in run.summary["sources"]["used"]:
        return fished.any("fleet")
    return fished["catch_year"] >= run.table("fit_indices").query("source == 'cpue'")["year"].min()


@figure(SECTION, "Selectivity", "stock.nc")
def selectivity(run: Run) -> Figure:
    """Selectivity by year and age, in the years that each fleet fished. A direct fleet's is implied
    by its catch. The colours end at 3."""
    stock = run.arrays("stock")
    fished = stock["catch_at_age"].sum("age") > 0
    result, grid = d.panels(stock.sizes["curve"], 2, 1.7, sharex=True)
    for axes, name in zip(grid, stock["curve"].to_numpy(), strict=True):
        years = fished.sel(fleet=name) if name in fished["fleet"] else _cpue_years(run, fished)
        is_direct, curve = name in run.settings.catch.direct, run.settings.selectivity[name]
        own = stock["selectivity"].sel(curve=name, catch_year=years if years.any() else ~years)
        own = own if is_direct else own.sel(age=slice(*curve.ages))
        table = own.rename(catch_year="year").to_dataframe("s").reset_index()
        mesh = d.heat_map(axes, table, "age", "s", vmin=0, vmax=3)
        d.label(axes, f"{name} (implied)" if is_direct else name)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    d.colour_bar(result, mesh, grid, "Selectivity (mean of 1)", extend="max", shrink=0.6)
    d.label_all(result, "Year", "Age (years)")
    return result


@figure(SECTION, "Mortality and reproduction", "stock.nc", compares=True)
def biology(*runs: Run) -> Figure:
    """Natural mortality at age, and reproductive output at age (φ) in the last year. For one run,
    the first year's φ is shown too, as growth has changed."""
    result, (left, right) = d.panels(2)
    for i, (run, name) in enumerate(zip(runs, run_names(list(runs)), strict=True)):
        stock, style = run.arrays("stock"), d.line_style(i)
        left.plot(stock["age"], stock["natural_mortality"], **style)
        name = d.named(name) if len(runs) > 1 else "Last year"
        right.plot(stock["age"], stock["output"][-1], label=name, **style)
    if len(runs) == 1:
        right.plot(stock["age"], stock["output"][0], label="First year", **d.line_style(1))
    d.label(left, x="Age (years)", y="M (per year)")
    d.label(right, x="Age (years)", y="φ (output per fish)")
    d.from_zero(left)
    d.legend(result)
    return result
