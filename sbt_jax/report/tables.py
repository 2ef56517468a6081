"""The tables of a report, as text."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from math import floor, log10

import pandas as pd

from sbt_jax.formatting import (
    COMPARED,
    REFERENCE_POINTS,
    case_name,
    depletion_figures,
    interval_label,
    number,
    with_interval,
)
from sbt_jax.model_tables import model_tables
from sbt_jax.report.drawing import source_name
from sbt_jax.runs.run import Run


@dataclass(frozen=True)
class Table:
    section: str
    title: str
    caption: str
    headings: list[str]
    rows: list[list[str]]


def _table(section: str, title: str, caption: str, frame: pd.DataFrame) -> Table:
    cells = frame.astype(object).where(frame.notna(), None)
    rows = [[number(value) for value in row] for row in cells.itertuples(index=False)]
    return Table(section, title, caption, [str(name) for name in frame], rows)


def status(run: Run) -> dict[str, str]:
    """The few figures that the page opens with."""
    summary, figures = run.summary, {}
    if run.kind == "tac":
        first, last = summary["tac_years"]
        figures[f"TAC for {first}–{last} (t)"] = (
            number(summary["tac"]) if run.converged else "no advice"
        )
        figures["Current TAC (t)"] = number(summary["current_tac"])
    by_year = summary["relative_tro"]
    years = list(by_year)[-1:]
    if "last_year" in summary:
        years = [str(summary["last_year"] + 1)]
    if "tuning_year" in summary:
        years = [*years[: "last_year" in summary], str(summary["tuning_year"])]
    figures |= {f"Relative TRO, {y}": with_interval(by_year[y]) for y in years if y in by_year}
    figures |= depletion_figures(summary)
    points = summary.get("reference_points", {})
    figures |= {
        label: with_interval(points[k]) for k, label in REFERENCE_POINTS.items() if k in points
    }
    if "performance" in summary:
        figures["Chance of over 0.3 then"] = number(summary["performance"]["p_above_30"])
        figures["Mean TAC until then (t)"] = number(summary["performance"]["mean_tac"])
    if run.kind == "exceptional":
        figures["Observations outside 95%"] = (
            f"{summary['outside']} of {len(summary['observations'])}"
        )
    return figures


def description(run: Run) -> str:
    """What the run is, and the evidence that it has converged."""
    summary = run.summary
    if run.kind == "fit":
        objective = "n/a" if summary["objective"] is None else f"{summary['objective']:,.3f}"
        return f"A fit: objective {objective}, largest gradient {number(summary['max_gradient'])}."
    if run.kind == "grid":
        converged = sum(cell["converged"] for cell in summary["cells"])
        cells, score = len(summary["cells"]), summary["score"]
        return f"A grid: {converged} of {cells} cells converged, weighted by {score}."
    if run.kind == "sample":
        return (
            f"A posterior: {summary['draws']:,} draws, {summary['divergences']} divergent, largest "
            f"R-hat {number(summary['max_rhat'])}, smallest ESS {number(summary['min_ess'])}."
        )
    if "procedure" in summary and run.kind == "tac":
        return f"The advice of the procedure {summary['procedure']['name']}."
    if "procedure" in summary:
        procedure = summary["procedure"]["name"]
        return (
            f"{summary['replicates']:,} replicates of a {summary['ensemble']}, under {procedure}."
        )
    return {
        "compare": "Procedures compared on the same futures. The status is the first case's.",
        "tac": "The Cape Town Procedure's advice.",
        "compare-models": "Models compared on the same data. The status is the first one's.",
        "exceptional": "New data against a projection.",
    }.get(run.kind, "The diagnostics of a run.")


def tables_of(run: Run) -> Iterator[Table]:
    summary = run.summary
    if run.kind == "fit":
        estimates = pd.DataFrame(
            {"Estimate": summary["estimates"], "SE": summary["standard_errors"]}
        )
        yield _table(
            "The stock",
            "Estimated scalars",
            "In natural units.",
            estimates.reset_index(names="Scalar"),
        )
        terms = pd.DataFrame(summary["components"].items(), columns=["Component", "Negative log"])
        yield _table(
            "Fits to the data", "Components of the objective", "Constants are included.", terms
        )
    if run.kind == "sample":
        rows = [[name, with_interval(three)] for name, three in summary["estimates"].items()]
        yield Table(
            "The sampler",
            "Estimated scalars",
            "In natural units.",
            ["Scalar", f"Median ({interval_label(summary)})"],
            rows,
        )
    if run.kind == "compare-models":
        for title, headings, rows in model_tables(summary):
            name, _, caption = title.partition(": ")
            yield Table("Fits to the data", name, f"{caption.capitalize()}.", headings, rows)
    if summary.get("harvest_cap"):
        capped = run.table("harvest_cap").nlargest(20, "tonnes_not_taken").sort_index()
        caption = "Where the cap binds, up to the twenty largest; harvest_cap.csv has them all."
        yield _table("The stock", "The harvest cap", caption, _titled(capped))
    if run.has("performance.csv"):
        columns = {"meaning": "Statistic", "estimate": "Value", "error": "Monte Carlo error"}
        frame = run.table("performance")[list(columns)].rename(columns=columns)
        yield _table("Projections", "Performance", "Over all replicates.", frame)
    if run.has("comparison.csv"):
        yield from _comparisons(run)
    if run.has("tac_breakdown.csv"):
        caption = "From the data to the advice, term by term."
        yield _table(
            "The TAC advice", "The TAC breakdown", caption, _titled(run.table("tac_breakdown"))
        )
    if run.has("exceptional.csv"):
        frame = run.table("exceptional").assign(source=lambda rows: rows["source"].map(source_name))
        frame["outside"] = frame["outside"].map({True: "OUTSIDE", False: ""})
        caption = "About one in twenty falls outside by chance."
        yield _table("Projections", "New observations", caption, _titled(frame))


def _titled(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename(columns=lambda name: name.replace("_", " ").capitalize())


def _with_error(value: float, error: float | None) -> str:
    """Rounded to the error's first two digits. One near 1e-16 is the rounding of equal values."""
    if error is None or error <= 1e-12 * max(abs(value), 1.0):
        return number(float(value))
    places = min(max(1 - floor(log10(error)), 0), 4)
    return f"{value:,.{places}f}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{error:,.{places}f}"


def _comparisons(run: Run) -> Iterator[Table]:
    meanings = run.table("comparison").groupby("statistic")["meaning"].first()
    legend = "; ".join(f"{heading}: {meanings[name]}" for name, heading in COMPARED.items())
    caption, headings = f"With Monte Carlo errors. {legend}.", ["Test", *COMPARED.values()]
    for procedure, cases in groupby(run.summary["cases"], lambda case: case["procedure"]):
        rows = [
            [case_name(case, run.summary)]
            + [_with_error(case["performance"][n], case["performance_error"][n]) for n in COMPARED]
            for case in cases
        ]
        yield Table("Projections", f"Performance of {procedure}", caption, headings, rows)
