"""Ways of arranging work that make XLA's CPU code quicker. None of them changes a result.

They act only in our own programs for a CPU. On a GPU, or in your own JAX code, they are plain.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import row, take, with_row
from sbt_jax.model.tuned.gathers import inside_a_kernel

_is_own_program: ContextVar[bool] = ContextVar("is_own_program", default=False)
_fusing_loops: ContextVar[bool] = ContextVar("fusing_loops", default=False)


@contextmanager
def own_program(*, fusing_loops: bool) -> Iterator[None]:
    """For tracing our own programs. Loops may be fused only under `compute.xla_options`."""
    own, fusing = _is_own_program.set(True), _fusing_loops.set(fusing_loops)
    try:
        yield
    finally:
        _is_own_program.reset(own)
        _fusing_loops.reset(fusing)


@contextmanager
def forward_mode() -> Iterator[None]:
    """Within one of our programs: the plain forms, which have forward derivatives too."""
    with own_program(fusing_loops=False):
        _is_own_program.set(False)
        yield


def is_own_program() -> bool:
    return _is_own_program.get()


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
        with inside_a_kernel():
            return loop(*jax.tree.unflatten(structure, whole)), spare

    results = jax.jit(kernel)(*(leaf for leaf in leaves if np.size(leaf)))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    flat, result_structure = jax.tree.flatten(results)
    flat[0], flat[-1] = lax.optimization_barrier((flat[0], flat[-1]))
    return jax.tree.unflatten(result_structure, flat)[0]


@jax.custom_jvp
def stored(arrays: Any) -> Any:
    """The same arrays, which XLA must hold in memory.

    It would otherwise compute them anew, and compile them anew, inside each operation that reads
    them; in a gather or concatenation, one element at a time.
    """
    return one_kernel(lambda same: same, arrays)


stored.defjvps(lambda change, *_: change)


def product_backwards(
    cotangent: Float[Array, "row padded"],
    first: Float[Array, "m n"],
    first_rows: Int[Array, "row"],
    second: Float[Array, "k n"],
    second_rows: Int[Array, "row"],
) -> tuple[Float[Array, "m n"], Float[Array, "k n"]]:
    """The gradient of `take(first, first_rows) * take(second, second_rows)`."""
    width, totals = first.shape[1], (jnp.zeros_like(first), jnp.zeros_like(second))
    if not _fusing_loops.get():
        return (
            totals[0].at[first_rows].add(cotangent[:, :width] * take(second, second_rows)),
            totals[1].at[second_rows].add(cotangent[:, :width] * take(first, first_rows)),
        )

    # A CPU takes the rows in turn either way, and like this needs no arrays in between.
    def add_row(i: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = row(first_rows, i), row(second_rows, i)
        return (
            with_row(totals[0], a, row(totals[0], a) + row(cotangent, i)[:width] * row(second, b)),
            with_row(totals[1], b, row(totals[1], b) + row(cotangent, i)[:width] * row(first, a)),
        )

    return lax.fori_loop(0, len(cotangent), add_row, totals)


@jax.custom_jvp
def joined(pieces: list[Array]) -> Array:
    """`jnp.concatenate` as plain copies."""
    return one_kernel(jnp.concatenate, pieces)


joined.defjvp(lambda given, changes: (joined(*given), jnp.concatenate(changes[0])))
