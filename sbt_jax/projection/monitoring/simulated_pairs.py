"""The comparisons behind a replicate's simulated pairs, for writing them out."""

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.projection.monitoring.sampling_plan import SamplingPlan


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
