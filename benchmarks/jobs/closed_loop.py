"""The closed loop, beside TMB refitting the adult model one replicate at a time.

TMB is timed on the simulated data of a sample of replicates, and scaled up. Its time is for taping
and fitting alone: it is charged nothing for the stock, the sampling, or reading and writing files.
Ours is the whole process.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from bench import Bench, Process
from peer import Peer
from table import Row, Timing, Yardstick

from jobs.conditioning import cold_and_warm

_SAMPLED = 10


def projection(bench: Bench, replicates: int) -> tuple[Any, ...]:
    return "project", bench.run_of("grid"), "--replicates", replicates


def _tmb_sample(bench: Bench, tmb: Peer, projected: Process) -> dict[str, float]:
    folders = [bench.new_folder() for _ in range(_SAMPLED)]
    ours = bench.probe("setting_up.replicates", projected.out, folders).result
    fits = tmb("adult", data=folders, years=ours["years"])

    def theirs(key: str) -> np.ndarray:
        return np.array([[fit[key] for fit in replicate] for replicate in fits])

    return {
        "seconds_per_replicate": float(theirs("seconds").sum(axis=1).mean()),
        "seconds_per_fit": float(theirs("seconds").mean()),
    } | {
        f"largest_difference_in_{key}": float(np.abs(theirs(key) - ours[key]).max())
        for key in ("eta", "tro_slope")
    }


def closed_loop(bench: Bench) -> Iterator[Row]:
    count, sample, beside = bench.stock.replicates, None, None
    cold, warm = bench.cold(*projection(bench, count)), bench.warm(*projection(bench, count))
    if bench.tmb is not None:
        sample = bench.attempt("TMB's adult fits", partial(_tmb_sample, bench, bench.tmb, cold))
    if sample is not None:
        timing = Timing(count * sample["seconds_per_replicate"])
        beside = Yardstick(f"TMB, scaled from {_SAMPLED} replicates", timing, is_rival=True)
    job = f"Closed loop, {count:,} replicates"
    yield from cold_and_warm(job, cold, warm, beside, 120, {"tmb": sample})


def more_replicates(bench: Bench) -> Iterator[Row]:
    count = bench.stock.replicates
    few, many = (bench.warm(*projection(bench, own)) for own in (count, 10 * count))
    beside = Yardstick.smaller(f"{count:,} replicates", few.timing)
    job = f"Growth: {10 * count:,} replicates, warm cache"
    yield Row(job, many.timing, beside, many.result["decisions"])
