"""Running a user's programs so that none outlasts its time, its job, or this process."""

import os
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_TICK = 0.1  # seconds; time is counted in these, so that a suspended job loses none
_LONGEST_IDLE = 60.0  # then a workplace closes itself, in case its job was lost on a cluster
_LARGEST_OUTPUT = 200_000_000
# It leads the group that programs join. Its input ends when this process does, even if killed.
_KEEPER = 'trap "" TERM HUP; read _; kill -TERM 0; rm -rf "$1"; kill -KILL 0'
_HAS_GROUPS = os.name == "posix"


class Workplace:
    """A scratch folder, and the processes that one thread starts there."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="sbt-jax-"))
        self.resident: Any = None  # what a procedure leaves here for its next chunk
        self.stopped_for = ""  # why the processes were ended, within `limited`
        self._keeper: subprocess.Popen | None = None
        self._started: list[subprocess.Popen] = []
        self._seconds_left: float | None = None
        self._idle_for: float | None = None
        self._output: int | None = None
        self._lock, self._closed = threading.RLock(), threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def start(self, arguments: Sequence[Any], **options: Any) -> subprocess.Popen:
        with self._lock:
            self._check_open()
            if _HAS_GROUPS:
                options["process_group"] = self._group()
            self._started = [each for each in self._started if each.returncode is None]
            self._started.append(subprocess.Popen(arguments, **options))
            return self._started[-1]

    @contextmanager
    def limited(self, seconds: float, output: int | None = None) -> Iterator[None]:
        """Ends the processes if the block takes longer, or if the open file `output` floods."""
        with self._lock:
            self.stopped_for, self._seconds_left, self._output = "", seconds + _TICK, output
        try:
            yield
        finally:
            with self._lock:
                self._seconds_left = self._output = None
        self._check_open()  # a program that was ended with its job has not failed

    def end_processes(self) -> None:
        with self._lock:
            if (keeper := self._keeper) is not None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(keeper.pid, signal.SIGKILL)
                keeper.communicate()
            for process in self._started:
                if _HAS_GROUPS and process.returncode is None:
                    with suppress(ProcessLookupError, PermissionError):
                        os.killpg(process.pid, signal.SIGKILL)  # a wrapper may lead its own group
                process.kill()
                process.wait()
            self._keeper, self._started = None, []

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self.end_processes()
            with suppress(OSError):  # under another name, no thread can write more into it
                shutil.rmtree(self.folder.rename(f"{self.folder}-ended"), ignore_errors=True)

    def take(self) -> bool:
        """Claims it, if it is idle."""
        with self._lock:
            if self._closed.is_set() or self._idle_for is None:
                return False
            self._idle_for = None
            return True

    def release(self) -> None:
        self._idle_for = 0.0

    def _check_open(self) -> None:
        if self._closed.is_set():
            raise CancelledError

    def _group(self) -> int:
        if self._keeper is None or self._keeper.poll() is not None:
            self._keeper = subprocess.Popen(
                ["/bin/sh", "-c", _KEEPER, "sbt-jax", self.folder], process_group=0,
                stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip
        return self._keeper.pid

    def _watch(self) -> None:
        while not self._closed.wait(_TICK):
            with self._lock:
                if self._idle_for is not None:
                    self._idle_for += _TICK
                    if self._idle_for > _LONGEST_IDLE:
                        self.close()
                elif self._seconds_left is not None:
                    self._seconds_left -= _TICK
                    size = 0 if self._output is None else os.fstat(self._output).st_size
                    if self._seconds_left <= 0 or size > _LARGEST_OUTPUT:
                        self.stopped_for = "time" if self._seconds_left <= 0 else "output"
                        self._seconds_left = None
                        self.end_processes()


_lock = threading.Lock()
_places: dict[str, list[Workplace] | None] = {}  # by job; None once it has ended


@contextmanager
def workplace(job: str) -> Iterator[Workplace]:
    """One of the job's idle workplaces, or a new one. So there is one for each busy thread."""
    with _lock:
        if (places := _places.setdefault(job, [])) is None:
            raise CancelledError
        if (place := next((each for each in places if each.take()), None)) is None:
            places.append(place := Workplace())
    try:
        yield place
    except BaseException:
        place.close()
        raise
    place.release()


def end_job(job: str) -> None:
    """Ends its processes on this machine, and lets it start no more."""
    with _lock:
        places, _places[job] = _places.get(job), None
    for place in places or ():
        place.close()


@contextmanager
def lone_workplace() -> Iterator[Workplace]:
    place = Workplace()
    try:
        yield place
    finally:
        place.close()
