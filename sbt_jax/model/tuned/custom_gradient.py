"""Functions whose gradient is written by hand, and which still have every other derivative."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from sbt_jax.model.tuned.kernels import is_own_program

A = TypeVar("A")
D = TypeVar("D")
R = TypeVar("R")


def with_gradient(
    plain: Callable[[A, D], R],
    forwards: Callable[[A, D], tuple[R, Any]],
    backwards: Callable[[Any, R], A],
) -> Callable[[A, D], R]:
    """`plain(active, data)`, with a quicker way to its cotangent for `active`.

    `forwards` gives the result and residuals, and `backwards` takes these and the result's
    cotangent. Whenever `data` is differentiated too, autodiff of `plain` does all the work.
    """

    @jax.custom_vjp
    def reverse_only(active: A, data: D) -> R:
        return forwards(active, data)[0]

    def keep(active: A, data: D) -> tuple[R, Any]:
        if any(leaf.perturbed for leaf in jax.tree.leaves(data)):
            raise NotImplementedError("our own programs do not differentiate by the data")
        return forwards(*custom_vjp_primal_tree_values((active, data)))

    reverse_only.defvjp(
        keep,
        lambda saved, cotangent: (backwards(saved, _filled(cotangent)), None),
        symbolic_zeros=True,
    )

    def tangent(given: tuple[A, D], changes: tuple[A, D]) -> tuple[R, R]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(changes[1])):
            return jax.jvp(plain, given, _filled(changes))
        (active, data), (result, saved) = given, forwards(*given)
        return result, _transposable(
            lambda change: jax.jvp(lambda at: plain(at, data), (active,), (change,))[1],
            lambda cotangent: backwards(saved, cotangent),
            _filled(changes[0]),
            result,
        )

    any_mode = jax.custom_jvp(plain)
    any_mode.defjvp(tangent, symbolic_zeros=True)

    @wraps(plain)
    def chosen(active: A, data: D) -> R:
        # The first is much quicker to trace, and our own programs need no more.
        return (reverse_only if is_own_program() else any_mode)(active, data)

    return chosen


def _filled(tree: Any) -> Any:
    def filled(leaf: Any) -> Any:
        if not isinstance(leaf, SymbolicZero):
            return leaf
        return (np if leaf.dtype == jax.dtypes.float0 else jnp).zeros(leaf.shape, leaf.dtype)

    return jax.tree.map(filled, tree)


def _transposable(linear: Callable[[A], R], transposed: Callable[[R], A], x: A, like: R) -> R:
    """`linear(x)`, which reverse mode turns into `transposed`.

    It is posed as solving (x, y − linear(x)) = (x, 0), because a linear solve is the one public
    operation of JAX that takes a transpose of our own and can be differentiated and batched.
    """

    def added(first: Any, second: Any, sign: float = 1.0) -> Any:
        return jax.tree.map(lambda a, b: a + sign * b, first, second)

    return lax.custom_linear_solve(
        lambda pair: _tied((pair[0], added(pair[1], linear(pair[0]), -1.0))),
        _tied((x, jax.tree.map(jnp.zeros_like, like))),
        solve=lambda _, pair: (pair[0], added(pair[1], linear(pair[0]))),
        transpose_solve=lambda _, pair: (added(pair[0], transposed(pair[1])), pair[1]),
    )[1]


def _tied(tree: Any) -> Any:
    """The same values, each depending on all. JAX cannot transpose a solve with a constant part."""
    nothing = sum(jnp.sum(jnp.ravel(leaf)[:0]) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + nothing, tree)
