"""How a layer of settings chooses a procedure, and where that procedure's files are."""

import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sbt_jax.settings.management import CONTROL_FILE, PROGRAM, is_named_procedure

Table = Mapping[str, Any]
_REDIRECTION = r"(\s[12&])?\s*>>?\s*(?!\s|>|(\./)?tacfile\b)(&[12]|[^\s<>|&;]+)"
_WORD = r"""'[^']*'|"[^"]*"|\S+"""
_ADMB_INPUTS = (".dat", ".pin")  # which an ADMB program reads under its own name


class ControlTable(dict[str, Any]):
    """A control file's settings. Its `program` stays out of them until it is asked for."""

    program: Table | None = None


def choosing(layer: Table) -> Table:
    """The layer, made to replace a procedure of the other kind from an earlier one."""
    given = layer.get("procedure")
    if not isinstance(given, Mapping):
        return layer
    if given.get("command") and "name" not in given:
        return {**layer, "procedure": {**given, "name": PROGRAM}}
    if isinstance(name := given.get("name"), str) and is_named_procedure(name):
        return {**layer, "procedure": {"command": [], **given}}
    return layer


def without_replaced_program(table: Table, layer: Table) -> Table:
    """A program's files and parameters do not pass to the procedure that takes its place."""
    old, new = (own.get("procedure") for own in (table, layer))
    if not (isinstance(old, Mapping) and isinstance(new, Mapping) and "command" in new):
        return table
    before, after = ([Path(word).name for word in _words(own, "command")[:1]] for own in (old, new))
    if not before or before == after:
        return table
    return {**table, "procedure": {**old, "files": [], "parameters": {}}}


def with_asked_programs(layers: list[Table]) -> list[Table]:
    """Where a layer asks for a control file's program, it gets that of the nearest before it."""
    programs = {i: own.program for i, own in enumerate(layers) if isinstance(own, ControlTable)}
    resolved = list(layers)
    for i, layer in enumerate(layers):
        given = layer.get("procedure")
        if programs and isinstance(given, Mapping) and given.get("name") == CONTROL_FILE:
            nearest = max((at for at in programs if at < i), default=min(programs))
            if (program := programs[nearest]) is not None:
                own = {**given, **program, "files": program["files"] + _words(given, "files")}
                resolved[i] = {**layer, "procedure": own}
    return resolved


def program_of(line: str, name: str, folder: Path) -> dict[str, Any]:
    """A control file's command line as settings, with the files in `folder` that it names."""
    line = re.sub(_REDIRECTION, "", line)  # its output is kept anyway, to explain a failure
    words = [word.strip("\"'") for word in re.findall(_WORD, line)]
    inputs = [Path(words[0]).stem + suffix for suffix in _ADMB_INPUTS]
    names = dict.fromkeys(word.removeprefix("./") for word in [*words, *inputs])
    files = [
        str(folder.absolute() / own)
        for own in names
        if Path(own).name == own and own not in ("tacfile", "sbtOMdata") and _is_file(folder / own)
    ]
    command = words
    if re.search(r"[<>|&;]", line):
        is_copied = Path(words[0]).name == words[0] and _is_file(folder / words[0])
        command = ["sh", "-c", "./" * is_copied + line.lstrip()]
    label = PROGRAM if is_named_procedure(name) else name
    return {"name": label} | located({"command": command, "files": files}, folder)


def located(given: Any, folder: Path) -> dict[str, list[str]]:
    """A procedure's `command` and `files`, with paths from `folder` made whole.

    A program written as ./name joins the files. One that is elsewhere is run where it is.
    """
    if not isinstance(given, Mapping):
        return {}
    command = _words(given, "command")
    files = [_whole(folder, name) for name in _words(given, "files")]
    if command and command[0]:
        program = Path(command[0])
        is_beside = program.parent == Path() and _is_file(folder / program)
        if program.parent != Path():
            command = [_whole(folder, command[0]), *command[1:]]
        elif (
            is_beside
            and program.name not in [Path(file).name for file in files]
            and (command[0] != program.name or not shutil.which(program.name))
        ):
            files.append(_whole(folder, program.name))
    if "files" in given and given["files"] != _words(given, "files"):
        return {}  # of the wrong type, and left for the settings to refuse
    return {key: words for key, words in [("command", command), ("files", files)] if words}


def _words(table: Table, key: str) -> list[str]:
    words = table.get(key)
    return words if isinstance(words, list) and all(isinstance(w, str) for w in words) else []


def _whole(folder: Path, name: str) -> str:
    # Links stay: a virtual environment's Python is one.
    return os.path.abspath(folder / os.path.expanduser(name))  # noqa: PTH100, PTH111


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 (unlike Path's, it takes any word)
