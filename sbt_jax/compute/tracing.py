"""Tracing a function under settings of JAX that we choose, and telling traced programs apart."""

import functools
import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

P = ParamSpec("P")
R = TypeVar("R")

# JAX adds settings as its parts are imported. The device is part of every key already.
_JAX_SETTINGS = sorted(set(jax.config.values) - {"jax_default_device"})


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Runs `function` with JAX in 64 bits, and leaves the caller's own setting as it was."""

    @functools.wraps(function)
    def in_float64(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return in_float64


@contextmanager
def standard_jax() -> Iterator[None]:
    """Sets aside, in this thread, the user's settings that would change or break our programs."""
    with (
        jax.enable_x64(True),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.legacy_prng_key("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


def jax_settings() -> str:
    values = jax.config.values
    return repr([values[name] for name in _JAX_SETTINGS])


def program_digest(traced: Any, lowered: Any) -> str:
    """The same for two programs only if they compute the same. Arguments must be flat lists."""
    text = lowered.as_text()
    # The text leaves out unused arguments, so only its labels say which ones the program takes.
    taken = re.findall(r'loc\("(\w+\[\d+\])"\)', lowered.as_text(debug_info=True))
    # Nor does it say which Python function a callback calls.
    callbacks = uuid.uuid4().hex if re.search(r"custom_call @\w*callback", text) else ""
    digest = hashlib.sha256(repr((text, sorted(set(taken)), callbacks, lowered.out_tree)).encode())
    digest.update(repr(traced.jaxpr.in_avals).encode())
    for constant in _constants(traced.jaxpr):  # from JAX 0.12, the large ones are not in the text
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _constants(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _constants(item)
    elif hasattr(value, "eqns"):
        jaxpr = getattr(value, "jaxpr", value)
        used = [*jaxpr.outvars, *(variable for step in jaxpr.eqns for variable in step.invars)]
        yield from getattr(value, "consts", ())
        yield from (v.val for v in used if isinstance(v, Literal) and v.aval.shape)  # type: ignore[attr-defined]
        for step in jaxpr.eqns:
            yield from _constants(list(step.params.values()))
