"""The first decision at which a procedure failed, with all that explains it."""

import io
import json
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sbt_jax.compute.listed_files import Files

FIRST_FAILURE = "first_failure"  # its key among the results, and its folder in a run
OUTPUT = "output.txt"
_SHOWN_LINES, _SHOWN_WIDTH = 12, 200
_KEPT_BYTES = 20_000_000


@dataclass(frozen=True)
class Failure:
    replicate: int
    year: int
    cause: str
    files: Files

    def __str__(self) -> str:
        where = f"in replicate {self.replicate} at the decision of {self.year}"
        return f"{where}: {self.cause}.{shown_output(self.files)}"

    def packed(self) -> np.ndarray:
        """As bytes, to travel and be kept with a chunk's results."""
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.comment = json.dumps([self.replicate, self.year, self.cause[:2000]]).encode()
            for name, own in self.files.items():
                archive.writestr(name, own)
        return np.frombuffer(content.getvalue(), np.uint8)

    @classmethod
    def unpacked(cls, packed: np.ndarray) -> "Failure":
        with zipfile.ZipFile(io.BytesIO(packed.tobytes())) as archive:
            replicate, year, cause = json.loads(archive.comment)
            names = [n for n in archive.namelist() if not {"", ".."} & set(n.split("/"))]
            return cls(replicate, year, cause, {name: archive.read(name) for name in names})


def shown_output(files: Files) -> str:
    """The end of what it printed, without the characters that would steer a terminal."""
    text = files.get(OUTPUT, b"")[-100 * _SHOWN_WIDTH :].decode(errors="replace").expandtabs(4)
    lines = [line[:_SHOWN_WIDTH] for line in text.splitlines() if line.strip()][-_SHOWN_LINES:]
    lines = ["".join(filter(str.isprintable, line)) for line in lines]
    return "\n    ".join([" Its output ended:", *lines]) if lines else " It printed nothing."


def folder_contents(folder: Path, leaving: Files) -> Files:
    """The smallest files first, for as long as there is room."""
    sizes = {path: path.stat().st_size for path in folder.rglob("*") if path.is_file()}
    files, room = {}, _KEPT_BYTES
    for path in sorted(sizes, key=sizes.__getitem__):
        name = path.relative_to(folder).as_posix()
        if name not in leaving and (room := room - sizes[path]) >= 0:
            with suppress(OSError):
                files[name] = path.read_bytes()
    return files
