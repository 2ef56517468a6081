"""Compiling our JAX functions: in float64, with tuned options, and once for each shape."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from sbt_jax.compute import program_cache
from sbt_jax.compute.live_code import LiveCode
from sbt_jax.compute.tracing import jax_settings, standard_jax
from sbt_jax.compute.workers import usable_devices
from sbt_jax.compute.xla_options import accepted_options
from sbt_jax.errors import log
from sbt_jax.model.arrays import row, with_row
from sbt_jax.model.tuned.kernels import one_kernel, own_program
from sbt_jax.progress import progress

_SMALL_ARRAY = 2048  # elements; passing one of these costs more than copying it
ROWS_PER_CALL = 8
_COUNTS = [np.array(count, np.int32) for count in range(ROWS_PER_CALL + 1)]
# Tracing holds the interpreter and compiling does not. By turns, the first is compiling sooner.
_tracing = threading.RLock()

Rows: TypeAlias = Float[np.ndarray, "row column"]


@dataclass(frozen=True)
class _Packing:
    """How a tree of arrays travels as a few buffers."""

    structure: Any
    leaves: tuple[tuple[int, int, tuple[int, ...]], ...]  # buffer, offset (−1 if its own), shape

    @classmethod
    def of(cls, tree: Any) -> tuple["_Packing", list[np.ndarray]]:
        arrays, structure = jax.tree.flatten(tree)
        members: dict[Any, list[np.ndarray]] = {}
        leaves, filled = [], defaultdict[Any, int](int)
        for i, array in enumerate(map(np.asarray, arrays)):
            if array.dtype == np.float32:
                raise TypeError("an array reached the model in 32 bits")
            small = array.size <= _SMALL_ARRAY
            key = array.dtype.str if small else i
            members.setdefault(key, []).append(array.ravel() if small else array)
            leaves.append((list(members).index(key), filled[key] if small else -1, array.shape))
            filled[key] += array.size
        buffers = [np.concatenate(own) if own[1:] else own[0] for own in members.values()]
        return cls(structure, tuple(leaves)), buffers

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
    another JAX function. `single_kernel` suits a short program that is called many times, and
    `optimise=False` one that runs for less time than it would take to optimise.
    """

    def __init__(
        self, function: Callable[..., Any], *, single_kernel: bool = False, optimise: bool = True
    ) -> None:
        self.function = function
        self._form = {"single_kernel": single_kernel, "optimise": optimise}
        self._executables: dict[Any, tuple[Any, LiveCode]] = {}
        self._locks: dict[Any, threading.Lock] = defaultdict(threading.Lock)

    @property
    def compilations(self) -> int:
        """How many versions this process has compiled or loaded."""
        return len(self._executables)

    def __call__(self, *leading: Any, last: Sequence[np.ndarray] = ()) -> Any:
        """A single call. With its `last` arguments apart, it shares what `bind` compiles."""
        return _on_host(*self._prepared(leading, last), *last)

    def bind(self, *leading: Any, like: Sequence[np.ndarray] = ()) -> Callable[..., Any]:
        """The function of its remaining arguments, arrays shaped `like` these: quick to call."""
        executable, arrays = self._prepared(leading, like)
        with standard_jax():  # copied, as a CPU's buffer may share the caller's memory
            buffers = jax.device_put([array.copy() for array in arrays], usable_devices()[0])
        return partial(_on_host, executable, buffers)

    def _prepared(self, leading: tuple, like: Sequence[np.ndarray]) -> tuple[Any, list[np.ndarray]]:
        packing, arrays = _Packing.of(leading)
        device = usable_devices()[0]
        shapes = tuple((a.shape, a.dtype.str) for a in [*arrays, *like])
        with standard_jax():
            key = packing, shapes, jax_settings(), device
            with self._locks[key]:
                executable, known = self._executables.get(key, (None, None))
                if known is None or not known.is_current():
                    code = LiveCode([Program, self.function, *_node_types(packing.structure)])
                    if known is None or known.digest != code.digest:
                        buffers = jax.device_put(arrays, device)
                        executable = self._executable(key, code, buffers, like)
                    self._executables[key] = executable, code
        return executable, arrays

    def _whole(self, unpacked: Callable[..., Any], buffers: list, *rest: jax.Array) -> Any:
        if self._form["single_kernel"]:
            return one_kernel(unpacked, buffers, *rest)
        return unpacked(buffers, *rest)

    def _traced(self, packing: _Packing, buffers: list, like: Sequence, *, tuned: bool) -> Any:
        def unpacked(buffers: list, *rest: jax.Array) -> Any:
            return self.function(*packing.unpack(buffers), *rest)

        def whole(buffers: list, *rest: jax.Array) -> Any:
            return self._whole(unpacked, buffers, *rest)

        with own_program(fusing_loops=tuned):
            return jax.jit(whole).trace(buffers, *like)

    def _executable(self, key: tuple, code: LiveCode, buffers: list, like: Sequence) -> Any:
        packing, *_, device = key
        tracing_key = repr((code.digest, type(self).__name__, self._form, key))
        if (found := program_cache.find(tracing_key, device)) is not None:
            return found

        def compiled(tuned: bool) -> Any:
            with progress("Compiling"):
                with _tracing:
                    traced = self._traced(packing, buffers, like, tuned=tuned)
                    lowered = traced.lower()
                options = accepted_options(**self._form) if tuned else {}
                return program_cache.compile_or_load(traced, lowered, options, tracing_key, device)

        if device.platform == "cpu":
            try:
                return compiled(tuned=True)
            except jax.errors.JaxRuntimeError as refusal:
                log.debug(f"{self.function.__qualname__}: {refusal}")
                _say_untuned()
        return compiled(tuned=False)


class RowProgram(Program):
    """A function whose last argument and result are vectors, for a few such rows in each call.

    A call costs a third as much as the model's gradient. The loop is outside the kernel, since LLVM
    would be slower to compile it inside.
    """

    def __init__(self, function: Callable[..., Any], *, optimise: bool = True) -> None:
        super().__init__(function, single_kernel=True, optimise=optimise)

    def bind_rows(self, *leading: Any, width: int) -> Callable[[Rows], Rows]:
        """The function of each of up to `ROWS_PER_CALL` rows."""
        call = self.bind(*leading, like=[np.zeros((ROWS_PER_CALL, width)), _COUNTS[0]])

        def of_rows(rows: Rows) -> Rows:
            padded = np.empty((ROWS_PER_CALL, width))
            padded[: len(rows)] = rows
            return call(padded, _COUNTS[len(rows)])[: len(rows)]

        return of_rows

    def _whole(self, unpacked: Callable[..., Any], buffers: list, *rest: jax.Array) -> Any:
        rows, count = rest
        of_row = jax.jit(partial(super()._whole, unpacked))  # so that it is traced only once

        def one_more(i: jax.Array, results: jax.Array) -> jax.Array:
            return with_row(results, i, of_row(buffers, row(rows, i)))

        width = of_row.eval_shape(buffers, rows[0]).size
        return jax.lax.fori_loop(0, count, one_more, jax.numpy.zeros((len(rows), width)))


def _on_host(executable: Any, *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, executable(*arguments))


@cache
def _say_untuned() -> None:
    log.info(
        "XLA refused a program in its tuned form. It runs untuned: slower, with the same results."
    )


def _node_types(structure: Any) -> list[type]:
    own = [] if structure.node_data() is None else [structure.node_data()[0]]
    return list(
        dict.fromkeys(own + [t for child in structure.children() for t in _node_types(child)])
    )
