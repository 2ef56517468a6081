"""The gradient of a gather as a plain loop. From JAX 0.12, a kernel cannot hold a scatter."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Gather: TypeAlias = Callable[[Array, Array], Array]

_is_inside: ContextVar[bool] = ContextVar("is_inside_a_kernel", default=False)


@contextmanager
def inside_a_kernel() -> Iterator[None]:
    """Only here do `gathered` and `matmul` take their tuned forms, which have no forward mode."""
    before = _is_inside.set(True)
    try:
        yield
    finally:
        _is_inside.reset(before)


def is_inside_a_kernel() -> bool:
    return _is_inside.get()


def gathered(plain: Gather, array: Float[Array, "row *rest"], start: Int[Array, "*shape"]) -> Array:
    """`plain(array, start)`, which must read the same number of rows from each start."""
    if not is_inside_a_kernel() or not jnp.size(start):
        return plain(array, start)
    return _with_loop(plain, array.shape, array, start)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _with_loop(plain: Gather, shape: tuple[int, ...], array: Array, start: Array) -> Array:
    return plain(array, start)


def _backwards(_: Gather, shape: tuple[int, ...], start: Array, cotangent: Array) -> tuple:
    start, pieces = jnp.ravel(start), cotangent.reshape(jnp.size(start), -1, *shape[1:])

    def add_piece(total: Array, this: tuple[Array, Array]) -> tuple[Array, None]:
        at, piece = this
        piece += lax.dynamic_slice_in_dim(total, at, len(piece), allow_negative_indices=False)
        return lax.dynamic_update_slice_in_dim(
            total, piece, at, 0, allow_negative_indices=False
        ), None

    return lax.scan(add_piece, jnp.zeros(shape), (start, pieces))[0], None


_with_loop.defvjp(lambda plain, _, array, start: (plain(array, start), start), _backwards)
