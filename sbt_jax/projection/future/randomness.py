"""Random numbers that depend on the seed, replicate, process and year, and on nothing else.

Every variate is a quantile of its own uniform. So no result depends on how replicates are
batched, and procedures that lead to different stocks still meet the same luck.
"""

from collections.abc import Mapping
from enum import IntEnum
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from sbt_jax.model.arrays import Scalar
from sbt_jax.model.tuned.kernels import one_kernel, stored
from sbt_jax.projection.future.stand_ins import count_with_slope, with_slope

_WORDS = 2.0**32
_LONGEST_SUM = 300.0  # in −ln P(0), which is about the mean; beyond it a count is all but normal


class Process(IntEnum):
    """Renumbering these would change every seeded result."""

    RECRUITMENT = 0
    NEWEST_COHORTS = 1
    LONGLINE = 2
    SURFACE = 3
    CPUE = 4
    AERIAL = 5
    GENE_TAGS = 6
    ADULTS = 7
    POPS = 8
    HSPS = 9
    POP_AGES = 10
    UPTAKE = 20
    FITTED_SELECTIVITY = 21


def threefry(key0: Array, key1: Array, left: Array, right: Array) -> list[UInt32[Array, "n"]]:
    """JAX's own generator, Threefry-2x32. On a CPU, JAX runs it as a loop, many times slower."""
    keys = key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA)
    left, right = left + key0, right + key1
    for block in range(1, 6):
        for bits in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left, right = left + keys[block % 3], right + keys[(block + 1) % 3] + block
    return [left, right]


def host_uniforms(
    seed: int, replicate: np.ndarray, process: Process, year: np.ndarray, index: np.ndarray
) -> Float[np.ndarray, "n"]:
    """The numbers of `Stream.uniforms` at any places, in NumPy."""
    parts = np.broadcast_arrays(seed, replicate, process * 2**16 + year, index)
    return (np.asarray(threefry(*(part.astype("uint32") for part in parts))[0]) + 0.5) / _WORDS


class Stream(eqx.Module):
    seed: Int[Array, ""]
    replicate: Int[Array, ""]

    def _words(
        self, process: np.ndarray, year: Array, index: np.ndarray
    ) -> list[UInt32[Array, "n"]]:
        parts = (self.seed, self.replicate, process * 2**16 + year, index)
        return threefry(*(jnp.broadcast_to(part, index.shape).astype("uint32") for part in parts))

    def uniforms(self, year: Array, counts: Mapping[Process, int]) -> list[Float[Array, "count"]]:
        """For each process, this many numbers strictly between 0 and 1."""
        sizes = list(counts.values())
        index = np.concatenate([np.arange(size) for size in sizes])
        words, _ = self._words(np.repeat(list(counts), sizes), year, index)
        return jnp.split(stored((words.astype(float) + 0.5) / _WORDS), np.cumsum(sizes)[:-1])

    def multinomial(
        self,
        process: Process,
        year: Array,
        trials: Scalar,
        weights: Float[Array, "class"],
        most: int,
    ) -> Float[Array, "class"]:
        """`most` bounds the trials in any year, and does not change the result."""
        order = np.arange(len(weights))
        cumulative = (order[:, None] >= order[None, :]) * 1.0 @ weights
        total = jnp.where(cumulative[-1] > 0, cumulative[-1], 1.0)
        share = cumulative / total
        edges = jnp.minimum(share * _WORDS, _WORDS - 1).astype("uint32")
        index = np.arange((most + 1) // 2)
        pairs = self._words(np.asarray(process), year, index)
        words = jnp.concatenate([
            jnp.where(2 * index + side < trials, own, np.uint32(_WORDS - 1))
            for side, own in enumerate(pairs)
        ])  # fmt: skip
        below = jnp.sum(words[None, :] < edges[:, None], axis=1, dtype="int32")
        counts = jnp.diff(jnp.where(share < 1, below, trials).astype(float), prepend=0.0)
        return with_slope(counts, trials * weights / total)


def count_spread(trials: Any, overdispersion: Any) -> Any:
    """The 1/(α + β) that multiplies a binomial's variance by this; 0 for too few trials."""
    room = trials - overdispersion
    return (room > 0) * (overdispersion - 1) / (room + (room <= 0) * (1 - room))


def count_quantile(
    uniform: Float[Array, "*n"],
    trials: Float[Array, "*n"],
    chance: Float[Array, "*n"],
    spread: Float[Array, "*n"] | None = None,
) -> Float[Array, "*n"]:
    """A binomial count, or a beta-binomial one whose α + β is 1/`spread`, found by inversion."""
    variance = trials * chance * (1 - chance)
    if spread is not None:
        variance *= (1 + trials * spread) / (1 + spread)
    count = _inverted(*lax.stop_gradient((uniform, trials, chance, spread, variance)))
    return count_with_slope(count, trials * chance, variance)


def _inverted(
    uniform: Array, trials: Array, chance: Array, spread: Array | None, variance: Array
) -> Float[Array, "*n"]:
    log_none = trials * jnp.log1p(-chance)
    if spread is not None:
        total = 1 / jnp.where(spread > 1e-10, spread, 1.0)
        beta = (1 - chance) * total
        mixed = lax.lgamma(beta + trials) - lax.lgamma(beta)
        mixed -= lax.lgamma(total + trials) - lax.lgamma(total)
        log_none = jnp.where(spread > 1e-10, mixed, log_none)
    extra = 0.0 if spread is None else spread
    is_large, mean = log_none < -_LONGEST_SUM, trials * chance

    def is_short(count: Array, mass: Array, left: Array) -> Array:
        # Rounding could leave the sum of all masses a little under the uniform.
        return (left > 0) & (count < trials) & ((mass > 1e-15) | (count < mean))

    def add_one(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = state
        goes_on, rest = is_short(*state), jnp.maximum(trials - count, 1.0)
        mass *= rest * (chance + count * extra) / ((count + 1) * (1 - chance + (rest - 1) * extra))
        return count + goes_on, goes_on * mass, goes_on * (left - mass)

    none = jnp.exp(log_none)
    first = jnp.zeros_like(none), none, jnp.where(is_large, 0.0, uniform - none)
    search = partial(lax.while_loop, lambda state: jnp.any(is_short(*state)), add_one)
    count, _, _ = one_kernel(search, first)
    normal = jnp.round(mean + jnp.sqrt(variance) * standard_normal(uniform))
    return jnp.where(is_large, jnp.clip(normal, 0, trials), count)


def standard_normal(uniform: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return stored(np.sqrt(2) * lax.erf_inv(2 * uniform - 1))
