"""The command that compares fitted models, and what it prints."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import sbt_jax
from sbt_jax.cli.app import app
from sbt_jax.cli.common import Json, Overwrite, TrustCode, conclude
from sbt_jax.cli.printing import print_if_unconverged, print_table
from sbt_jax.model_tables import model_tables


@app.command()
def compare_models(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN", help="Fits or their posteriors.")],
    out: Annotated[Path | None, typer.Option(metavar="RUN", help="Save it as a run.")] = None,
    overwrite: Overwrite = False,
    trust_code: TrustCode = False,
    as_json: Json = False,
) -> None:
    """Compare models of the same data by evidence, and posteriors by PSIS-LOO."""
    result = sbt_jax.compare_models(*runs, out=out, overwrite=overwrite, trust_code=trust_code)
    conclude(result, as_json, _show)


def _show(result: Mapping[str, Any]) -> None:
    for title, headings, rows in model_tables(result):
        print(f"\n{title}")
        print_table(headings, rows)
    print_if_unconverged(result)
