"""The tables that a report opens with: the stock's status, and what the procedures achieve."""

from collections.abc import Iterator

import pandas as pd

from sbt_jax.formatting import (
    GRID_CAVEAT,
    capitalised,
    difference_text,
    interval_label,
    is_share,
    number,
    statistic_text,
    status_figures,
)
from sbt_jax.names import robustness_name
from sbt_jax.report.catalogue import SUMMARY
from sbt_jax.report.page.tables import Table, monte_carlo_row
from sbt_jax.runs.run import Run

_STATISTICS = ("relative_tro", "p_above_30", "p_above_20", "p_below_limit_all", "mean_tac", "aav")
# The relative TRO of any other kind is that of a projection.
_WITH_STATUS = ("fit", "grid", "sample", "diagnose", "compare-models")
_MOST_COLUMNS = 3  # of procedures


def tables_of(named: dict[str, Run], performance: pd.DataFrame) -> list[Table]:
    return [
        *_advice(named),
        *_status(named),
        *_goals(named, performance),
        *_performance(performance),
    ]


def _advice(named: dict[str, Run]) -> Iterator[Table]:
    rows = [
        [
            name,
            "{}–{}".format(*run.summary["tac_years"]),
            f"{run.summary['current_tac']:,.0f}",
            f"{run.summary['tac']:,.0f}" if run.converged else "no advice",
        ]
        for name, run in named.items()
        if run.kind == "tac"
    ]
    if rows:
        headings = ["Run", "Years", "Current TAC (t)", "Advised TAC (t)"]
        yield Table(SUMMARY, "TAC advice", "", headings, rows)


def _status(named: dict[str, Run]) -> Iterator[Table]:
    columns = {
        f"{name} ({interval_label(run.summary)} interval)": status_figures(run.summary)
        for name, run in named.items()
        if run.kind in _WITH_STATUS and run.summary["relative_tro"]
    }
    if columns:
        labels = dict.fromkeys(label for own in columns.values() for label in own)
        rows = [[label, *(own.get(label, "") for own in columns.values())] for label in labels]
        caption = "TRO is total reproductive output, and MSY is maximum sustainable yield."
        if any(run.kind == "grid" for run in named.values()):
            caption += f" {GRID_CAVEAT}"
        if any(run.kind == "compare-models" for run in named.values()):
            caption += " A comparison of models shows its first model."
        yield Table(SUMMARY, "Stock status", caption, ["Quantity", *columns], rows)


def _goals(named: dict[str, Run], performance: pd.DataFrame) -> Iterator[Table]:
    for name, run in named.items():
        if run.kind != "design":
            continue
        known = performance[performance["run"] == name].groupby("statistic").first()
        rows = []
        for goal in [run.summary["design"]["aim"], *run.summary["design"]["constraints"]]:
            base, meaning = known.loc[goal["statistic"], ["base", "meaning"]]
            asked = goal["kind"].replace("_", " ")
            if (level := goal.get("level")) is not None:
                asked += f" {100 * level:.4g}%" if is_share(base) else f" {number(float(level))}"
            rows.append([
                capitalised(meaning),
                robustness_name(goal["test"]),
                asked + ": MISSED" * (goal.get("met") is False),
                *(statistic_text(base, goal[key], goal["error"]) for key in ("start", "estimate")),
                difference_text(base, goal["difference"], goal["difference_error"]),
            ])  # fmt: skip
        headings = ["Statistic", "Test", "Goal", "Start", "Designed", "Change"]
        caption = "Each change has its paired Monte Carlo error."
        yield Table(
            SUMMARY, "The design's goals" + f" ({name})" * (len(named) > 1), caption, headings, rows
        )


def _performance(performance: pd.DataFrame) -> Iterator[Table]:
    shown = performance[performance["statistic"].isin(_STATISTICS) & performance["is_first_test"]]
    if shown.empty:
        return
    # Cases that cover other years have other meanings, and so columns of their own.
    in_order = shown.sort_values("statistic", key=lambda own: own.map(_STATISTICS.index))
    meanings, rows = list(in_order["meaning"].unique()), []
    for (label, remark), own in shown.groupby(["label", "remark"], sort=False):
        texts = dict(zip(own["meaning"], own["text"], strict=True))
        rows.append([label + remark, *(texts.get(meaning, "") for meaning in meanings)])
    tests = ", ".join(robustness_name(test) for test in shown["test"].unique() if test)
    title = "Performance" + f": {tests}" * bool(tests)
    headings, errors = list(map(capitalised, meanings)), monte_carlo_row(shown, "meaning", meanings)
    if len(rows) > _MOST_COLUMNS:
        yield Table(SUMMARY, title, "", ["Procedure", *headings], rows, errors)
    else:
        columns = [["Statistic", *headings], *rows, errors]
        first, *others = map(list, zip(*columns, strict=True))
        yield Table(SUMMARY, title, "", first, others)
