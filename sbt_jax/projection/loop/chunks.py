"""Running an experiment's replicates in chunks, which bound memory and survive an interruption."""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np

from sbt_jax.compute.programs import Program
from sbt_jax.compute.workers import Workers, usable_devices
from sbt_jax.errors import InputError
from sbt_jax.progress import progress
from sbt_jax.projection.future.start import Start
from sbt_jax.projection.loop.closed_loop import Loop, Results, run_chunk
from sbt_jax.projection.loop.experiment import Experiment, detailed_replicates

DETAILS = ("adults", "pop_pairs", "hsp_pairs", "hsp_chance", "output", "cohort_tro")
_SELECTIVITY_REPLICATES = 200
_CACHED_REPLICATES = {True: 25, False: 250}  # what a CPU's cache holds, with monitoring and without
_LARGEST_CHUNK = 20_000
_ARRAYS_IN_USE = 40  # of the largest kind; XLA's CPU programs were measured to need fewer

loop_program = Program(run_chunk)


class Kept(Protocol):
    """Somewhere that finished chunks outlast an interruption."""

    def find(self, name: str) -> Results | None: ...

    def keep(self, name: str, results: Results) -> None: ...


@dataclass(frozen=True)
class _Job:
    loop: Loop
    starts: Start
    member_of_replicate: np.ndarray
    detailed: int
    size: int


def replicate_bytes(loop: Loop) -> int:
    """An estimate of the device memory that one replicate needs."""
    years, ages = len(loop.scenario.tacs), len(loop.scenario.stepped)
    if loop.plan is None:
        return 8 * _ARRAYS_IN_USE * (years + ages)
    cohorts = len(loop.plan.juveniles)
    return 8 * _ARRAYS_IN_USE * cohorts * max(cohorts, ages) + 4 * loop.plan.most_adults * ages


def default_chunk(loop: Loop, replicates: int, devices: list) -> int:
    """What half of a GPU's free memory holds, with work left for every device."""
    memory = devices[0].memory_stats() or {}
    if devices[0].platform == "cpu" or "bytes_limit" not in memory:
        return _CACHED_REPLICATES[loop.plan is not None]
    fitting = (memory["bytes_limit"] - memory.get("bytes_in_use", 0)) // 2 // replicate_bytes(loop)
    return max(min(fitting, -(-replicates // len(devices)), _LARGEST_CHUNK), 1)


def check_chunk(chunk: int | None) -> None:
    if chunk is not None and not 1 <= chunk <= _LARGEST_CHUNK:
        raise InputError(f"--chunk must be from 1 to {_LARGEST_CHUNK:,}, not {chunk:,}.")


def _run(job: _Job, first: int) -> Results:
    total = len(job.member_of_replicate)
    # A short last chunk repeats its last replicate, so that one compilation serves all.
    replicates = np.minimum(first + np.arange(job.size), total - 1)
    starts = jax.tree.map(lambda each: each[job.member_of_replicate[replicates]], job.starts)
    details = dict.fromkeys(DETAILS, job.detailed)
    details["selectivity"] = min(job.detailed, _SELECTIVITY_REPLICATES)
    return {
        name: values[: max(details[name] - first, 0)].astype(np.float32)
        if name in details
        else values[: total - first].copy()
        for name, values in loop_program(job.loop, starts, replicates).items()
    }


def simulate(
    experiment: Experiment,
    workers: Workers,
    chunk: int | None,
    kept: Kept | None = None,
    *,
    details: bool = True,
) -> Results:
    """Every replicate's results. Finished chunks are put in `kept`, and found there again."""
    loop, total = experiment.loop, len(experiment.member_of_replicate)
    size = min(chunk, total) if chunk else default_chunk(loop, total, usable_devices())
    detailed = detailed_replicates(experiment.settings) * details
    job = _Job(loop, experiment.starts, experiment.member_of_replicate, detailed, size)
    names = {first: f"{first}-{first + size}" for first in range(0, total, size)}
    found = {} if kept is None else {first: kept.find(name) for first, name in names.items()}
    done = {first: results for first, results in found.items() if results}

    waiting = [first for first in names if first not in done]
    with progress("Replicates", total, len(done) * size) as bar:
        for first, results in workers.map(_run, job, waiting):
            done[first] = results
            if kept is not None:
                kept.keep(names[first], results)
            bar.advance(size)
    return {
        name: np.concatenate([done[first].pop(name) for first in names]) for name in list(done[0])
    }
