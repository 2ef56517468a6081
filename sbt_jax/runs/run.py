"""Opening a finished run folder."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from sbt_jax.data.folder import Folder
from sbt_jax.errors import InputError, suggest
from sbt_jax.runs.files import arrays_from_netcdf, table_from_csv
from sbt_jax.settings import Settings, load_settings

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
EXTENSION_FILE = "extension.py"


class Run:
    """A folder that a command wrote. It holds its inputs, settings, seed and versions."""

    def __init__(self, path: Folder) -> None:
        self.path = Path(path)
        if not (self.path / "summary.json").is_file():
            if (self.path / "summary.json").exists() or not (self.path / "run.json").is_file():
                raise InputError(f"{path}: not a run folder; it has no summary.json.")
            raise InputError(f"{path}: this run is unfinished. Repeat its command to continue it.")
        self.summary: dict[str, Any] = self.json("summary.json")
        with self._reading("summary.json"):
            if int(self.summary["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path}: written in format {self.summary['format_version']}, but this "
                    f"version of sbt-jax reads up to format {FORMAT_VERSION}. Upgrade sbt-jax."
                )
            self.kind: str = self.summary["kind"]
            self.converged: bool = self.summary["converged"]

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @cached_property
    def settings(self) -> Settings:
        with self._reading("settings.toml") as path:
            return load_settings(path)

    def has(self, name: str) -> bool:
        """Whether the run holds the file, given with its suffix."""
        return (self.path / name).is_file()

    def table(self, name: str) -> pd.DataFrame:
        """One of the run's CSV tables. The suffix may be left out."""
        with self._reading(f"{name.removesuffix('.csv')}.csv") as path:
            return table_from_csv(path)

    def arrays(self, name: str, group: str | None = None) -> "xr.Dataset":
        """One of the run's NetCDF files, read whole into memory. The suffix may be left out."""
        with self._reading(f"{name.removesuffix('.nc')}.nc") as path:
            return arrays_from_netcdf(path, group)

    def json(self, name: str) -> Any:
        with self._reading(name) as path:
            return json.loads(path.read_bytes())

    @contextmanager
    def _reading(self, name: str) -> Iterator[Path]:
        path = self.path / name
        if not path.exists() and name != "run.json" and name not in self._sizes:
            alike = [file for file in self._sizes if file.endswith(path.suffix) and "/" not in file]
            raise InputError(f"{self.path}: the run has no {name}. {suggest(name, alike)}")
        if not path.exists():
            raise InputError(f"{self.path}: the run has no {name}; it may be damaged.")
        if name not in ("summary.json", "run.json"):
            written = self._sizes.get(name)
            if written is not None and path.stat().st_size != written:
                raise InputError(
                    f"{path}: the run is damaged; this file had {written:,} bytes when it was "
                    f"written, and now has {path.stat().st_size:,}."
                )
        try:
            yield path
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: the run is damaged; {error!r}.") from None

    @cached_property
    def _sizes(self) -> dict[str, int]:
        with self._reading("run.json"):
            return dict(self.json("run.json")["files"])


def is_run(source: Any) -> bool:
    """Whether it is a run or the path of one, rather than inputs or settings."""
    is_path = isinstance(source, str | os.PathLike)
    return isinstance(source, Run) or (is_path and (Path(source) / "run.json").is_file())


def open_run(run: Run | Folder, *kinds: str) -> Run:
    """The run, which must be of one of these kinds if any are given."""
    run = run if isinstance(run, Run) else Run(run)
    if kinds and run.kind not in kinds:
        raise InputError(
            f"{run.path}: a {run.kind} run, but this needs a {' or '.join(kinds)} run."
        )
    return run


def inputs_folder(run: Run) -> Path:
    """Where the run holds its input tables. One that is lost or altered is an error."""
    for name in run._sizes:
        if name.startswith("inputs/") or name == EXTENSION_FILE:
            with run._reading(name):
                pass
    return run.path / "inputs"


def distinct_names(paths: list[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    parts = [path.resolve().parts for path in paths]
    depths = range(1, max(map(len, parts), default=0) + 1)
    depth = next((d for d in depths if len({p[-d:] for p in parts}) == len(set(parts))), 1)
    return ["/".join(own[-depth:]) for own in parts]
