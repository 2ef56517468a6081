"""Compiling our JAX functions: in float64, with tuned options, once for each shape."""

import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from sbt_jax.model.arrays import fusing_loops

P = ParamSpec("P")
R = TypeVar("R")

# The gradient is bound by overhead, not arithmetic. These make XLA emit plain vector loops.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Runs `function` with JAX in 64 bits, and leaves the caller's own setting as it was."""

    @functools.wraps(function)
    def in_float64(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return in_float64


def cache_folder() -> Path | None:
    """Where compiled programs are kept between runs. An empty SBT_JAX_CACHE turns this off."""
    chosen = os.environ.get("SBT_JAX_CACHE")
    if chosen is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sbt-jax"


class Program:
    """A pure function, compiled for each structure and shape of its arguments.

    It takes trees of NumPy arrays and returns the same, so it belongs on the host, never inside
    another JAX function.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.compilations = 0
        self._executables: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        return self.bind(*arguments)()

    @float64
    def bind(self, *bound: Any) -> Callable[..., Any]:
        leaves, structure = jax.tree.flatten(bound)
        leaves = jax.device_put([np.asarray(leaf) for leaf in leaves])
        executable = None

        @float64
        def call(*rest: np.ndarray) -> Any:
            nonlocal executable
            if executable is None:
                def flat(leaves, *rest):
                    with fusing_loops():
                        return self.function(*jax.tree.unflatten(structure, leaves), *rest)
                key = structure, tuple((a.shape, a.dtype) for a in [*leaves, *rest])
                if key not in self._executables:
                    self._executables[key] = jax.jit(flat).lower(leaves, *rest).compile(compiler_options=CPU_OPTIONS)
                executable = self._executables[key]
            return jax.device_get(executable(leaves, *rest))

        return call
