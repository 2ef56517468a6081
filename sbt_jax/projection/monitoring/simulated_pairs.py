"""The comparisons behind a replicate's simulated pairs, and their adults' ages."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.projection.future.randomness import Process, host_uniforms
from sbt_jax.projection.monitoring.sampling_plan import SamplingPlan

_DRAWN_PAIRS = 64  # of one cohort and capture year; any more are shared out in proportion


def age_at_birth(plan: SamplingPlan) -> Int[ndarray, "capture cohort age"]:
    """An adult's age when each cohort was born; 0 unless that was after its own birth and before
    its capture.
    """
    index, ages = np.asarray(plan.effort.index), np.arange(len(plan.counts_as_parent))
    elapsed = (index[:, None] - index[None, :])[:, :, None]
    return np.maximum(ages - elapsed, 0) * (elapsed > 0)


def pop_partners(plan: SamplingPlan) -> Float[ndarray, "capture cohort age"]:
    """The juveniles that one adult is compared with in the simulation, and not in the files."""
    effort = plan.effort
    juveniles = np.where(
        np.asarray(effort.is_future)[:, None], plan.juveniles, effort.new_juveniles
    )
    return juveniles[:, :, None] * np.asarray(plan.counts_as_parent)[age_at_birth(plan)]


def hsp_comparisons(plan: SamplingPlan) -> Float[ndarray, "later earlier"]:
    return np.tril(np.outer(plan.effort.new_juveniles, plan.juveniles), -1)


def pairs_by_age(
    plan: SamplingPlan,
    seed: int,
    replicates: Int[ndarray, "replicate"],
    record: Mapping[str, ndarray],
    pairs: Float[ndarray, "replicate capture cohort"],
) -> tuple[tuple[Int[ndarray, "cell"], ...], Int[ndarray, "cell age"]]:
    """The cells of `pairs` that have any, and their pairs by the parent's age at capture.

    The loop draws the pairs of a year's adults together. Each then gets an age by its chance,
    from random numbers that depend on its cell alone. `record` has `adults` and `output`.
    """
    cell = replicate, capture, cohort = np.nonzero(pairs)
    found, ages = pairs[cell].astype(int), np.arange(len(plan.counts_as_parent))
    age_then = np.maximum(ages - (capture - cohort)[:, None], 0)
    adults = record["adults"][replicate, capture] + plan.effort.past_adults[capture]
    adults *= np.asarray(plan.counts_as_parent)[age_then]
    # In 32 bits, as a run keeps it, so that a program's files and a run's tables agree.
    output = record["output"][replicate[:, None], cohort[:, None], age_then].astype(np.float32)
    share = np.cumsum(adults * (output.astype(float) + 1e-200), axis=1)
    share /= share[:, -1:]

    drawn = np.minimum(found, _DRAWN_PAIRS)
    starts = np.cumsum(drawn) - drawn
    own = np.repeat(np.arange(len(found)), drawn)
    index = cohort[own] * _DRAWN_PAIRS + np.arange(len(own)) - starts[own]
    year = np.asarray(plan.known.cohorts[0])[capture[own]]
    uniform = host_uniforms(seed, replicates[replicate[own]], Process.POP_AGES, year, index)
    age = np.sum(share[own] < uniform[:, None], axis=1)
    counts = np.bincount(own * len(ages) + age, minlength=share.size).reshape(share.shape)
    if (many := found > drawn).any():
        further = np.rint(share[many] * (found - drawn)[many, None]).astype(int)
        counts[many] += np.diff(further, prepend=0)

    # In a stock of a few fish, an age could be given more pairs than it has comparisons.
    juveniles = np.where(
        plan.effort.is_future[capture], plan.juveniles[cohort], plan.effort.new_juveniles[cohort]
    )
    room = (adults * juveniles[:, None]).astype(int) - counts
    if (over := (room < 0).any(axis=1)).any():
        excess = np.maximum(-room[over], 0)
        filled = np.minimum(np.maximum(room[over], 0).cumsum(axis=1), excess.sum(axis=1)[:, None])
        counts[over] += np.diff(filled, prepend=0) - excess
    return cell, counts
