"""A procedure in ordinary Python or in R. Each workplace keeps one interpreter running for it.

For a decision we write a file of its arguments and send a line that names it. `serve.py` or
`serve.R` answers with a line that starts with a token: then JSON, or "!" and what went wrong.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from sbt_jax.compute.listed_files import Files, overwrite, read_listed, write_files
from sbt_jax.compute.processes import Workplace, lone_workplace
from sbt_jax.compute.user_code import UserFile
from sbt_jax.errors import InputError
from sbt_jax.model.arrays import static
from sbt_jax.projection.procedures.outside.base import (
    Answer,
    Answering,
    Decision,
    OutsideProcedure,
    why_stopped,
)
from sbt_jax.projection.procedures.outside.failure import OUTPUT, shown_output
from sbt_jax.projection.procedures.user import chosen_parameters, term_fault
from sbt_jax.settings import management

_KEPT_LINES, _LONGEST_LINE = 1000, 2**24
_LEAST_SECONDS_TO_LOAD = 60.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LOST_FILE = r"No such file|cannot open|No module named|FileNotFoundError"


def is_script(file: UserFile) -> bool:
    """Told from its text, since it may only be able to run beside its listed files."""
    is_plain = re.search(r"(?m)^PLAIN_PYTHON\s*(:\s*bool\s*)?=\s*True\b", file.source)
    return bool(is_plain) or not file.path.endswith(".py")


class ScriptProcedure(OutsideProcedure):
    file: UserFile = static()

    def identity(self) -> Any:
        return self.file.source

    def answering(
        self, place: Workplace, seed: int, replicates: Int[ndarray, "replicate"]
    ) -> Answering:
        if not (isinstance(place.resident, _Interpreter) and place.resident.runs(self)):
            place.end_processes()
            place.resident = _Interpreter(self, place)
        interpreter = place.resident
        # States are files, so that they outlast an interpreter that has to be ended.
        for state in interpreter.exchange.glob("state-*"):
            state.unlink()

        def answers(decision: Decision) -> Iterator[Answer]:
            count, year = len(replicates), int(decision.data.year[0])
            named = {"tac": decision.tac, "seed": _seeds(seed, replicates, year)}
            named |= {f"data.{n}": own for n, own in vars(decision.data).items() if own is not None}
            for name, value in self.parameters.items():
                named[f"parameters.{name}"] = np.broadcast_to(value, (count, *np.shape(value)))
            layout = ["\t".join([name, *map(str, own.shape[1:])]) for name, own in named.items()]
            heading = "\n".join(layout).encode() + b"\0"
            rows = np.hstack([own.reshape(count, -1) for own in named.values()], dtype="<f8")
            for replicate, row in zip(replicates, rows, strict=True):
                yield interpreter.ask(replicate, heading + row.tobytes())

        return answers


def _seeds(seed: int, replicates: ndarray, year: int) -> ndarray:
    """For any random numbers of the procedure's own. R takes 31 bits."""
    each = [np.random.SeedSequence([seed, own, year]).generate_state(1) for own in replicates]
    return np.concatenate(each) >> 1


class _Interpreter:
    def __init__(self, procedure: ScriptProcedure, place: Workplace) -> None:
        self._procedure, self._place, self._token = procedure, place, uuid.uuid4().hex
        self._output: deque[bytes] = deque(maxlen=_KEPT_LINES)
        self.exchange = Path(tempfile.mkdtemp(dir=place.folder))
        (self.exchange / "folder").mkdir()
        write_files(procedure.files, self.exchange / "folder")
        overwrite(self.exchange / "source", procedure.file.source.encode())
        self.parameters, self._has_failed = self._start(), False

    def runs(self, procedure: ScriptProcedure) -> bool:
        own = self._procedure
        return (own.file, own.files, own.timeout) == (
            procedure.file, procedure.files, procedure.timeout,
        )  # fmt: skip

    def keeps_state(self) -> bool:
        return any(self.exchange.glob("state-*"))

    def _start(self) -> dict[str, Any]:
        path, here = self._procedure.file.path, Path(__file__).parent
        environment = _ONE_THREAD | os.environ | {"TMPDIR": str(self.exchange)}
        if path.endswith(".py"):
            arguments: list[Any] = [sys.executable, "-P", "-B", "-u", here / "serve.py"]
            environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
            environment |= {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
        elif rscript := shutil.which("Rscript"):
            arguments = [rscript, here / "serve.R"]
        else:
            raise InputError(f"{path}: an R procedure needs R, and Rscript is not on the PATH.")
        self._process = self._place.start(
            [*arguments, self._token, self.exchange, path], cwd=self.exchange / "folder",
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
            env=environment,
        )  # fmt: skip
        loaded = self._answer(max(self._procedure.timeout, _LEAST_SECONDS_TO_LOAD))
        if loaded.failure:
            output = shown_output(loaded.evidence()) * any(map(bytes.strip, self._output))
            joint = ", " if loaded.failure.startswith("line ") else ": "
            raise InputError(f"{path}{joint}{loaded.failure}.{output}")
        return loaded.values

    def ask(self, replicate: int, request: bytes) -> Answer:
        if self._process.poll() is not None:
            self._start()
        if self._has_failed:
            for path in self.exchange.glob("arguments.*"):
                path.unlink()
        overwrite(self.exchange / "request", request)
        with suppress(OSError):  # if it has just died, no answer comes
            os.write(self._process.stdin.fileno(), b"%d\n" % replicate)  # type: ignore[union-attr]
        answer = self._answer(self._procedure.timeout)
        self._has_failed = bool(answer.failure)
        if not answer.failure and (fault := term_fault(answer.values)):
            return Answer(failure=fault, evidence=self._evidence)
        return answer

    def _answer(self, seconds: float) -> Answer:
        stream: Any = self._process.stdout
        token, said = self._token.encode(), ""
        self._output.clear()
        with self._place.limited(seconds):
            while not said and (line := stream.readline(_LONGEST_LINE)):
                if line.startswith(token):
                    said = line[len(token) :].decode(errors="replace").strip()
                else:
                    self._output.append(line[:10_000])
            status = None if said else self._process.wait()
        if said.startswith("{"):
            return Answer(json.loads(said, parse_int=float), evidence=self._evidence)
        stopped = why_stopped(self._place, seconds)
        failure = said[1:].rstrip(".") or stopped or f"its process ended, with status {status}"
        if re.search(_LOST_FILE, failure):
            failure += ". It runs in a folder of its own, with the files in procedure.files"
        return Answer({}, failure, bool(stopped), self._evidence)

    def _evidence(self) -> Files:
        files = {OUTPUT: b"".join(self._output)}
        for path in self.exchange.glob("arguments.*"):
            files[path.name] = path.read_bytes()
        return files


def load_script(file: UserFile, options: management.Procedure) -> ScriptProcedure:
    """Runs the file once, so that its mistakes are named before a run starts."""
    files = read_listed(options.files)
    with lone_workplace() as place:
        defaults = _Interpreter(ScriptProcedure({}, files, options.timeout, file), place).parameters
    return ScriptProcedure(chosen_parameters(defaults, options), files, options.timeout, file)
