"""Small array tools that the whole model shares."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Scalars = dict[str, Scalar]
Rows = dict[str, Any]
"""Columns of one source's prepared observations, as NumPy arrays. Years count from 0."""

_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_fusing_loops: ContextVar[bool] = ContextVar("fusing_loops", default=False)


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
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def windows(
    flat: Float[Array, "n"], start: Int[Array, "row"], width: int
) -> Float[Array, "row width"]:
    """`flat[s : s + width]` for each start, with zeros for up to `width` beyond either end."""
    as_rows = lax.GatherDimensionNumbers((1,), (), (0,))
    padded, start = jnp.pad(flat, width), start[:, None] + width
    return lax.gather(padded, start, as_rows, (width,), mode="promise_in_bounds")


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


@contextmanager
def fusing_loops() -> Iterator[None]:
    """Lets `one_kernel` act. It is safe only under the options of `sbt_jax.runs.compiling`."""
    token = _fusing_loops.set(True)
    try:
        yield
    finally:
        _fusing_loops.reset(token)


def one_kernel(loop: Callable[..., Any], *arguments: Any) -> Any:
    """Runs `loop` as a single CPU kernel, where XLA would dispatch each small operation in it."""
    if not _fusing_loops.get():
        return loop(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata

    leaves, structure = jax.tree.flatten(arguments)

    # XLA aborts if its own simplifications leave such a kernel with an argument that it does not
    # read. So empty arrays are made inside, and a spare result reads one element of each other.
    def kernel(*arrays: Array) -> tuple[Any, Array]:
        given = iter(arrays)
        whole = [next(given) if np.size(x) else jnp.zeros(x.shape, x.dtype) for x in leaves]
        spare = jnp.stack([array[(0,) * array.ndim].astype(float) for array in arrays])
        return loop(*jax.tree.unflatten(structure, whole)), spare

    results = jax.jit(kernel)(*(leaf for leaf in leaves if np.size(leaf)))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    flat, result_structure = jax.tree.flatten(results)
    flat[0], flat[-1] = lax.optimization_barrier((flat[0], flat[-1]))
    return jax.tree.unflatten(result_structure, flat)[0]


@jax.custom_jvp
def stored(arrays: Any) -> Any:
    """The same arrays, which XLA must hold in memory.

    It would otherwise compute them inside a gather or concatenation, one element at a time.
    """
    return one_kernel(lambda same: same, arrays)


stored.defjvps(lambda change, *_: change)


def product_backwards(
    worth: Float[Array, "row padded"],
    first: Float[Array, "m n"],
    first_rows: Int[Array, "row"],
    second: Float[Array, "k n"],
    second_rows: Int[Array, "row"],
) -> tuple[Float[Array, "m n"], Float[Array, "k n"]]:
    """The gradient of `take(first, first_rows) * take(second, second_rows)`."""
    width, totals = first.shape[1], (jnp.zeros_like(first), jnp.zeros_like(second))
    if not _fusing_loops.get():
        return (
            totals[0].at[first_rows].add(worth[:, :width] * take(second, second_rows)),
            totals[1].at[second_rows].add(worth[:, :width] * take(first, first_rows)),
        )

    # A CPU takes the rows in turn either way, and like this needs no arrays in between.
    def add_row(i: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = row(first_rows, i), row(second_rows, i)
        return (
            with_row(totals[0], a, row(totals[0], a) + row(worth, i)[:width] * row(second, b)),
            with_row(totals[1], b, row(totals[1], b) + row(worth, i)[:width] * row(first, a)),
        )

    return lax.fori_loop(0, len(worth), add_row, totals)
