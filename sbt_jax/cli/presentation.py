"""The commands that present runs: the report, and the demo."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import sbt_jax
from sbt_jax.cli.app import app
from sbt_jax.cli.common import Json, Overwrite, conclude
from sbt_jax.cli.printing import print_table
from sbt_jax.formatting import chance, with_interval
from sbt_jax.names import procedure_name, robustness_name


@app.command()
def report(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN", help="Several are compared.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write it here instead.")] = None,
    as_json: Json = False,
) -> None:
    """Write report.html in the first run's folder."""
    path = sbt_jax.write_report(*runs, out=out)
    conclude({"report": str(path)}, as_json, lambda _: print(f"The report is {path}"))


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")] = Path(
        "sbt-jax-demo"
    ),
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Do the whole job on a simulated stock: fit, grid, procedures compared, and the report."""
    conclude(sbt_jax.demo(out, overwrite=overwrite), as_json, _show_demo)


def _show_demo(result: Mapping[str, Any]) -> None:
    print("All of this is for a SIMULATED stock." + " NOT CONVERGED." * (not result["converged"]))
    print(
        f"The single fit puts relative TRO in {result['year']} at "
        f"{with_interval(result['relative_tro'])}; the truth is {result['true_relative_tro']:.2f}."
    )
    tests = [case["test"] for case in result["cases"]]
    rows = [
        (
            robustness_name(case["test"]),
            procedure_name(case["procedure"]),
            chance(case["performance"]["p_above_30"]),
            chance(case["performance"]["p_below_limit_all"]),
            f"{round(case['performance']['mean_tac'], -2):,.0f}",
        )
        for case in sorted(result["cases"], key=lambda case: tests.index(case["test"]))
    ]
    chances = [f"Over 0.3 in {result['tuning_year']}", "Ever under 0.2"]
    print_table(["Test", "Procedure", *chances, "Mean TAC (t)"], rows)
    print(f"\nThe report is {result['report']}")
