"""The values that the explorer shows. Its scripts only choose among them and draw them."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.formatting import (
    capitalised,
    difference_text,
    error_text,
    interval_label,
    is_share,
)
from sbt_jax.names import robustness_name, statistic
from sbt_jax.report import drawing
from sbt_jax.report.page.cases import with_case
from sbt_jax.runs.run import Run

_CASE = ["procedure", "test"]
_QUANTITIES = {
    "relative_tro": "Relative TRO",
    "tac": "TAC (t)",
    "catch": "Removals (t)",
    "recruits": "Recruits",
    "tro_over_tromsy": "TRO / TRO at MSY",
    "f_over_fmsy": "F / F at MSY",
}
_BOX = (0.1, 0.25, 0.5, 0.75, 0.9)
_YEARS_OF_HISTORY, _PATHS = 20, 3

Cases = dict[tuple, dict[str, Any]]


def explorer_data(named: dict[str, Run], performance: pd.DataFrame) -> dict[str, Any] | None:
    """Of the comparisons among the runs, or if there are none, of the projections."""
    names = list(performance["run"].unique())
    names = [name for name in names if "cases" in named[name].summary] or names
    if not names:
        return None
    performance = performance[performance["run"].isin(names)]
    cases = [
        case
        for name in names
        for case in _cases(named[name], performance[performance["run"] == name])
    ]
    return {
        "procedures": list(performance["label"].unique()),
        "tests": list(dict.fromkeys(case["test"] for case in cases)),
        "periods": _periods([named[name] for name in names]),
        "statistics": [
            {"key": row.statistic, "base": row.base, "period": row.period}
            | {"meaning": capitalised(row.meaning), "share": is_share(row.base)}
            | statistic(row.base)._asdict()
            for row in performance.drop_duplicates("statistic").itertuples()
        ],
        "quantities": [
            {"key": key, "label": label}
            for key, label in _QUANTITIES.items()
            if any(key in case["series"] for case in cases)
        ],
        "colours": drawing.COLOURS,
        "cases": cases,
    }


def _periods(runs: list[Run]) -> list[dict[str, Any]]:
    spans = defaultdict(list)
    for run in runs:
        for name, span in run.summary.get("periods", {}).items():
            spans[name].append(tuple(span))
    listed = [{"key": "", "label": "Headline statistics", "years": None}]
    for name, own in spans.items():
        years: Any = min(first for first, _ in own), max(last for _, last in own)
        label = "{}–{} ({})".format(*years, name + ", differing by run" * (len(set(own)) > 1))
        listed.append({"key": name, "label": label, "years": years})
    return listed


def _short(values: Any) -> list[float | None]:
    """Five digits are more than any chart shows, and keep the page small."""
    return [float(f"{value:.5g}") if np.isfinite(value) else None for value in values]


def _cases(run: Run, performance: pd.DataFrame) -> list[dict[str, Any]]:
    cases: Cases = {}
    for key, rows in performance.groupby(_CASE, sort=False):
        first, columns = rows.iloc[0], ["estimate", "lower", "upper"]
        cases[key] = {
            "procedure": first["label"],
            "test": robustness_name(first["test"]) or "As projected",
            "remark": first["remark"],
            "converged": run.converged,
            "level": interval_label(run.summary),
            "statistics": {
                row["statistic"]: dict(zip(columns, _short(row[c] for c in columns), strict=True))
                | {"text": row["text"], "error": error_text(row["base"], row["error"])}
                for row in rows.to_dict("records")
            },
            "series": {},
            "kobe": None,
        }
    _add_series(run, cases)
    if run.has("replicate_statistics.csv"):
        _add_boxes(with_case(run, run.table("replicate_statistics")), cases)
    if run.has("replicate_series.csv"):
        _add_kobe(with_case(run, run.table("replicate_series")), cases)
    if run.has("differences.csv"):
        bases = dict(zip(performance["statistic"], performance["base"], strict=True))
        _add_differences(run.table("differences"), bases, cases)
    return list(cases.values())


def _add_series(run: Run, cases: Cases) -> None:
    fans, paths = (with_case(run, run.table(name)) for name in ("fans", "paths"))
    earliest = paths["year"].min() - _YEARS_OF_HISTORY
    fans = fans[fans["quantity"].isin(_QUANTITIES) & (fans["year"] >= earliest)]
    for (*case, quantity), rows in fans.groupby([*_CASE, "quantity"]):
        cases[tuple(case)]["series"][quantity] = {"year": rows["year"].tolist(), "paths": []} | {
            column: _short(rows[column]) for column in ("estimate", "lower", "upper")
        }
    paths = paths[paths["quantity"].isin(_QUANTITIES) & (paths["replicate"] < _PATHS)]
    for (*case, quantity, _), rows in paths.groupby([*_CASE, "quantity", "replicate"]):
        path = list(zip(rows["year"].tolist(), _short(rows["value"]), strict=True))
        cases[tuple(case)]["series"][quantity]["paths"].append(path)


def _add_boxes(replicates: pd.DataFrame, cases: Cases) -> None:
    for (*case, key), values in replicates.groupby([*_CASE, "statistic"])["value"]:
        own = cases[tuple(case)]["statistics"].get(key)
        if own is not None and own["lower"] is not None:  # a chance has no spread
            own["box"] = _short(np.quantile(values, _BOX))


def _add_kobe(series: pd.DataFrame, cases: Cases) -> None:
    """The share of the replicates in each quadrant, by year."""
    series = series[series["statistic"].isin(["tro_over_tromsy", "f_over_fmsy"])]
    for case, rows in series.groupby(_CASE):
        wide = rows.pivot(index=["year", "replicate"], columns="statistic", values="value")
        large, gentle = wide["tro_over_tromsy"] > 1, wide["f_over_fmsy"] < 1
        quadrants = {
            "green": large & gentle,
            "yellow": ~large & gentle,
            "orange": large & ~gentle,
            "red": ~large & ~gentle,
        }
        shares = pd.DataFrame(quadrants).groupby("year").mean()
        cases[case]["kobe"] = {"year": shares.index.tolist()} | {
            name: _short(shares[name]) for name in quadrants
        }


def _add_differences(table: pd.DataFrame, bases: dict[str, str], cases: Cases) -> None:
    """From the first procedure under the same test, with the paired error."""
    for row in table[table["test"] == table["against_test"]].itertuples():
        own = cases[row.procedure, row.test]
        if row.statistic in own["statistics"]:
            text = difference_text(bases[row.statistic], row.difference, row.error)
            own["statistics"][row.statistic]["difference"] = text
