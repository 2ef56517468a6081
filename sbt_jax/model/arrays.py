"""Small array tools that the whole model shares."""

from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from sbt_jax.model.tuned.gathers import gathered

Scalar: TypeAlias = Float[Array, ""]
Scalars = dict[str, Scalar]
Rows = dict[str, Any]
"""Columns of one source's prepared observations, as NumPy arrays. Years count from 0."""

_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))


def static(**options: Any) -> Any:
    """A field that shapes the compiled program, so that changing it compiles anew."""
    return eqx.field(static=True, **options)


def checked_index(index: ArrayLike, size: int) -> Any:
    """An index for `take`. JAX would clamp one that is out of range, so it is checked here."""
    index = np.asarray(index, dtype=np.int32)
    if index.size and not (index.min() >= 0 and index.max() < size):
        raise IndexError(f"index {index.min()}…{index.max()} is outside 0…{size - 1}")
    return index


def take(array: Float[Array, "row *rest"], index: Int[Array, "*shape"]) -> Float[Array, "..."]:
    """`array[index]` for an index that `checked_index` has passed."""

    def rows(array: Array, index: Array) -> Array:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return gathered(rows, jnp.asarray(array), index)


def windows(
    flat: Float[Array, "n"], start: Int[Array, "row"], width: int
) -> Float[Array, "row width"]:
    """`flat[s : s + width]` for each start, with zeros for up to `width` beyond either end."""
    as_rows = lax.GatherDimensionNumbers((1,), (), (0,))
    read = partial(
        lax.gather, dimension_numbers=as_rows, slice_sizes=(width,), mode="promise_in_bounds"
    )
    return gathered(read, jnp.pad(flat, width), start[:, None] + width)


def row(array: Float[Array, "row *rest"], index: Int[Array, ""]) -> Float[Array, "*rest"]:
    """`array[index]` inside a loop. Unlike `take`, it is read where it lies and never copied."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(
    array: Float[Array, "row *rest"], index: Int[Array, ""], value: Float[Array, "*rest"]
) -> Float[Array, "row *rest"]:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def soft_cap(value: Float[Array, "*shape"], knee: float, ceiling: float) -> Float[Array, "*shape"]:
    """`value` up to `knee`, then bending towards `ceiling` with a continuous slope."""
    room = ceiling - knee
    excess = jnp.maximum(value - knee, 0.0)
    return jnp.where(value > knee, ceiling - room * jnp.exp(-excess / room), value)


@jax.custom_jvp
def vector_log(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln of positive numbers. XLA's own float64 log is a library call that it cannot vectorise."""
    bits = lax.bitcast_convert_type(value, np.int64)
    power = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (power << 52), np.float64)  # from √½ to √2
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio**2, jnp.asarray(2 / 21)
    for odd in range(19, 0, -2):  # ln m = 2 artanh((m − 1)/(m + 1))
        series = series * square + 2 / odd
    return jnp.where((value > 0) & (value < np.inf), power * np.log(2) + ratio * series, np.nan)


vector_log.defjvps(lambda change, _, value: change / value)
