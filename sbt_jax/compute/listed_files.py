"""The files that go with a user's program. They travel to workers as bytes."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from sbt_jax import limits
from sbt_jax.errors import InputError

Files = dict[str, bytes]  # by their paths within a folder


def files_within(path: Path) -> Files:
    """One file under its own name, or a folder's files under the folder's name."""
    found = sorted(own for own in path.rglob("*") if own.is_file()) if path.is_dir() else [path]
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise OSError("it is neither a file nor a folder")
    if sum(own.stat().st_size for own in found) > limits.PROCEDURE_BYTES:
        raise OSError(
            f"it is over the limit of {limits.PROCEDURE_BYTES // 10**6} MB. Leave it out, and let "
            "the procedure read it by its whole path"
        )
    return {own.relative_to(path.parent).as_posix(): own.read_bytes() for own in found}


def read_listed(paths: Sequence[str]) -> Files:
    files: Files = {}
    places: dict[str, Path] = {}
    for path in map(Path, paths):
        if places.setdefault(path.name, path) != path:
            raise InputError(
                f"Setting procedure.files: {places[path.name]} and {path} have one name, and "
                "would be copied to one folder."
            )
        try:
            files |= files_within(path)
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"Setting procedure.files: {path} cannot be read: {cause}.") from None
    return files


def named_in(command: Sequence[str]) -> dict[str, str]:
    """A digest of each file that a command names by its whole path."""
    digests = {}
    for path in map(Path, command):
        with suppress(OSError):
            if path.is_absolute() and path.is_file():
                with path.open("rb") as file:
                    digests[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def write_files(files: Files, folder: Path) -> None:
    """Any of them may be a program, so all can be run."""
    for name, content in files.items():
        if "/" in name:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        overwrite(folder / name, content, mode=0o700)


def overwrite(path: Path | str, content: bytes, mode: int = 0o600, at: int = 0) -> None:
    """Unlike emptying the file first, this does not make the file system flush it to disk."""
    flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
    descriptor, left = os.open(path, flags, mode), memoryview(content)
    try:
        if at:
            os.lseek(descriptor, at, os.SEEK_SET)
        while left:
            left = left[os.write(descriptor, left) :]
        if os.lseek(descriptor, 0, os.SEEK_END) > at + len(content):
            os.ftruncate(descriptor, at + len(content))
    finally:
        os.close(descriptor)
