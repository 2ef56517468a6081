"""Which files in a folder are inputs, and which only look as if they were meant to be."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from sbt_jax.data.reading.findings import Findings
from sbt_jax.data.reading.text import simplified
from sbt_jax.errors import InputError

_READ = ("csv", "tsv", "xlsx")  # in order of preference
_NOT_READ = ("", "txt", "tab", "dat", "xls", "xlsm", "xlsb", "ods", "numbers", "gz", "zip")
_HIDDEN = (".", "~$")  # also the lock files of spreadsheets, and what macOS leaves on shares


def find_files(folder: Path, stems: Sequence[str], findings: Findings) -> dict[str, list[Path]]:
    """The files that go by each of `stems`, the most usual spelling first."""
    known = {simplified(stem): stem for stem in stems}
    found: dict[str, list[Path]] = {stem: [] for stem in stems}
    for path in _visible_entries(folder):
        name, ending = simplified(path.stem), simplified(path.suffix)
        report = findings.about(path.name)
        if ending in _READ and name in known:
            found[known[name]].append(path)
        elif ending in _READ and (near := _nearest(path.stem, known)):
            report.warn(f"not read, though its name is close to {near}.csv. Rename it to use it.")
        elif ending in _READ:
            report.note("not read, as no input has this name.")
        elif ending in _NOT_READ and not path.is_dir():
            stem = known.get(name.removesuffix("csv"))
            if stem:
                report.warn(f"not read. Save it as {stem}.csv or {stem}.xlsx to use it.")
    for stem, paths in found.items():
        paths.sort(key=lambda path: (_READ.index(simplified(path.suffix)), path.stem != stem))
    return found


def _visible_entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith(_HIDDEN))
    except FileNotFoundError:
        raise InputError(f"{folder}: no such folder.") from None
    except NotADirectoryError:
        raise InputError(f"{folder}: this is a file. Name the folder of inputs.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}.") from None


def _nearest(stem: str, known: dict[str, str]) -> str | None:
    close = get_close_matches(simplified(stem), known, n=1, cutoff=0.72)
    if close:
        return known[close[0]]
    # A known name with words around it, as in "Copy of cpue (2)".
    words = re.findall(r"[a-z]+|\d+", stem.casefold())
    tails = ["".join(words[start:]) for start in range(len(words))]
    inside = [name for name in known if any(tail.startswith(name) for tail in tails)]
    return known[max(inside, key=len)] if inside else None
