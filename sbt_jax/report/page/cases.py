"""The performance of projections and comparisons, old and new, as one table."""

import pandas as pd

from sbt_jax.formatting import case_remark, statistic_text
from sbt_jax.names import procedure_name
from sbt_jax.runs.run import Run

_COLUMNS = [
    "run", "procedure", "label", "test", "is_first_test", "remark", "statistic", "base", "period",
    "estimate", "error", "lower", "upper", "meaning", "text",
]  # fmt: skip


def with_case(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    """A projection's table in the form of a comparison's. Its test has no name."""
    if "cases" in run.summary:
        return table
    return table.assign(procedure=run.summary["procedure"]["name"], test="")


def performance_of(named: dict[str, Run]) -> pd.DataFrame:
    """A row for each statistic of each case. `base` is a statistic's name without its period.

    `label` tells procedures apart across runs, and `text` is rounded alike down a statistic.
    """
    files = ("performance.csv", "comparison.csv")
    found = {name: file for name, run in named.items() for file in files if run.has(file)}
    parts = []
    for name, file in found.items():
        run = named[name]
        table = with_case(run, run.table(file))
        first_year = named[next(iter(found))].summary["tuning_year"]
        alone = run.summary | {"procedure": table["procedure"].iloc[0], "test": ""}
        remarks = {
            (case["procedure"], case["test"]): case_remark(
                case, run.summary | {"tuning_year": first_year}
            )
            for case in run.summary.get("cases", [alone])
        }
        labels = table["procedure"].map(procedure_name)
        if labels.nunique() < table["procedure"].nunique():
            labels = table["procedure"]
        cases = zip(table["procedure"], table["test"], strict=True)
        parts.append(table.assign(
            run=name,
            label=f"{name}: " * (len(found) > 1) + labels,
            is_first_test=table["test"] == table["test"].iloc[0],
            remark=[remarks.get(case, "") for case in cases],
            period=table["period"].fillna("") if "period" in table else "",
        ))  # fmt: skip
    if not parts:
        return pd.DataFrame(columns=_COLUMNS)
    table = pd.concat(parts, ignore_index=True)
    table["base"] = [row.statistic.removesuffix(f"_{row.period}") for row in table.itertuples()]
    is_set = (table["error"] < 1e-9) & (table["estimate"].round(6) % 1 == 0)  # as a constant TAC is
    usual_error = table.groupby("statistic")["error"].transform("max").mask(is_set)
    table["text"] = list(map(statistic_text, table["base"], table["estimate"], usual_error))
    return table[_COLUMNS]
