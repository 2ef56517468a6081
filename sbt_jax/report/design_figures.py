"""Figures of a design, of its frontier, and of the value of monitoring."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sbt_jax.formatting import capitalised, number
from sbt_jax.names import procedure_name, robustness_name
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure
from sbt_jax.runs.run import Run

SECTION = "Design and monitoring"
_MARKED = {"cape-town": "D", "constant": "s", "start": "^"}  # each with its marker
_ASSESSED = {"relative_tro": "Relative TRO", "recruits": "Recruitment"}
_YEARS_OF_HISTORY = 15


def _meaning(run: Run, statistic: str) -> str:
    table = run.table("comparison")
    return capitalised(table.loc[table["statistic"] == statistic, "meaning"].iloc[0])


@figure(SECTION, "The frontier of catch and risk", "frontier.csv", opens=True)
def frontier(run: Run) -> Figure:
    """The best design that was found at each level of the constraint, on fresh replicates, with two
    Monte Carlo errors each way. The marked procedures need not keep to the other constraints."""
    table = run.table("frontier")
    result, (axes,) = d.panels(1, height=4.2, years=False)
    designs = table[table["level"].notna()]
    is_met = designs["met"].astype(bool)
    groups = [
        ("Designs", designs[is_met], "o-"),
        ("Nearest, with a constraint missed", designs[~is_met], "x"),
    ]
    groups += [
        (procedure_name(key), table[table["procedure"] == key], mark)
        for key, mark in _MARKED.items()
    ]
    for (name, rows, mark), colour in zip(
        groups, (d.BLUE, d.BLUE, d.ORANGE, d.GREEN, d.PINK), strict=True
    ):
        if len(rows):
            errors = 2 * rows["aim_error"], 2 * rows["risk_error"]
            axes.errorbar(
                rows["risk"], rows["aim"], *errors, mark, color=colour, lw=1.2, label=name
            )
    risk, aim = (_meaning(run, table[f"{end}_statistic"].iloc[0]) for end in ("risk", "aim"))
    d.label(axes, x=risk, y=aim)
    axes.yaxis.set_major_formatter("{x:,g}")
    d.legend(result)
    return result


@figure(SECTION, "The designed parameters", "design_parameters.csv")
def design_parameters(run: Run) -> Figure:
    """Where each parameter started and ended, between its lower and upper bounds. One that ends at
    a bound might do better beyond it."""
    table = run.table("design_parameters")
    result, (axes,) = d.panels(1, height=0.9 + min(0.24 * len(table), 8.5), years=False)
    width, place = table["upper"] - table["lower"], np.arange(len(table))
    start, end = ((table[key] - table["lower"]) / width for key in ("start", "designed"))
    axes.hlines(place, start, end, d.GREY, linewidth=1)
    axes.plot(start, place, "o", color=d.GREY, mfc="white", label="Start")
    axes.plot(end, place, "o", color=d.BLUE, label="Designed")
    names = (
        f"{d.text(row.parameter)} = {number(float(f'{row.designed:.3g}'))}"
        for row in table.itertuples()
    )
    axes.set_yticks(place, names)
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.set_xticks([0, 1], ["Lower bound", "Upper bound"])
    d.legend(result)
    return result


@figure(SECTION, "The search", "design_search.csv")
def design_search(run: Run) -> Figure:
    """The aim and each constraint at every step, on that step's own batch of replicates, and so
    with its noise. Dashed lines are the constraints. A search that is done has levelled off."""
    result, groups = d.by_group(run.table("design_search"), "statistic", 3, 2.4)
    for axes, statistic, rows in groups:
        for i, (test, own) in enumerate(rows.groupby("test", sort=False)):
            own = own.drop_duplicates("step")
            axes.plot(
                own["step"],
                own["estimate"],
                linewidth=1,
                label=d.named(robustness_name(test)),
                **d.line_style(i),
            )
        for level in rows["level"].dropna().unique():
            d.reference_line(axes, level)
        d.label(axes, statistic, "Step")
    d.legend(result)
    return result


@figure(SECTION, "How the rule responds to each signal", "responses.csv")
def responses(run: Run) -> Figure:
    """Each response that the procedure reports, over the range that its signal took in 98% of the
    decisions. The thick part is the middle 80%. A comparison shows its first test."""
    table = run.table("responses")
    if "test" in table:
        table = table[table["test"] == table["test"].iloc[0]]
    names = list(table["procedure"].unique()) if "procedure" in table else [""]
    result, groups = d.by_group(table, "signal", 3, 2.3, years=False, sharey=True)
    for axes, signal, rows in groups:
        for i, name in enumerate(names):
            own = rows[rows["procedure"] == name] if name else rows
            style = d.line_style(len(names) - 1 - i)
            usual = own[own["rank"].between(0.1, 0.9)]
            axes.plot(own["value"], own["response"], linewidth=1, **style)
            axes.plot(
                usual["value"], usual["response"], linewidth=2.5, label=d.named(name), **style
            )
        d.reference_line(axes, 0.0)
        d.label(axes, signal)
    d.label_all(result, "Signal", "Response")
    if names[1:]:
        d.legend(result)
    return result


def _was_retuned(run: Run) -> bool:
    return "at_same_risk" in run.summary["plans"][0]


@figure(SECTION, "Catch at the same risk", "monitoring.csv", applies=_was_retuned, opens=True)
def monitoring_value(run: Run) -> Figure:
    """What each plan gains or loses against the current one, when the procedure is designed anew
    for each and runs the same risk. Lines span two paired Monte Carlo errors each way."""
    table = run.table("monitoring")
    others, place = table.iloc[1:], np.arange(len(table) - 1)
    result, (axes,) = d.panels(1, height=1.1 + 0.4 * len(others), years=False)
    style: dict[str, Any] = {"fmt": "o", "color": d.BLUE, "linewidth": 1.5}
    axes.errorbar(others["at_same_risk"], place, xerr=2 * others["at_same_risk_error"], **style)
    axes.axvline(0, color=d.GREY, linewidth=0.8)
    marks = np.where(others["at_same_risk"].isna(), " (constraints missed)", "")
    axes.set_yticks(
        place, [d.text(plan) + mark for plan, mark in zip(others["plan"], marks, strict=True)]
    )
    axes.set_ylim(len(others) - 0.5, -0.5)
    d.label(
        axes, x=f"{_meaning(run, table['statistic'].iloc[0])}: difference from the current plan"
    )
    return result


@figure(SECTION, "The precision of a later assessment", "precision.csv")
def assessment_precision(run: Run) -> Figure:
    """The CV that the assessment is expected to have for each year, under each plan. It counts
    future CPUE, gene tags and kin pairs, and no future compositions."""
    table, since = run.table("precision"), min(span[0] for span in run.summary["periods"].values())
    table = table[table["quantity"].isin(_ASSESSED) & (table["year"] >= since - _YEARS_OF_HISTORY)]
    result, groups = d.by_group(table, "quantity", height=3.2)
    for axes, quantity, rows in groups:
        for i, (plan, own) in enumerate(rows.groupby("plan", sort=False)):
            style = d.line_style(i - 1) if i else {"color": d.GREY, "linestyle": ":"}
            axes.plot(own["year"], own["cv"], label=d.named(plan), **style)
        d.label(
            axes,
            _ASSESSED[quantity],
            "Year",
            f"CV in the {run.summary['assessment_year']} assessment",
        )
        d.from_zero(axes)
    d.legend(result)
    return result
