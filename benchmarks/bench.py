"""Starting and timing processes, and keeping the runs that several jobs need."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from peer import NEIGHBOURS, Peer
from stocks import Stock
from table import Timing
from turns import Running

T = TypeVar("T")
HERE = Path(__file__).resolve().parent
NOT_CONVERGED = "not converged"
_NOT_CONVERGED_STATUS = 3


@dataclass(frozen=True)
class Process:
    timing: Timing
    result: Any  # what it printed: for a command, the summary
    out: Path | None = None


@dataclass
class Bench:
    stock: Stock
    scratch: Path
    tmb: Peer | None = None
    tmb_cell_count: int = len(NEIGHBOURS)
    other_python: str | None = None
    environment: dict[str, str] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    _done: dict[tuple[str, ...], Process | RuntimeError] = field(default_factory=dict)

    def attempt(self, name: str, work: Callable[[], T]) -> T | None:
        """Notes a failure and goes on."""
        try:
            return work()
        except Exception as error:
            self.failures.append(f"{name} failed. {type(error).__name__}: {error}")
            print(self.failures[-1], file=sys.stderr)
            return None

    @cached_property
    def machine(self) -> dict[str, Any]:
        return self.probe("setting_up.machine").result

    @cached_property
    def tmb_cells(self) -> list[dict[str, Any]] | None:
        if self.tmb is None or not (cells := NEIGHBOURS[: self.tmb_cell_count]):
            return None
        fit = partial(self.tmb.fit_cells, cells, self.machine["cores"])
        return self.attempt("TMB's cells", fit)

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def probe(self, name: str, *arguments: Any, python: str = sys.executable) -> Process:
        """Calls a function in `probes`."""
        return self._child([name, *_as_json(arguments)], self._cache, python)

    def timer(
        self, name: str, *arguments: Any, python: str = sys.executable, one_core: bool = False
    ) -> Running:
        """The same, for one that takes turns."""
        environment = self._environment(self._cache) | {
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false"  # several of them may hold one GPU
        }
        environment |= {"SBT_JAX_THREADS": "1"} if one_core else {}
        command = [python, HERE / "child.py", os.devnull, name, *_as_json(arguments)]
        return Running(command, environment)

    def cold(self, *arguments: Any) -> Process:
        """A whole command with an empty cache. Asking again gives the same run."""
        return self._once("cold", self._cold, arguments)

    def warm(self, *arguments: Any) -> Process:
        """The same with nothing to compile: if the command adds to the cache, it is run again."""
        return self._once("warm", self._warm, arguments)

    def untimed(self, *arguments: Any) -> Process:
        """A command with whatever is in the cache, to which it adds."""
        return self._command(arguments, self._cache)

    def run_of(self, command: str) -> Path | None:
        """The stock's fit or grid."""
        return self.cold(command, *self.stock.arguments).out

    @property
    def _cache(self) -> Path:
        return self.scratch / "cache"

    def _once(self, kind: str, run: Callable[..., Process], arguments: tuple) -> Process:
        if self.stock.is_tiny:
            kind, run = "any", self.untimed
        if (key := (kind, *map(str, arguments))) not in self._done:
            try:
                self._done[key] = run(*arguments)
            except RuntimeError as error:
                self._done[key] = error
        if isinstance(done := self._done[key], RuntimeError):
            raise done
        return done

    def _cold(self, *arguments: Any) -> Process:
        cache = self.new_folder()
        done = self._command(arguments, cache)
        shutil.copytree(cache, self._cache, dirs_exist_ok=True)
        return done

    def _warm(self, *arguments: Any) -> Process:
        for _ in range(2):
            before = set(self._cache.glob("*"))
            done = self.untimed(*arguments)
            if before and set(self._cache.glob("*")) == before:
                return done
        flaws = (*done.timing.flaws, "still compiling")
        return replace(done, timing=replace(done.timing, flaws=flaws))

    def _command(self, arguments: tuple[Any, ...], cache: Path) -> Process:
        out = self.new_folder() / ("report.html" if arguments[0] == "report" else "run")
        words = ["command", *map(str, arguments), "--out", str(out), "--json"]
        return replace(self._child(words, cache), out=out)

    def _environment(self, cache: Path) -> dict[str, str]:
        paths = filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")])
        own = {
            "PYTHONPATH": os.pathsep.join(paths),
            "JAX_ENABLE_COMPILATION_CACHE": "false",  # JAX's own would warm an empty one
            "XDG_STATE_HOME": str(self.scratch),  # not the user's record of trusted code
        }
        if not self.stock.is_tiny:  # whose times mean nothing, so it may use the usual cache
            own["SBT_JAX_CACHE"] = str(cache)
        return os.environ | self.environment | own

    def _child(self, words: list[str], cache: Path, python: str = sys.executable) -> Process:
        output, errors, memory = map(self.new_folder().joinpath, ("output", "errors", "memory"))
        command = [python, str(HERE / "child.py"), str(memory), *words]
        environment = self._environment(cache)
        with output.open("w") as out, errors.open("w") as err:
            start = time.perf_counter()
            process = subprocess.Popen(command, stdout=out, stderr=err, env=environment)
            try:
                _, status, usage = os.wait4(process.pid, 0)
            except KeyboardInterrupt:
                process.send_signal(signal.SIGINT)  # on which it ends its own processes
                process.wait()
                raise
            seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode not in (0, _NOT_CONVERGED_STATUS):
            ending = f"ended with status {process.returncode}:\n{errors.read_text()[-2000:]}"
            raise RuntimeError(f"`{' '.join(words)[:200]}` {ending}")
        on_device = int(memory.read_text()) if memory.exists() else 0
        timing = Timing(
            seconds,
            usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
            on_device / 1e9 or None,
            (NOT_CONVERGED,) if process.returncode else (),
        )
        return Process(timing, json.loads(output.read_text()))


def _as_json(arguments: tuple[Any, ...]) -> list[str]:
    return [json.dumps(argument, default=str) for argument in arguments]
