"""The commands that design procedures and value monitoring, and what they print."""

from typing import TYPE_CHECKING, Annotated

import typer

import sbt_jax
from sbt_jax.cli.app import app
from sbt_jax.cli.common import (
    Assignments,
    ConfigFiles,
    Json,
    Out,
    Overwrite,
    RunFolder,
    Scheduler,
    TrustCode,
    conclude,
    layers,
)
from sbt_jax.cli.management import Chunk, Replicates, Seed
from sbt_jax.cli.management_summaries import case_tables
from sbt_jax.cli.printing import print_ending, print_table
from sbt_jax.formatting import (
    capitalised,
    difference_text,
    error_text,
    how_met,
    number,
    statistic_text,
)
from sbt_jax.names import procedure_name, robustness_name

if TYPE_CHECKING:
    from sbt_jax.runs.run import Run

_PARAMETERS_SHOWN = 20
_PLAN_COLUMNS = {
    "cost": "Cost a year",
    "tro_cv": "CV of TRO",
    "relative_tro_cv": "CV of TRO/B0",
    "recruits_cv": "CV of recruits",
}


@app.command()
def design(
    run: RunFolder,
    out: Out,
    replicates: Replicates = None,
    seed: Seed = None,
    chunk: Chunk = None,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Find a procedure's best parameters by gradient, for an aim under constraints."""
    *files, last = layers(config, changes, replicates=replicates, seed=seed)
    done = sbt_jax.design(
        run, out, files, overrides=last, replicates=replicates, seed=seed, chunk=chunk,
        scheduler=scheduler, overwrite=overwrite, trust_code=trust_code,
    )  # fmt: skip
    conclude(done.summary, as_json, lambda _: _show_design(done))


@app.command()
def monitoring(
    run: RunFolder,
    out: Out,
    plans: Annotated[
        list[str],
        typer.Option("--plan", metavar="NAME", help="A study or a TOML file. Repeatable."),
    ],
    retune: Annotated[bool, typer.Option(help="Design the procedure anew for each plan.")] = True,
    replicates: Replicates = None,
    seed: Seed = None,
    chunk: Chunk = None,
    config: ConfigFiles = None,
    changes: Assignments = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Value monitoring plans, by catch at the same risk and by a later assessment's precision."""
    *files, last = layers(config, changes, replicates=replicates, seed=seed)
    done = sbt_jax.value_of_monitoring(
        run, out, plans, files, overrides=last, retune=retune, replicates=replicates, seed=seed,
        chunk=chunk, scheduler=scheduler, overwrite=overwrite, trust_code=trust_code,
    )  # fmt: skip
    conclude(done.summary, as_json, lambda _: _show_plans(done))


def _value(statistic: str, row: dict, key: str, error: str = "") -> str:
    error_value = row.get(error or f"{key}_error")
    return (
        f"{statistic_text(statistic, row[key], error_value)} {error_text(statistic, error_value)}"
    )


def _difference(row: dict, key: str) -> str:
    return difference_text(row["statistic"], row[key], row[f"{key}_error"])


def _meanings(run: "Run") -> dict[str, str]:
    """Each statistic in words, and by the key that the settings need."""
    meanings = run.table("comparison").groupby("statistic")["meaning"].first()
    return {key: f"{capitalised(words)} ({key})" for key, words in meanings.items()}


def _show_design(run: "Run") -> None:
    found, parameters = run.summary["design"], run.table("design_parameters")
    verdict = (
        f"The design {how_met(found)}"
        if found["met"]
        else "CONSTRAINTS MISSED by the nearest design,"
    )
    print(f"{verdict} on {run.summary['replicates']:,} replicates that the search never saw.")
    meanings = _meanings(run)
    rows = [
        (
            meanings[row["statistic"]],
            robustness_name(row["test"]),
            f"{row['kind'].replace('_', ' ')} {number(row.get('level', ''))}"
            + " MISSED" * (row.get("met") is False),
            statistic_text(row["statistic"], row["start"], row["error"]),
            _value(row["statistic"], row, "estimate", "error"),
            _difference(row, "difference"),
        )
        for row in [found["aim"], *found["constraints"]]
    ]
    headings = ["Statistic", "Test", "Goal", "Start", "Designed ± MC error", "Paired difference"]
    print_table(headings, rows)
    if len(parameters) <= _PARAMETERS_SHOWN:
        marked = parameters.assign(
            at_bound=parameters["at_bound"].map({True: "at a bound", False: ""})
        )
        print_table(
            ["Parameter", "Start", "Designed", "Lower", "Upper", ""], marked.itertuples(index=False)
        )
    if points := run.summary.get("frontier"):
        print_table(
            ["Frontier", *(meanings[points[0][f"{end}_statistic"]] for end in ("risk", "aim"))],
            [
                (
                    procedure_name(row["procedure"]) + " MISSED" * (row.get("met") is False),
                    _value(row["risk_statistic"], row, "risk"),
                    _value(row["aim_statistic"], row, "aim"),
                )
                for row in points
            ],
        )
    where = "To use the design, give --config" if run.converged else "The design is in"
    print(f"\n{where} {run.path / 'designed.toml'}")
    print_ending(run)


def _show_plans(run: "Run") -> None:
    plans = run.summary["plans"]
    if "statistic" in plans[0]:
        aim = _meanings(run)[plans[0]["statistic"]]
        print(f"{aim}, with a design for each plan, ± paired errors:")
        print_table(
            ["Plan", "Designed", "Difference", "At the same risk"],
            [
                (
                    row["plan"] + " MISSED" * (not row["met"]),
                    row["estimate"],
                    _difference(row, "difference"),
                    _difference(row, "at_same_risk"),
                )
                for row in plans
            ],
        )
    else:
        case_tables(run)
    if shown := {key: heading for key, heading in _PLAN_COLUMNS.items() if key in plans[0]}:
        if "tro_cv" in shown:
            print(f"\nPrecision is that of an assessment in {run.summary['assessment_year']}.")
        print_table(
            ["Plan", *shown.values()],
            [
                (
                    row["plan"],
                    *(f"{row[key]:.1%}" if key.endswith("cv") else row[key] for key in shown),
                )
                for row in plans
            ],
        )
    print_ending(run)
