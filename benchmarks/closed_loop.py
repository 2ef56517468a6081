"""The 2,000-replicate closed loop, beside TMB refitting the adult model one replicate at a time.

TMB is timed on the simulated data of a sample of replicates, and scaled up. Its time is for taping
and fitting alone: it is charged nothing for the stock, the sampling, or reading and writing files.
Ours is the whole process.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measuring import whole_process

import sbt_jax

REPLICATES = 2000
SAMPLED = 10


def measure(grid_run: Any, scratch: Path, tmb: Callable[[dict], Any]) -> dict[str, Any]:
    grid = grid_run.path if isinstance(grid_run, sbt_jax.Run) else grid_run
    cache, out = scratch / "closed-loop-cache", scratch / "closed-loop"
    cold, warm = (
        whole_process(cache, "project", grid, "--out", out, "--replicates", REPLICATES)
        for _ in range(2)
    )
    larger = whole_process(
        cache, "project", grid, "--out", scratch / "larger-loop", "--replicates", 10 * REPLICATES
    )

    run = sbt_jax.Run(out)
    ours = run.arrays("projection").isel(replicate=slice(SAMPLED))
    folders = [
        str(sbt_jax.replicate_data(run, i, scratch / f"replicate-{i}")) for i in range(SAMPLED)
    ]
    fits = tmb({"job": "adult", "data": folders, "years": ours["decision"].to_numpy().tolist()})

    def theirs(key: str) -> np.ndarray:
        return np.array([[fit[key] for fit in replicate] for replicate in fits])

    tmb_seconds = float(theirs("seconds").sum(axis=1).mean() * REPLICATES)
    figures: dict[str, Any] = {
        f"closed loop, {name} cache": {
            "ours_seconds": process.seconds,
            "tmb_seconds": tmb_seconds,
            "ratio": tmb_seconds / process.seconds,
            "gigabytes": process.gigabytes,
        }
        for name, process in [("cold", cold), ("warm", warm)]
    }
    figures["closed loop, ten times as many"] = {
        "seconds": larger.seconds,
        "times_as_long": larger.seconds / warm.seconds,
        "gigabytes": larger.gigabytes,
        "adult_fits": larger.summary["decisions"]["adult_fits"],
        "unconverged_adult_fits": larger.summary["decisions"]["unconverged_adult_fits"],
    }
    figures["closed loop, TMB's sample"] = {
        "replicates": SAMPLED,
        "seconds_per_fit": float(theirs("seconds").mean()),
    } | {
        f"largest_difference_in_{key}": float(np.abs(ours[f"decision_{key}"] - theirs(key)).max())
        for key in ("eta", "tro_slope")
    }
    return figures
