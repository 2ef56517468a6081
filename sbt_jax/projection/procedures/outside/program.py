"""A procedure that is a program: it reads `sbtOMdata` and other files, and writes `tacfile`."""

# ruff: noqa: PTH108, PTH116, PTH123 (a Path costs more than these calls, made at each decision)

import errno
import math
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from sbt_jax.compute.listed_files import Files, named_in, overwrite, read_listed, write_files
from sbt_jax.compute.processes import Workplace
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.arrays import static
from sbt_jax.projection.procedures.base import as_arguments
from sbt_jax.projection.procedures.outside.base import (
    Answer,
    Answering,
    Decision,
    OutsideProcedure,
    why_stopped,
)
from sbt_jax.projection.procedures.outside.failure import OUTPUT, folder_contents
from sbt_jax.projection.procedures.outside.program_inputs import WRITTEN, ChunkInputs, Layout
from sbt_jax.settings import management

TACFILE = "tacfile"
_PLACEHOLDER = re.compile(r"\{(\{\w+\})\}|(?<!\$)\{([A-Za-z_]\w*)\}")  # {{name}} stands for {name}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_ANSWER = re.compile(rf"\s*({_NUMBER})\s+({_NUMBER})\s*")
_LARGEST_TAC = 1e12
_KEPT_OUTPUT = 1_000_000


class ProgramProcedure(OutsideProcedure):
    command: tuple[str, ...] = static()
    layout: Layout = static()

    def identity(self) -> Any:
        return self.command, named_in(self.command)

    def words(self) -> list[str]:
        """The command with its parameters. An array gives a word for each of its numbers."""

        def filled(found: re.Match[str]) -> str:
            values = [] if found[1] else np.ravel(self.parameters[found[2]]).tolist()
            return found[1] or " ".join(repr(float(own)).removesuffix(".0") for own in values)

        words: list[str] = []
        for word in self.command:
            own = _PLACEHOLDER.sub(filled, word)
            words += own.split() if _PLACEHOLDER.fullmatch(word) else [own]
        return words

    def answering(
        self, place: Workplace, seed: int, replicates: Int[ndarray, "replicate"]
    ) -> Answering:
        return _Runner(self, place, ChunkInputs(self.layout, seed, replicates), len(replicates))


class _Runner:
    """One chunk's runs of the program, each replicate's in a folder of its own."""

    def __init__(
        self, procedure: ProgramProcedure, place: Workplace, inputs: ChunkInputs, count: int
    ) -> None:
        self._place, self._inputs, self._words = place, inputs, procedure.words()
        self._files, self._timeout = procedure.files, procedure.timeout
        self._written: dict[str, list[bytes]] = {}
        self._folders = [place.folder / f"replicate-{i}" for i in range(count)]
        for folder in self._folders:
            _make_empty(folder)
        copied = dict(self._files)
        if program := _listed_program(procedure.command, self._files):
            self._words[0] = os.curdir + os.sep + program
            self._link(program, copied.pop(program))
        for folder in self._folders:
            write_files(copied, folder)

    def _link(self, name: str, content: bytes) -> None:
        """A program may be large, so its folders share one copy."""
        shared = self._folders[0] / name
        overwrite(shared, content, mode=0o700)
        for folder in self._folders[1:]:
            try:
                os.link(shared, folder / name)
            except OSError:
                write_files({name: content}, folder)

    def __call__(self, decision: Decision) -> Iterator[Answer]:
        year, folders = int(self._inputs.layout.first_years[decision.number]), self._folders
        for folder, (whole, added) in zip(
            map(str, folders), self._inputs.at(decision), strict=True
        ):
            for name, content in whole.items():
                if name not in self._files:  # it may bring its own real data
                    overwrite(f"{folder}/{name}", content)
            for name, content in added.items():
                self._append(f"{folder}/{name}", content)
        with tempfile.TemporaryFile(dir=self._place.folder, buffering=0) as output:
            for folder in map(str, folders):
                yield self._run(folder, year, output)

    def _append(self, path: str, content: bytes) -> None:
        parts = self._written.setdefault(path, [])
        size = sum(map(len, parts))
        parts.append(content)
        with suppress(FileNotFoundError):
            if size and os.stat(path).st_size == size:
                return overwrite(path, content, at=size)
        return overwrite(path, b"".join(parts))  # it is new, or the program has changed it

    def _run(self, folder: str, year: int, output: Any) -> Answer:
        with suppress(FileNotFoundError):
            os.unlink(f"{folder}/{TACFILE}")
        if output.tell():
            output.seek(0)
            output.truncate()
        with self._place.limited(self._timeout, output.fileno()):
            status = _started(self._place, self._words, folder, output).wait()
        # Such programs exit with status 1 when all is well, so only the file counts.
        tac, failure = _read_answer(f"{folder}/{TACFILE}", year, status)
        if not (stopped := why_stopped(self._place, self._timeout)) and not failure:
            return Answer({"tac": tac})
        failure = stopped or failure + _unlisted(self._words, folder)
        return Answer({}, failure, bool(stopped), partial(self._evidence, Path(folder), output))

    def _evidence(self, folder: Path, output: Any) -> Files:
        output.seek(max(output.seek(0, os.SEEK_END) - _KEPT_OUTPUT, 0))
        return folder_contents(folder, self._files) | {OUTPUT: output.read(_KEPT_OUTPUT)}


def _make_empty(folder: Path) -> None:
    """Of all but the files that each decision overwrites. Making those anew is slow."""
    folder.mkdir(exist_ok=True)
    for entry in list(os.scandir(folder)):
        if entry.is_dir(follow_symlinks=False):
            shutil.rmtree(entry)
        elif entry.name not in WRITTEN or entry.is_symlink():
            Path(entry).unlink()


def _listed_program(command: tuple[str, ...], files: Files) -> str:
    program = Path(command[0])
    return program.name if program.parent == Path() and program.name in files else ""


def _started(place: Workplace, words: list[str], folder: str, output: Any) -> subprocess.Popen:
    # Windows would look for ./name in our own folder.
    whole = folder + words[0][1:] if words[0].startswith(os.curdir + os.sep) else None
    for patience in reversed(range(100)):
        try:
            return place.start(
                words, executable=whole, cwd=folder, stdin=subprocess.DEVNULL, stdout=output,
                stderr=output,
            )  # fmt: skip
        except OSError as error:
            # Another thread's new process may hold the file open for a moment after its copying.
            if error.errno != errno.ETXTBSY or not patience:
                cause = error.strerror
                break
            time.sleep(0.02)
    raise InputError(
        f"Setting procedure.command: {words[0]} cannot be started in {folder}: {cause}. It must be "
        "built for this machine, or be a script that starts with #!. TMPDIR chooses that folder."
    )


def _read_answer(path: str, year: int, status: int) -> tuple[float, str]:
    """The TAC, or what is wrong with the file."""
    try:
        with open(path, "rb", buffering=0) as file:
            text = re.sub(r"(?m)^\s*#.*", "", file.read(10_000).decode("utf-8-sig", "replace"))
    except OSError:
        ending = f"ended with status {status}"
        if status < 0:
            ending = f"was ended by a signal ({signal.strsignal(-status)})"
        return math.nan, f"it wrote no {TACFILE}, and {ending}"
    if not (found := _ANSWER.fullmatch(text)):
        return math.nan, f"its {TACFILE} must hold a year and a TAC, not {text.strip()[:60]!r}"
    its_year, tac = (float(word.lower().replace("d", "e")) for word in found.groups())
    if its_year != year:
        return math.nan, f"its {TACFILE} is for {found[1]}, not for {year}"
    if not 0 <= tac <= _LARGEST_TAC:
        return math.nan, f"its {TACFILE} has the impossible TAC {found[2]}"
    return tac, ""


def _unlisted(words: list[str], folder: str) -> str:
    like_files = (word for word in words[1:] if re.fullmatch(r"[\w./-]{1,99}\.[A-Za-z]\w*", word))
    lacking = [word for word in like_files if not Path(folder, word).exists()]
    return f". If it reads {lacking[0]}, list that in procedure.files" if lacking else ""


def load_program(options: management.Procedure, layout: Layout) -> ProgramProcedure:
    command, files = tuple(options.command), read_listed(options.files)
    named = {found[2] for word in command for found in _PLACEHOLDER.finditer(word) if found[2]}
    problems = [
        f"Setting procedure.command: {{{name}}} has no value in procedure.parameters. "
        + (suggest(name, options.parameters) + " " if options.parameters else "")
        + f"For the braces themselves, write {{{{{name}}}}}."
        for name in sorted(named - options.parameters.keys())
    ]
    problems += [
        f"Setting procedure.parameters: the command has no {{{name}}}, so the program would never "
        "see it."
        for name in options.parameters
        if name not in named
    ]
    problems += [
        f"Setting procedure.files: {name} is written anew for each decision, so leave it out."
        for name in (*WRITTEN, TACFILE)
        if name in files
    ]
    if not _listed_program(command, files) and not shutil.which(command[0]):
        is_there = Path(command[0]).is_file()
        problems.append(
            f"Setting procedure.command: {command[0]} "
            + ("may not be run; give it the right with chmod +x." if is_there else "was not found.")
            + " Write each word as an item of its own." * (" " in command[0] and not is_there)
        )
    if problems:
        raise InputError(problems)
    parameters: dict[str, Any] = as_arguments(options.parameters)
    return ProgramProcedure(parameters, files, options.timeout, command, layout)
