"""Running independent tasks on this machine's cores or GPUs, or on a Dask cluster."""

import hashlib
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self, TypeVar

import jax
from threadpoolctl import threadpool_limits

from sbt_jax.compute.processes import end_job
from sbt_jax.compute.program_cache import library_versions
from sbt_jax.errors import InputError

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")


def _source_digest() -> str:
    package = Path(__file__).parent.parent
    files = sorted(set(package.rglob("*.py")) - set(package.glob("studies/**/*.py")))
    lines = [line for file in files for line in file.read_bytes().splitlines()]
    return hashlib.sha256(b"\n".join(lines)).hexdigest()[:12]


_SOURCE = _source_digest()  # now, as the files may be changed under a running process


def cores() -> int:
    """The cores that this process may use; SBT_JAX_THREADS sets another number."""
    chosen = os.environ.get("SBT_JAX_THREADS", "")
    if chosen:
        if not chosen.isdecimal() or int(chosen) < 1:
            raise InputError(f"SBT_JAX_THREADS must be a whole number above 0, not '{chosen}'.")
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_devices() -> list[Any]:
    """This machine's devices, or those that the caller has chosen by `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _on_device(device: Any, function: Callable[..., R], *arguments: Any) -> R:
    with jax.default_device(device):  # a new thread does not inherit it
        return function(*arguments)


def in_threads(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """A plain map on all cores. Compiled programs release the interpreter while they run."""
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(partial(_on_device, usable_devices()[0], function), items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def meanwhile(function: Callable[..., R], *arguments: Any) -> Iterator[Future[R]]:
    """One call on another core, beside a block that leaves that core idle."""
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(_on_device, usable_devices()[0], function, *arguments)


class Workers:
    """Tasks are pure: they keep no file, and give the same result wherever they run."""

    def __init__(self, scheduler: str | None = None) -> None:
        self._scheduler = scheduler
        self._client: Any = None
        self._shared: dict[int, tuple[Any, Any]] = {}
        self._stack = ExitStack()
        self._job = ""

    def __enter__(self) -> Self:
        # Rounding in BLAS depends on its number of threads, and a chain would magnify that.
        self._stack.enter_context(threadpool_limits(1))
        if self._scheduler is not None:
            try:
                self._client = self._stack.enter_context(_connect(self._scheduler))
            except BaseException:
                self._stack.close()
                raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def with_processes(self) -> str:
        """The job under which tasks may start processes. All are ended with these workers."""
        if not self._job:
            self._job = uuid.uuid4().hex
            self._stack.callback(self._end_processes)
        return self._job

    def _end_processes(self) -> None:
        end_job(self._job)
        if self._client is not None and self._client.status == "running":
            with suppress(OSError):  # a worker that is out of reach ends its own, once idle
                self._client.run(end_job, self._job, on_error="ignore")

    def map(
        self, function: Callable[[S, T], R], shared: S, tasks: Sequence[T]
    ) -> Iterator[tuple[T, R]]:
        """Each task with `function(shared, task)`, in the order in which they finish."""
        run = self._locally if self._client is None else self._on_cluster
        return run(function, shared, tasks)

    def _locally(self, function: Callable, shared: Any, tasks: Sequence) -> Iterator[tuple]:
        devices = usable_devices()
        uses_cores = devices[0].platform == "cpu" or self._job
        slots = max(cores(), len(devices)) if uses_cores else len(devices)
        idle: SimpleQueue[Any] = SimpleQueue()
        for slot in range(slots):
            idle.put(devices[slot % len(devices)])

        def on_idle_device(task: Any) -> Any:
            device = idle.get()
            try:
                with jax.default_device(device), jax.enable_x64(True):
                    return function(shared, task)
            finally:
                idle.put(device)

        pool = ThreadPoolExecutor(slots)
        self._stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        running = {pool.submit(on_idle_device, task): task for task in tasks}
        for future in as_completed(running):
            yield running.pop(future), future.result()
        pool.shutdown()

    def _on_cluster(self, function: Callable, shared: Any, tasks: Sequence) -> Iterator[tuple]:
        from distributed import CancelledError, KilledWorker, as_completed

        if id(shared) not in self._shared:
            # A task, unlike scattered data, can be run again when the worker that held it is lost.
            self._shared[id(shared)] = (
                shared,
                self._client.submit(_same, _Whole(shared), pure=False),
            )
        held = self._shared[id(shared)][1]
        installed = installation()
        running = {
            self._client.submit(
                _on_worker, installed, function, held, _Whole(task), pure=False
            ): task
            for task in tasks
        }
        try:
            for future in as_completed(list(running), loop=self._client.loop):
                yield running.pop(future), future.result()
        except (CancelledError, KilledWorker) as error:
            raise ConnectionError(
                f"--scheduler {self._scheduler}: the scheduler was lost, or a task's workers kept "
                f"dying ({type(error).__name__}). Repeat the command to continue"
            ) from None


class _Whole:
    """Keeps Dask from searching a value for tasks and rebuilding it piece by piece."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _same(value: T) -> T:
    return value


def installation() -> dict[str, str]:
    """What a worker must share with the command, for its results to be the same."""
    return {"sbt-jax": _SOURCE} | library_versions()


def _on_worker(theirs: dict[str, str], function: Callable, shared: _Whole, task: _Whole) -> Any:
    ours = installation()
    if differences := [
        f"{name} ({ours.get(name)}, not {version})"
        for name, version in theirs.items()
        if ours.get(name) != version
    ]:
        raise InputError(
            f"--scheduler: a worker has another version of {' and '.join(differences)}. Install "
            "the same on every machine, and restart the workers."
        )
    threadpool_limits(1)
    with jax.enable_x64(True):
        return function(shared.value, task.value)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install sbt-jax with its cluster extra."
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers: {error}") from None
