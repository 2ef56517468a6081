"""Running an experiment's replicates in chunks, which bound memory and survive an interruption."""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np

from sbt_jax.compute.programs import Program
from sbt_jax.compute.workers import Workers, cores, usable_devices
from sbt_jax.errors import InputError, log
from sbt_jax.progress import progress
from sbt_jax.projection.future.start import Start
from sbt_jax.projection.loop.closed_loop import Loop, Results, run_chunk
from sbt_jax.projection.loop.experiment import Experiment, detailed_replicates
from sbt_jax.projection.loop.stepped import run_stepped
from sbt_jax.projection.procedures.outside.failure import FIRST_FAILURE, Failure

DETAILS = ("adults", "pop_pairs", "hsp_pairs", "hsp_chance", "output", "cohort_tro")
_SELECTIVITY_REPLICATES = 200
_CACHED_REPLICATES = {True: 25, False: 250}  # what a CPU's cache holds, with monitoring and without
_CACHED_SHARE_WITH_SLOPES = 0.4
_MEMORY_OF_SLOPES = 8  # times that of a plain replicate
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
    compiled_size: int  # no less; a short chunk repeats its last replicate, to keep this shape
    processes: str  # the job under which a procedure outside JAX runs


def replicate_bytes(loop: Loop) -> int:
    """An estimate of the device memory that one replicate needs."""
    years, ages = len(loop.scenario.tacs), len(loop.scenario.stepped)
    if loop.plan is None:
        return 8 * _ARRAYS_IN_USE * (years + ages)
    cohorts = len(loop.plan.juveniles)
    return 8 * _ARRAYS_IN_USE * cohorts * max(cohorts, ages) + 4 * loop.plan.most_adults * ages


def default_chunk(loop: Loop, replicates: int, devices: list, *, with_slopes: bool = False) -> int:
    """What half of a GPU's free memory holds, with work left for every device."""
    memory = devices[0].memory_stats() or {}
    if devices[0].platform == "cpu" or loop.procedure.on_host or "bytes_limit" not in memory:
        cached = _CACHED_REPLICATES[loop.plan is not None]
        return round(_CACHED_SHARE_WITH_SLOPES * cached) if with_slopes else cached
    heavier = _MEMORY_OF_SLOPES if with_slopes else 1
    fitting = (memory["bytes_limit"] - memory.get("bytes_in_use", 0)) // (
        2 * heavier * replicate_bytes(loop)
    )
    return max(min(fitting, -(-replicates // len(devices)), _LARGEST_CHUNK), 1)


def check_chunk(chunk: int | None) -> None:
    if chunk is not None and not 1 <= chunk <= _LARGEST_CHUNK:
        raise InputError(f"--chunk must be from 1 to {_LARGEST_CHUNK:,}, not {chunk:,}.")


def _run(job: _Job, first: int) -> Results:
    count = min(job.size, len(job.member_of_replicate) - first)
    replicates = first + np.minimum(np.arange(job.compiled_size), count - 1)
    starts = jax.tree.map(lambda each: each[job.member_of_replicate[replicates]], job.starts)
    details = dict.fromkeys(DETAILS, job.detailed)
    details["selectivity"] = min(job.detailed, _SELECTIVITY_REPLICATES)
    if job.loop.procedure.on_host:
        results = run_stepped(job.loop, starts, replicates, count, job.processes)
    else:
        results = loop_program(job.loop, starts, replicates)
    return {
        name: values[: np.clip(details[name] - first, 0, count)].astype(np.float32)
        if name in details
        else values[: None if name == FIRST_FAILURE else count].copy()
        for name, values in results.items()
    }


def _joined(chunks: list[Results]) -> Results:
    """Outside JAX, a chunk may have a failure, and may lack a term that others have."""
    failures = [own.pop(FIRST_FAILURE) for own in chunks if FIRST_FAILURE in own]
    names = sorted({name for own in chunks for name in own})
    for own in chunks:
        own |= {n: np.full_like(own["decision_tac"], np.nan) for n in names if n not in own}
    joined = {name: np.concatenate([own.pop(name) for own in chunks]) for name in names}
    return joined | ({FIRST_FAILURE: failures[0]} if failures else {})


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
    compiled_size, processes = size, ""
    if loop.procedure.on_host:  # it may be slow, so even a few replicates are shared out
        size, processes = (
            size if chunk else min(size, -(-total // cores())),
            workers.with_processes(),
        )
    members = experiment.member_of_replicate
    job = _Job(loop, experiment.starts, members, detailed, size, compiled_size, processes)
    names = {first: f"{first}-{first + size}" for first in range(0, total, size)}
    found = {} if kept is None else {first: kept.find(name) for first, name in names.items()}
    done = {first: results for first, results in found.items() if results}

    waiting = [first for first in names if first not in done]
    with progress("Replicates", total, len(done) * size) as bar:
        for first, results in workers.map(_run, job, waiting):
            has_failed = FIRST_FAILURE in results
            if (
                has_failed
                and waiting[cores() :]
                and not any(FIRST_FAILURE in c for c in done.values())
            ):
                cause = Failure.unpacked(results[FIRST_FAILURE]).cause
                log.info(f"A decision has failed, and the run goes on: {cause}.")
            done[first] = results
            if kept is not None:
                kept.keep(names[first], results)
            bar.advance(size)
    return _joined([done[first] for first in names])
