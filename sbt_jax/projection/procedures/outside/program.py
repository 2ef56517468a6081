"""A procedure that is a program: it reads `sbtOMdata` and other files, and writes `tacfile`."""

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
from sbt_jax.projection.procedures.outside.base import Answer, Answering, Decision, OutsideProcedure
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
        words, inputs = self.words(), ChunkInputs(self.layout, seed, replicates)
        folders = self._folders(place, len(replicates))
        if listed := _listed_program(self.command, self.files):
            words[0] = os.curdir + os.sep + listed

        def answers(decision: Decision) -> Iterator[Answer]:
            year = int(self.layout.first_years[decision.number])
            with tempfile.TemporaryFile(dir=place.folder, buffering=0) as output:
                for folder, files in zip(folders, inputs.at(decision), strict=True):
                    for name, content in files.items():
                        if name not in self.files:  # it may bring its own real data
                            overwrite(f"{folder}/{name}", content)
                    yield self._run(place, words, folder, year, output)

        return answers

    def _folders(self, place: Workplace, count: int) -> list[str]:
        """A new one for each replicate. The program is linked, as it may be large."""
        program = _listed_program(self.command, self.files)
        for old in place.folder.glob("replicates-*"):
            shutil.rmtree(old, ignore_errors=True)
        top = Path(tempfile.mkdtemp(prefix="replicates-", dir=place.folder))
        folders, copied = [top / str(i) for i in range(count)], dict(self.files)
        if program:
            overwrite(top / "program", copied.pop(program), mode=0o500)
        for folder in folders:
            folder.mkdir()
            write_files(copied, folder)
            if program:
                try:
                    (folder / program).hardlink_to(top / "program")
                except OSError:
                    write_files({program: self.files[program]}, folder)
        return list(map(str, folders))

    def _run(
        self, place: Workplace, words: list[str], folder: str, year: int, output: Any
    ) -> Answer:
        with suppress(FileNotFoundError):
            os.unlink(f"{folder}/{TACFILE}")  # noqa: PTH108 (a Path costs more than this call)
        if output.tell():
            output.seek(0)
            output.truncate()
        with place.limited(self.timeout, output.fileno()):
            status = _started(place, words, folder, output).wait()
        # Such programs exit with status 1 when all is well, so only the file counts.
        tac, failure = _read_answer(f"{folder}/{TACFILE}", year, status)
        if not (stopped := self.stopped(place)) and not failure:
            return Answer({"tac": tac})
        failure = stopped or failure + _unlisted(words, folder)
        return Answer({}, failure, bool(stopped), partial(self._evidence, Path(folder), output))

    def _evidence(self, folder: Path, output: Any) -> Files:
        output.seek(max(output.seek(0, os.SEEK_END) - _KEPT_OUTPUT, 0))
        return folder_contents(folder, self.files) | {OUTPUT: output.read(_KEPT_OUTPUT)}


def _listed_program(command: tuple[str, ...], files: Files) -> str:
    program = Path(command[0])
    return program.name if program.parent == Path() and program.name in files else ""


def _started(place: Workplace, words: list[str], folder: str, output: Any) -> subprocess.Popen:
    for patience in reversed(range(100)):
        try:
            return place.start(
                words, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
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
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123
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
