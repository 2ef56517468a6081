"""Compiling our JAX functions: in float64, with tuned options, and once for each shape."""

import functools
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from math import prod
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from sbt_jax.compute import program_cache
from sbt_jax.compute.workers import usable_devices
from sbt_jax.errors import log
from sbt_jax.model.tuned.kernels import fusing_loops, one_kernel

P = ParamSpec("P")
R = TypeVar("R")

# Our programs are many small operations, and we use the cores by running several at once. These
# options keep each on one thread, in plain loops. They apply to our own programs alone.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,  # as quick to run as 3, and much quicker to compile
}
_SMALL_ARRAY = 2048  # elements; passing one of these costs more than copying it

# We wait for each short program at once, so handing it to another thread only costs time. JAX reads
# this when it first computes; it changes no result, and a GPU is not affected.
jax.config.update("jax_cpu_enable_async_dispatch", False)


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Runs `function` with JAX in 64 bits, and leaves the caller's own setting as it was."""

    @functools.wraps(function)
    def in_float64(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return in_float64


@dataclass(frozen=True)
class _Packing:
    """How a tree of arrays travels as a few buffers."""

    structure: Any
    leaves: tuple[tuple[int, int, tuple[int, ...]], ...]  # buffer, offset (−1 if its own), shape

    @classmethod
    def of(cls, tree: Any) -> tuple["_Packing", list[np.ndarray]]:
        arrays, structure = jax.tree.flatten(tree)
        members: dict[Any, list[np.ndarray]] = {}
        leaves = []
        for i, array in enumerate(map(np.asarray, arrays)):
            if array.dtype == np.float32:
                raise TypeError("an array reached the model in 32 bits")
            small = array.size <= _SMALL_ARRAY
            group = members.setdefault(array.dtype.name if small else i, [])
            offset = sum(member.size for member in group) if small else -1
            leaves.append(
                (list(members).index(array.dtype.name if small else i), offset, array.shape)
            )
            group.append(array.ravel() if small else array)
        return cls(structure, tuple(leaves)), [np.concatenate(group) for group in members.values()]

    def unpack(self, buffers: Sequence[jax.Array]) -> Any:
        arrays = [
            buffers[i]
            if at < 0
            else jax.lax.slice(buffers[i], [at], [at + prod(shape)]).reshape(shape)
            for i, at, shape in self.leaves
        ]
        return jax.tree.unflatten(self.structure, arrays)


class Program:
    """A pure function, compiled for each structure and shape of its arguments.

    It takes trees of NumPy arrays and returns the same, so it belongs on the host, never inside
    another JAX function. `single_kernel` suits a short program that is called many times.
    `holds_user_code` is for a function whose meaning our own source does not settle.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        single_kernel: bool = False,
        holds_user_code: bool = False,
    ) -> None:
        self.function = function
        self.single_kernel = single_kernel
        self.holds_user_code = holds_user_code
        self._executables: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = defaultdict(threading.Lock)

    @property
    def compilations(self) -> int:
        """How many versions this process has compiled or loaded."""
        return len(self._executables)

    def __call__(self, *arguments: Any) -> Any:
        return self.bind(*arguments)()

    @float64
    def bind(self, *leading: Any, like: Sequence[np.ndarray] = ()) -> Callable[..., Any]:
        """The function of its remaining arguments, arrays shaped `like` these: quick to call."""
        packing, buffers = _Packing.of(leading)
        device = usable_devices()[0]
        buffers = jax.device_put(buffers, device)
        shapes = tuple((a.shape, a.dtype.name) for a in [*buffers, *like])
        key = packing, shapes, device
        with self._locks[key]:
            if key not in self._executables:
                self._executables[key] = self._executable(key, buffers, like)
        executable = self._executables[key]

        def call(*rest: np.ndarray) -> Any:
            with jax.enable_x64(True):
                result = executable(buffers, *rest)
            return (
                np.asarray(result)
                if isinstance(result, jax.Array)
                else jax.tree.map(np.asarray, result)
            )

        return call

    def _executable(self, key: tuple, buffers: list, like: Sequence[np.ndarray]) -> Any:
        packing, _, device = key
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        source_key = None if self.holds_user_code else repr((name, self.single_kernel, key))
        if (found := program_cache.find(source_key, device)) is not None:
            return found

        def compiled(tuned: bool) -> Any:
            def unpacked(buffers: list, *rest: jax.Array) -> Any:
                return self.function(*packing.unpack(buffers), *rest)

            def whole(buffers: list, *rest: jax.Array) -> Any:
                if self.single_kernel:
                    return one_kernel(unpacked, buffers, *rest)
                return unpacked(buffers, *rest)

            with fusing_loops() if tuned else nullcontext():
                lowered = jax.jit(whole).lower(buffers, *like)
            return program_cache.compile_or_load(
                lowered, CPU_OPTIONS if tuned else {}, source_key, device
            )

        if device.platform == "cpu":
            try:
                return compiled(tuned=True)
            except jax.errors.JaxRuntimeError as refusal:
                # XLA's options change between releases; without them results are the same.
                log.warning(f"Running {name} untuned, and slower: {str(refusal).splitlines()[0]}")
        return compiled(tuned=False)
