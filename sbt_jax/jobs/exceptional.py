"""`exceptional`: are new data within the range that a closed loop projected?"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.data.folder import Folder, read_tables
from sbt_jax.errors import InputError, warn
from sbt_jax.outputs import Outputs
from sbt_jax.projection.results.exceptional import (
    CHECKED_SOURCES,
    FEWEST_REPLICATES,
    place_new_data,
)
from sbt_jax.runs.projected import monitored_run
from sbt_jax.runs.run import Run
from sbt_jax.runs.writer import new_run


def exceptional_circumstances(
    run: Run | Folder, data: Folder, out: Folder | None = None, *, overwrite: bool = False
) -> dict[str, Any]:
    """Where each observation that `data` adds to the run's inputs falls in its projected range.

    Gene-tag matches and kin pairs are projected at the sample sizes that were really achieved.
    """
    run, old = monitored_run(run)
    tables = read_tables(Path(data), run.settings, required=())
    rng = np.random.default_rng(run.summary["seed"])
    rows, warnings = place_new_data(
        old, tables, run.arrays("monitoring"), run.arrays("close_kin"), rng
    )
    if not rows:
        raise InputError([f"{data}: no new observation can be set against {run.path}.", *warnings])
    fewest = min(run.summary["replicates"], run.settings.projection.detailed_replicates)
    if fewest < FEWEST_REPLICATES:
        warnings.append(f"With {fewest} replicates the 95% ranges are rough.")
    if not run.converged:
        warnings.append(f"{run.path} has not converged, so its ranges may mislead.")
    flagged = [
        f"{row['source']} {row['year']}: {row['observed']:.4g} is outside the projected 95% range, "
        f"{row['lower_95']:.4g} to {row['upper_95']:.4g}."
        for row in rows
        if row["outside"]
    ]
    used = [source for source in CHECKED_SOURCES if any(row["source"] == source for row in rows)]
    summary = {
        "converged": run.converged,
        "observations": rows,
        "outside": len(flagged),
        "expected_outside": 0.05 * len(rows),
        "interval_level": run.settings.interval_level,
        "relative_tro": run.summary["relative_tro"],
        "sources": {
            "used": used,
            "absent": [s for s in CHECKED_SOURCES if s not in used],
            "excluded": [],
        },
        "warnings": flagged + warnings,
    }
    warn(summary["warnings"])
    if out is None:
        return summary
    with new_run(
        out, "exceptional", tables, run.settings, overwrite=overwrite, parent=run
    ) as writer:
        return writer.finish(Outputs(summary, {"exceptional": pd.DataFrame(rows)})).summary
