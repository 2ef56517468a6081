"""Empirical indices of adult abundance from the close-kin data."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sbt_jax.projection.monitoring.observations import Observations

_FEWEST_PAIRS = 0.5  # stands in for none, which would make the index infinite


def close_kin_indices(data: Observations, smoothing: int = 1) -> dict[str, Float[Array, "cohort"]]:
    """Comparisons per pair by cohort, under `pop`, `hsp` and `combined`; 0 without comparisons.

    An HSP belongs to its later cohort. Each index is scaled to a mean of 1, and `combined` is the
    even mean of the two. `pop_with_pairs` is R. Hillary's POP index, which counts the comparisons
    of only those capture years that gave a pair, and is 0 for a cohort without any. Each value is
    then averaged with the `smoothing` − 1 cohorts before it.
    """
    pop = _per_pair(jnp.sum(data.pop_comparisons, axis=1), data.pop_pairs)
    hsp = _per_pair(jnp.sum(data.hsp_comparisons, axis=1), jnp.sum(data.hsp_pairs, axis=1))
    combined = (pop + hsp) / jnp.maximum((pop > 0) * 1.0 + (hsp > 0), 1.0)
    indices = {"pop": pop, "hsp": hsp, "combined": combined}
    if data.pop_comparisons_with_pairs is not None:
        indices["pop_with_pairs"] = _per_pair(data.pop_comparisons_with_pairs, data.pop_pairs)
    before = np.arange(len(pop))[:, None] - np.arange(len(pop))[None, :]
    window = ((before >= 0) & (before < smoothing)) * 1.0
    return {
        name: (index > 0) * (window @ index) / jnp.maximum(window @ ((index > 0) * 1.0), 1.0)
        for name, index in indices.items()
    }


def _per_pair(comparisons: Float[Array, "cohort"], pairs: Float[Array, "cohort"]) -> Array:
    index = comparisons / jnp.maximum(pairs, _FEWEST_PAIRS)
    total = jnp.sum(index)
    return index * jnp.sum(index > 0) / jnp.where(total > 0, total, 1.0)
