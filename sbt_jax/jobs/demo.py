"""The whole job on the simulated stock."""

import json
import shutil
from pathlib import Path
from typing import Any

from sbt_jax.data.folder import Folder
from sbt_jax.errors import InputError, log
from sbt_jax.jobs.compare import compare
from sbt_jax.jobs.example import example
from sbt_jax.jobs.fit import fit
from sbt_jax.jobs.grid import grid
from sbt_jax.jobs.project import project
from sbt_jax.report.page import write_report

_GRID = {"grid.axes": {"h": [0.63, 0.72, 0.8], "m10": [0.065, 0.085, 0.105]}}
_PROCEDURES = {
    "cape-town": {},
    "constant": {"procedure": {"name": "constant", "parameters": {"tac": 28_000.0}}},
}
_TESTS = ["reference", "reclow", "rechigh"]
_REPLICATES = 500
_MARK = "demo.txt"


def demo(out: Folder = "sbt-jax-demo", *, overwrite: bool = False) -> dict[str, Any]:
    """Simulates a rebuilding stock, fits it and a small grid, projects it under Cape Town, compares
    that with a constant TAC, and writes the report.
    """
    folder = Path(out)
    if folder.is_file() or (any(folder.glob("*")) and not (folder / _MARK).is_file()):
        raise InputError(f"{out}: exists and is not a demo's folder. Choose another --out.")
    if (folder / _MARK).is_file() and not overwrite:
        raise InputError(f"{out}: already holds a demo. Choose another --out, or add --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).write_text("Made by `sbt-jax demo`. Everything here is simulated.\n")
    shutil.rmtree(folder / "data", ignore_errors=True)

    log.info("1/6 Simulating a depleted stock that is rebuilding, like southern bluefin tuna.")
    data = example(folder / "data", rebuilding=True)
    log.info("2/6 Fitting the model. The first run has to compile it.")
    fitted = fit(data, folder / "fit", overwrite=overwrite)
    log.info("3/6 Fitting a small grid.")
    cells = grid(data, folder / "grid", _GRID, overwrite=overwrite)
    log.info("4/6 Projecting under the Cape Town Procedure.")
    future = project(cells, folder / "projection", replicates=_REPLICATES, overwrite=overwrite)
    log.info("5/6 Comparing that with a constant TAC, if recruitment is as usual, low or high.")
    compared = compare(
        cells, folder / "comparison", _PROCEDURES, _TESTS, replicates=_REPLICATES,
        overwrite=overwrite,
    )  # fmt: skip
    log.info("6/6 Writing the report.")
    year, estimate = list(fitted.summary["relative_tro"].items())[-1]
    truth = json.loads((data / "truth.json").read_bytes())["relative_tro"][year]
    note = f"The true relative TRO of this made-up stock in {year} is {truth:.2f}."
    page = write_report(cells, compared, note=note, out=folder / "report.html")
    return {
        "converged": all(run.converged for run in (fitted, cells, future, compared)),
        "year": int(year),
        "relative_tro": estimate,
        "true_relative_tro": truth,
        "tuning_year": future.summary["tuning_year"],
        "performance": future.summary["performance"],
        "cases": [
            {key: case[key] for key in ("procedure", "test", "performance")}
            for case in compared.summary["cases"]
        ],
        "report": str(page.resolve()),
    }
