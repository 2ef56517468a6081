"""Processes that time one call whenever they are asked, so that rivals can take short turns.

Such a process prints `answer 0` when it is ready. Then, for each line that it reads, it repeats its
call for a while and prints `answer SECONDS`. In between it waits, and uses no core.
"""

import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self


class Running:
    """A process that does not outlive its `with` block."""

    def __init__(self, command: Sequence[Any], environment: Mapping[str, str] | None) -> None:
        self._command, self._environment = list(map(str, command)), environment

    def __enter__(self) -> Self:
        self._errors = tempfile.TemporaryFile("w+", errors="replace")
        self._process = subprocess.Popen(
            self._command, env=self._environment, text=True, bufsize=1,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._errors,
        )  # fmt: skip
        return self

    def __exit__(self, *details: Any) -> None:
        self._process.kill()
        with suppress(BrokenPipeError), self._process, self._errors:
            pass

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def ask(self) -> Self:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):  # `answer` says why
            self._process.stdin.write("\n")
        return self

    def answer(self) -> float:
        for line in self._process.stdout or ():
            if line.startswith("answer "):
                return float(line.split()[1])
        raise self._failure()

    def finish(self) -> None:
        self._process.communicate()
        if self._process.returncode:
            raise self._failure()

    def _failure(self) -> RuntimeError:
        status = self._process.wait()
        self._errors.seek(0)
        return RuntimeError(f"It ended with status {status}:\n{self._errors.read()[-2000:]}")
