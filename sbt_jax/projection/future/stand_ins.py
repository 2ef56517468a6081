"""Slopes for what has none: counts and thresholds. No value is changed by them."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_TINY = 1e-12
_EDGE = 0.1  # of a dead band: how far beyond it its jump is spread


@jax.custom_jvp
def with_slope(value: Float[Array, "*n"], smooth: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """`value`, with the derivative of `smooth`."""
    return value


with_slope.defjvp(lambda given, changes: (with_slope(*given), changes[1]))


def count_with_slope(
    count: Float[Array, "*n"], mean: Float[Array, "*n"], variance: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """It moves as mean + z·SD does with z held, which is right for its first two moments."""
    sd = jnp.sqrt(variance + _TINY)
    return with_slope(count, mean + lax.stop_gradient((count - mean) / sd) * sd)


def step_with_slope(margin: Float[Array, "*n"], width: float) -> Float[Array, "*n"]:
    """1 where the margin is above 0, with the slope of a logistic curve of this scale."""
    return with_slope((margin > 0) * 1.0, jax.nn.sigmoid(margin / width))


def dead_band(change: Float[Array, "*n"], smallest: Float[Array, ""]) -> Float[Array, "*n"]:
    """0 for a change under `smallest`.

    The jump's slope goes to the changes just beyond the band, whose sign a statistic can see. Its
    kernel, (2 − t)·e^−t, has no first moment, so being on one side adds little bias.
    """
    is_kept = jnp.abs(change) >= smallest
    beyond = jnp.maximum(jnp.abs(change) - smallest, 0.0) / lax.stop_gradient(
        _EDGE * smallest + _TINY
    )
    owed = lax.stop_gradient(jnp.sign(change) * smallest) * (1 - beyond) * jnp.exp(-beyond)
    return with_slope(jnp.where(is_kept, change, 0.0), is_kept * (change - owed))
