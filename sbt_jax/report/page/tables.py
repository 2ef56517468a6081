"""The tables of a report's sections, as text."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from sbt_jax.formatting import (
    BY_PERIOD,
    COMPARED,
    capitalised,
    error_text,
    interval_label,
    number,
    shown_periods,
    to_error,
    with_interval,
)
from sbt_jax.model_tables import model_tables
from sbt_jax.names import robustness_name, scalar_name, source_name, statistic
from sbt_jax.runs.files import table_as_csv
from sbt_jax.runs.run import Run


@dataclass(frozen=True)
class Table:
    section: str
    title: str
    caption: str
    headings: list[str]
    rows: list[list[str]]
    last_row: Sequence[str] = ()  # set apart from the others

    @property
    def as_download(self) -> str:
        """CSV of the cells as shown. The mark at its start tells Excel that it is UTF-8."""
        frame = pd.DataFrame([*self.rows, *filter(None, [self.last_row])], columns=self.headings)
        content = b"\xef\xbb\xbf" + table_as_csv(frame)
        return f"data:text/csv;base64,{base64.b64encode(content).decode()}"

    @property
    def is_words(self) -> list[bool]:
        """Whether each column is of words, and so set to the left."""
        columns = range(len(self.headings))
        return [not i or any(row[i][:3].isalpha() for row in self.rows) for i in columns]


def _table(section: str, title: str, caption: str, frame: pd.DataFrame) -> Table:
    cells = frame.astype(object).where(frame.notna(), None)
    rows = [[number(value) for value in row] for row in cells.itertuples(index=False)]
    headings = [capitalised(name.replace("_", " ")) for name in frame]
    return Table(section, title, caption, headings, rows)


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
    if "cases" in summary:
        what = {"design": "A design", "monitoring": "Monitoring plans"}.get(
            run.kind, "A comparison"
        )
        return (
            f"{what}: {len(summary['cases'])} cases, each on the same {summary['replicates']:,} "
            "simulated futures."
        )
    if "procedure" in summary and run.kind == "tac":
        return f"The advice of the procedure {summary['procedure']['name']}."
    if "procedure" in summary:
        procedure = summary["procedure"]["name"]
        return (
            f"{summary['replicates']:,} replicates of a {summary['ensemble']}, under {procedure}."
        )
    return {
        "tac": "The Cape Town Procedure's advice.",
        "compare-models": "Models compared on the same data.",
        "exceptional": "New data against a projection.",
    }.get(run.kind, "The diagnostics of a run.")


def tables_of(run: Run, performance: pd.DataFrame) -> Iterator[Table]:
    """`performance` has the run's own rows."""
    summary = run.summary
    yield from _estimates(run)
    if run.kind == "compare-models":
        for title, headings, rows in model_tables(summary):
            name, _, caption = title.partition(": ")
            yield Table("Fits to the data", name, f"{capitalised(caption)}.", headings, rows)
    if summary.get("harvest_cap"):
        capped = run.table("harvest_cap").nlargest(20, "tonnes_not_taken").sort_index()
        caption = "Where the cap binds, up to the twenty largest. harvest_cap.csv has them all."
        yield _table("The stock", "The harvest cap", caption, capped.round(2))
    if "cases" in summary:
        yield from _comparisons(run, performance)
    elif len(performance):
        yield _projection(performance)
    if run.has("tac_breakdown.csv"):
        caption = "From the data to the advice, term by term."
        yield _table("The TAC advice", "The TAC breakdown", caption, run.table("tac_breakdown"))
    if run.has("exceptional.csv"):
        frame = run.table("exceptional").assign(source=lambda rows: rows["source"].map(source_name))
        frame["outside"] = frame["outside"].map({True: "OUTSIDE", False: ""})
        caption = "About one in twenty falls outside by chance."
        yield _table("Projections", "New observations", caption, frame.round({"percentile": 1}))


def _estimates(run: Run) -> Iterator[Table]:
    summary, title = run.summary, "Estimated parameters"
    if run.kind == "fit":
        errors = summary["standard_errors"]
        rows = [
            [scalar_name(key), *(to_error(v, errors[key], 2) for v in (value, errors[key]))]
            for key, value in summary["estimates"].items()
        ]
        headings = ["Parameter", "Estimate", "Standard error"]
        yield Table("The stock", title, "In natural units.", headings, rows)
        rows = [
            [source_name(key), "n/a" if value is None else f"{value:,.2f}"]
            for key, value in summary["components"].items()
        ]
        headings, caption = ["Component", "Negative log"], "Constants are included."
        yield Table("Fits to the data", "Components of the objective", caption, headings, rows)
    if run.kind == "sample":
        rows = [[scalar_name(key), with_interval(v)] for key, v in summary["estimates"].items()]
        headings = ["Parameter", f"Median ({interval_label(summary)} interval)"]
        yield Table("The sampler", title, "In natural units.", headings, rows)


def monte_carlo_row(rows: pd.DataFrame, key: str, columns: Sequence[str]) -> list[str]:
    largest = rows.groupby(key).agg({"base": "first", "error": "max"})
    return ["Monte Carlo error, at most", *(error_text(*largest.loc[name]) for name in columns)]


def _projection(performance: pd.DataFrame) -> Table:
    rows = [
        [capitalised(row.meaning), row.text, error_text(row.base, row.error)]
        for row in performance.drop_duplicates("meaning").itertuples()
    ]
    headings = ["Statistic", "Value", "Monte Carlo error"]
    return Table("Projections", "Performance", "Over all replicates.", headings, rows)


def _comparisons(run: Run, performance: pd.DataFrame) -> Iterator[Table]:
    """A table for the headline statistics, and one for each period."""
    groups = {"Performance in every case": list(COMPARED)} | {
        f"Performance in {years}": [f"{base}_{period}" for base in BY_PERIOD]
        for period, years in shown_periods(run.summary).items()
    }
    tests = list(performance["test"].unique())
    by_test = performance.sort_values("test", key=lambda own: own.map(tests.index), kind="stable")
    for title, wanted in groups.items():
        shown = by_test[by_test["statistic"].isin(wanted)]
        firsts = shown.drop_duplicates("statistic").set_index("statistic")
        keys, rows = [key for key in wanted if key in firsts.index], []
        for (test, label, remark), own in shown.groupby(["test", "label", "remark"], sort=False):
            texts = dict(zip(own["statistic"], own["text"], strict=True))
            rows.append([robustness_name(test), label + remark, *(texts.get(k, "") for k in keys)])
        labels = [statistic(firsts["base"][key]).label for key in keys]
        meanings = (f"{a}: {b}." for a, b in zip(labels, firsts["meaning"][keys], strict=True))
        heading, *errors = monte_carlo_row(shown, "statistic", keys)
        headings, last = ["Test", "Procedure", *labels], [heading, "", *errors]
        yield Table("Projections", title, " ".join(meanings), headings, rows, last)
