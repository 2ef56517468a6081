"""`replicate-data`: one replicate's real and simulated data, as a folder of inputs."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from sbt_jax.data.folder import Folder, write_tables
from sbt_jax.data.label import PARTLY_SIMULATED, write_label
from sbt_jax.errors import InputError, log
from sbt_jax.projection.results.replicate_data import replicate_tables
from sbt_jax.runs.projected import monitored_run
from sbt_jax.runs.run import Run
from sbt_jax.settings.management import CAPE_TOWN, CONSTANT

_EXPLANATION = """\
These are the inputs of {run}, continued by its replicate {replicate}.
To repeat that run's advice under the Cape Town Procedure, give `sbt-jax tac` the settings.toml
here with --config.
"""


def replicate_data(run: Run | Folder, replicate: int, out: Folder) -> Path:
    """Writes the data of one replicate, counted from 0, for `tac` or another program to read."""
    (run, frame), folder = monitored_run(run), Path(out)
    if folder.is_file() or any(folder.glob("*")):
        raise InputError(f"{out}: exists and is not an empty folder. Choose another --out.")
    kin = run.arrays("close_kin")
    if not 0 <= replicate < kin.sizes["replicate"]:
        raise InputError(
            f"{run.path}: close-kin data are kept for replicates 0-{kin.sizes['replicate'] - 1}, "
            f"not {replicate}. The setting projection.detailed_replicates keeps more."
        )
    kin, samples = kin.sel(replicate=replicate), run.arrays("monitoring").sel(replicate=replicate)
    rng = np.random.default_rng([run.summary["seed"], replicate])
    write_tables(replicate_tables(frame, kin, samples, rng), folder)
    settings = tomli_w.dumps(_settings_for_advice(run))
    (folder / "settings.toml").write_text(settings, encoding="utf-8")
    if run.settings.procedure.name not in (CAPE_TOWN, CONSTANT):
        log.warning(
            f"{run.path} was projected under {run.summary['procedure']['name']}, but with these "
            "settings `tac` gives the Cape Town Procedure's advice, unless you name another."
        )
    explanation = _EXPLANATION.format(run=run.path.name, replicate=replicate)
    write_label(folder, frame.tables.label or PARTLY_SIMULATED, explanation)
    return folder


def _settings_for_advice(run: Run) -> dict[str, Any]:
    """They name no code: to give a file with --config is to trust all the code that it names."""
    table = run.settings.as_table()
    del table["procedure"]
    if table.pop("extension", None):
        sources = run.settings.sources  # without the extension's terms
        table["exclude"] = [name for name in table["exclude"] if name in sources]
        table["weights"] = {name: w for name, w in table["weights"].items() if name in sources}
    if run.kind == "tune" and run.settings.procedure.name == CAPE_TOWN:
        table["cape_town"] |= run.summary["tuning"]["parameters"]  # its settings are the start
    return table
