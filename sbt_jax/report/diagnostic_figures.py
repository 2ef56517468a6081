"""Figures of the diagnostics. They take a diagnostics run, or the run that holds one."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sbt_jax.names import scalar_name, source_name
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure
from sbt_jax.report.uncertainty_figures import draw_terms, leading_terms
from sbt_jax.runs.run import Run

SECTION = "Diagnostics"
_RECENT_YEARS = 25


def _stated(name: str, value: float | None) -> str:
    return f"{name} {'not available' if value is None else format(value, '.3f')}"


def _note_failures(result: Figure, table: pd.DataFrame, *keys: str) -> None:
    converged = table.drop_duplicates(list(keys))["converged"]
    if not converged.all():
        words = f"Not converged, and not drawn: {(~converged).sum()} of {len(converged)} refits"
        result.supxlabel(words, color=d.ORANGE, fontsize=9)


@figure(SECTION, "Retrospective", "retrospective.csv")
def retrospective(run: Run) -> Figure:
    """Refits with the latest years of data removed one by one, each ending in a dot. Ends that lie
    on one side of the full fit show a bias. A dot is the year after its refit's last data."""
    table = run.table("retrospective")
    table = table[table["converged"] & (table["year"] > table["year"].max() - _RECENT_YEARS)]
    result, grid = d.panels(3, 3)
    for axes, quantity in zip(grid, ("tro", "relative_tro", "recruits"), strict=True):
        title, scale = d.QUANTITIES[quantity]
        for peel, rows in table.groupby("peel"):
            style = d.point_style(peel - 1) if peel else {"color": "black", "linewidth": 2}
            name = f"To {rows['year'].max() - 1}"
            axes.plot(rows["year"], scale * rows[quantity], markevery=[-1], label=name, **style)
        rho = _stated("Mohn's rho", run.summary["mohns_rho"][quantity])
        if earlier := run.summary.get("mohns_rho_last_year"):
            rho += "\n" + _stated("A year earlier", earlier[quantity])
        d.label(axes, rho, "Year", title)
        d.from_zero(axes)
    _note_failures(result, run.table("retrospective"), "peel")
    d.legend(result, 8)
    return result


@figure(SECTION, "Hindcasts", "hindcast.csv")
def hindcasts(run: Run) -> Figure:
    """Each peel's forecast of the next index value. A MASE under 1 beats repeating the last one."""
    result, groups = d.by_group(run.table("hindcast").sort_values("year"), "source")
    for axes, source, rows in groups:
        columns = {"forecast": "Forecast", "observed": "Observed", "naive": "Last value"}
        for i, (column, name) in enumerate(columns.items()):
            style = d.point_style(i) | d.line_style(i)
            axes.plot(rows["year"], rows[column], linewidth=1, label=name, **style)
        title = f"{source_name(source)}, {_stated('MASE', run.summary['mase'][source])}"
        d.label(axes, title, "Year", "Index (the file's units)")
        d.from_zero(axes)
    d.legend(result)
    return result


@figure(SECTION, "Likelihood profiles", "profiles.csv")
def profiles(run: Run) -> Figure:
    """The objective and each of its terms with one scalar held, above their own least values. A
    rise of 1.92 (dashed) bounds a 95% interval. Terms that slope opposite ways are in conflict."""
    table = run.table("profiles")
    table["negative_log"] = table["negative_log"].where(table["converged"])
    least = table.groupby(["scalar", "term"])["negative_log"].transform("min")
    table["rise"] = table["negative_log"] - least
    terms = leading_terms(table, "rise")
    result, groups = d.by_group(table, "scalar", 2, 3.4, years=False)
    for axes, scalar, rows in groups:
        draw_terms(axes, rows.pivot_table("rise", "value", "term"), terms)
        d.reference_line(axes, 1.92)
        d.label(axes, x=scalar_name(scalar), y="Rise in negative log")
    _note_failures(result, table, "scalar", "value")
    d.legend(result, 4)
    return result


@figure(SECTION, "Jittered starts", "jitter.csv")
def jitter(run: Run) -> Figure:
    """Where refits from scattered starts ended. A point below zero is a better optimum than the
    fit's own."""
    table = run.table("jitter")
    result, (axes,) = d.panels(1, height=2.0)
    gap = table["objective"] - run.summary["objective"]
    for i, (name, own) in enumerate(
        {"Converged": table["converged"], "Not converged": ~table["converged"]}.items()
    ):
        if own.any():
            axes.plot(table["trial"][own], gap[own], ls="none", label=name, **d.point_style(i))
    d.reference_line(axes, 0)
    axes.set_ylim(min(-0.01, axes.get_ylim()[0]), max(0.01, axes.get_ylim()[1]))
    d.label(axes, x="Trial", y="Objective less\nthe fit's")
    d.legend(result)
    return result


@figure(SECTION, "Self-test", "self_test.csv")
def self_test(run: Run) -> Figure:
    """Refits to data simulated from the fit, over the values that the data were drawn from. They
    should scatter evenly about the black line."""
    result, groups = d.by_group(run.table("self_test"), "quantity", 3)
    for axes, quantity, rows in groups:
        title, scale = d.QUANTITIES[quantity]
        for _, own in rows[rows["converged"]].groupby("trial"):
            axes.plot(own["year"], scale * own["estimate"], color=d.SKY, lw=0.8, label="Refits")
        true = rows.drop_duplicates("year")
        axes.plot(true["year"], scale * true["true"], color="black", lw=1.2, label="Simulated from")
        d.label(axes, x="Year", y=title)
        d.from_zero(axes)
    _note_failures(result, run.table("self_test"), "trial")
    d.legend(result)
    return result


@figure(SECTION, "Effective sample sizes", "sample_sizes.csv")
def sample_sizes(run: Run) -> Figure:
    """The factor on each fleet's N, as it is in the file, that its residuals suggest. If that is
    under the fleet's weight (1 unless it is marked), the fleet has too much."""
    table = run.table("sample_sizes")
    result, (axes,) = d.panels(1, height=0.9 + 0.3 * len(table), years=False)
    names = table["source"].map(source_name).map(d.text)
    for i, (key, name) in enumerate(
        {"francis": "Francis", "mcallister_ianelli": "McAllister–Ianelli"}.items()
    ):
        axes.plot(table[f"{key}_factor"], names, ls="none", label=name, **d.point_style(i))
    if "weight" in table and (table["weight"] != 1).any():
        axes.plot(table["weight"], names, "k|", markersize=12, label="Weight in the fit")
    axes.axvline(1, color=d.GREY, linestyle="--", linewidth=0.8)
    axes.set_xlim(left=0)
    axes.margins(y=0.12)
    d.name_every_row(axes)
    d.label(axes, x="Implied over the file's sample size (ratio)")
    d.legend(result)
    return result


@figure(SECTION, "Posterior predictive checks", "predictive.csv")
def predictive_checks(run: Run) -> Figure:
    """For each posterior draw, the misfit of the real data and of data simulated from that draw.
    The p-value is the share of points above the line, and should be far from 0 and 1."""
    result, groups = d.by_group(run.table("predictive"), "source", 4, 2.2, years=False)
    for axes, source, rows in groups:
        axes.plot(rows["observed"], rows["replicated"], "o", color=d.BLUE, ms=2.5, alpha=0.5)
        both = rows[["observed", "replicated"]].to_numpy()
        ends = np.array([both.min(), both.max()])
        axes.plot(ends, ends, color=d.GREY, linestyle="--", linewidth=0.8)
        d.label(axes, f"{source_name(source)}\np = {run.summary['predictive_p'][source]:.2f}")
    d.label_all(result, "Misfit of the real data (χ² scale)", "Misfit of simulated data (χ² scale)")
    return result
