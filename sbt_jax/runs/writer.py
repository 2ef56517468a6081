"""Writing a run folder: all at once, or piece by piece so that it can be continued."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import tomli_w
from filelock import FileLock, Timeout

from sbt_jax.data.folder import Folder, write_tables
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError, log
from sbt_jax.outputs import Outputs
from sbt_jax.ranking import ranked
from sbt_jax.runs.files import arrays_as_netcdf, as_json, table_as_csv
from sbt_jax.runs.run import EXTENSION_FILE, FORMAT_VERSION, Run
from sbt_jax.safe_files import write_atomically
from sbt_jax.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

_PROGRAMS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe")  # how scripts and executables start
_LIBRARIES = ("sbt-jax", "jax", "jaxlib", "numpyro", "optax", "equinox", "numpy", "scipy")


class RunWriter:
    """Files appear whole or not at all, and summary.json comes last: it marks a finished run."""

    def __init__(self, folder: Path, destination: Path, record: dict[str, Any]) -> None:
        self.folder = folder
        self._destination = destination
        self._record = record

    def has(self, name: str) -> bool:
        """Whether this piece is on disk from before an interruption."""
        return (self.folder / name).is_file()

    def write(self, name: str, content: bytes | memoryview, mode: int = 0o666) -> None:
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self.folder / name, content, mode)

    def json(self, name: str, value: Any, indent: int | None = 1) -> None:
        self.write(name, as_json(value, indent).encode() + b"\n")

    def tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        for name, table in tables.items():
            self.write(f"{name}.csv", table_as_csv(table))

    def arrays(self, name: str, arrays: "xr.Dataset | dict[str, xr.Dataset]") -> None:
        self.write(f"{name}.nc", arrays_as_netcdf(arrays))

    def save(self, outputs: Outputs, folder: str = "") -> None:
        """Writes all but the summary. `folder` ends in a slash."""
        self.tables({folder + name: table for name, table in outputs.tables.items()})
        for name, arrays in outputs.arrays.items():
            self.arrays(folder + name, arrays)
        for name, content in outputs.files.items():
            if isinstance(content, str):
                self.write(folder + name, content.encode())
            elif isinstance(content, bytes):
                self.write(
                    folder + name, content, 0o777 if content.startswith(_PROGRAMS) else 0o666
                )
            else:
                self.json(folder + name, content)

    def finish(self, outputs: Outputs) -> Run:
        self.save(outputs)
        for leftover in self.folder.rglob(".*.partial"):
            leftover.unlink()
        sizes = {
            path.relative_to(self.folder).as_posix(): path.stat().st_size
            for path in sorted(self.folder.rglob("*"))
            if path.is_file() and path.name != "run.json"
        }
        self.json("run.json", self._record | {"files": sizes})
        heading = {"format_version": FORMAT_VERSION, "kind": self._record["kind"]}
        summary = heading | outputs.summary
        if "warnings" in summary:
            summary["ranked_warnings"] = [
                {"level": one.level, "text": one.text} for one in ranked(summary["warnings"])
            ]
        self.json("summary.json", summary)
        if self.folder != self._destination:
            _move_into_place(self.folder, self._destination)
        return Run(self._destination)


def fingerprint(*parts: Any) -> str:
    """A digest of inputs, settings and anything else that a result depends on."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tables):
            part = {n: (list(f), f.to_numpy(float).tobytes().hex()) for n, f in part.frames.items()}
        elif isinstance(part, Settings):
            part = part.as_table()
        digest.update(json.dumps(part, sort_keys=True).encode())
    return digest.hexdigest()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Admits one writer to a run folder. The lock ends with its process, however that ends."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder.with_name(f".{folder.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another sbt-jax command is writing this run.") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def new_run(
    out: Folder,
    kind: str,
    tables: Tables,
    settings: Settings,
    *,
    overwrite: bool = False,
    resumable: bool = False,
    seed: int | None = None,
    parent: Run | None = None,
    depends_on: Any = None,
) -> Iterator[RunWriter]:
    """Claims `out`, and writes the inputs and settings. Call `finish` on the writer last.

    A resumable run keeps its pieces when interrupted, and finds them again if its inputs,
    settings, parent and `depends_on` are the same.
    """
    destination = Path(out).resolve()
    if parent is not None and parent.path.resolve().is_relative_to(destination):
        raise InputError(f"{out}: this holds the run that is being read. Choose another --out.")
    origin = None if parent is None else fingerprint(parent.summary, parent.json("run.json"))
    if tables.extension is not None:
        settings = settings.model_copy(update={"extension": EXTENSION_FILE})
        depends_on = depends_on, tables.extension.digest
    record = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "seed": seed,
        "versions": {name: version(name) for name in _LIBRARIES},
        "fingerprint": fingerprint(kind, tables, settings, origin, depends_on, version("sbt-jax")),
    }
    if destination.is_file() or (any(destination.glob("*")) and _record_of(destination) is None):
        raise InputError(f"{destination}: exists and is not a run folder. Choose another --out.")
    with locked(destination):
        folder = _working_folder(destination, record, overwrite, resumable)
        writer = RunWriter(folder, destination, record)
        try:
            if not writer.has("run.json"):
                _begin(folder, record, tables, settings)
            yield writer
        except BaseException:
            begun = {"run.json", "settings.toml", "inputs", EXTENSION_FILE}
            kept = {path.name for path in folder.glob("*")} - begun
            if not (resumable and kept):
                shutil.rmtree(folder, ignore_errors=True)
            raise


def _begin(folder: Path, record: dict, tables: Tables, settings: Settings) -> None:
    scratch = folder.with_name(f".{folder.name}.starting")
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        write_tables(tables, scratch / "inputs")
        (scratch / "settings.toml").write_text(tomli_w.dumps(settings.as_table()), encoding="utf-8")
        if tables.extension is not None:
            (scratch / EXTENSION_FILE).write_bytes(tables.extension.file.source.encode())
        (scratch / "run.json").write_text(as_json(record), encoding="utf-8")
        _move_into_place(scratch, folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _working_folder(destination: Path, record: dict, overwrite: bool, resumable: bool) -> Path:
    finished = (destination / "summary.json").exists()
    if finished and not overwrite:
        raise InputError(
            f"{destination}: holds a finished run. Choose another --out, or add --overwrite."
        )
    # A finished run stays readable until the one that replaces it is finished too.
    aside = destination.with_name(f".{destination.name}.partial")
    folder = destination if resumable and not finished else aside
    same = (_record_of(folder) or {}).get("fingerprint") == record["fingerprint"]
    if resumable and same:
        log.info(f"Continuing the unfinished run in {destination}.")
        return folder
    if _record_of(destination) is not None and not (finished or overwrite):
        raise InputError(
            f"{destination}: holds an unfinished run with other inputs or settings. Repeat its "
            "command to continue it, choose another --out, or add --overwrite to discard it."
        )
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def _record_of(folder: Path) -> dict[str, Any] | None:
    try:
        record = json.loads((folder / "run.json").read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and "fingerprint" in record else None


def _move_into_place(source: Path, destination: Path) -> None:
    replaced = destination.with_name(f".{destination.name}.{uuid.uuid4().hex}.replaced")
    try:
        if destination.exists():
            destination.rename(replaced)
        source.rename(destination)
    finally:
        if replaced.exists() and not destination.exists():
            replaced.rename(destination)
        shutil.rmtree(replaced, ignore_errors=True)
