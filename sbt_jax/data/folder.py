"""Reading and writing a folder of inputs."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from typing_extensions import TypeAliasType

from sbt_jax.data.checks.across_files import check_across
from sbt_jax.data.checks.tag_files import TAG_TABLES
from sbt_jax.data.checks.within_a_file import check_table
from sbt_jax.data.label import read_label, write_label
from sbt_jax.data.reading.file_layouts import FileLayout, file_layouts
from sbt_jax.data.reading.files import find_files
from sbt_jax.data.reading.findings import Findings
from sbt_jax.data.reading.frames import NamedFrame, find_frames
from sbt_jax.data.reading.table import Table, read_table
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError
from sbt_jax.settings import Settings

_AGREEMENT = 1e-12  # relative; a spreadsheet keeps only 15 digits


Folder = TypeAliasType("Folder", str | os.PathLike[str])
Data = TypeAliasType("Data", Folder | Mapping[str, pd.DataFrame])
"""A folder of inputs, or their data frames by the names of the files."""
REQUIRED = ("mean_length", "sd_length", "catch")


def read_tables(
    data: Data,
    settings: Settings,
    required: Collection[str] = REQUIRED,
    more: Sequence[FileLayout] = (),
) -> Tables:
    """Every input in `data`, or an `InputError` that lists all their problems.

    All rows are given, whatever `last_year` and `exclude` say. Checks that need a table which is
    absent, and not `required`, are skipped. `more` describes files beyond the usual ones.
    """
    findings, layouts = Findings(), [*file_layouts(settings), *more]
    stems = [layout.stem for layout in layouts]
    paths: Mapping[str, Sequence[Path | NamedFrame]]
    if isinstance(data, Mapping):
        paths, place, label = find_frames(data, stems), "the set of frames", ""
    else:
        inside = Path(data) / "inputs"
        if inside.is_dir() and inside.with_name("run.json").is_file():
            raise InputError(
                f"{data}: this is a run. The inputs that it was given are in {inside}."
            )
        paths = find_files(Path(data), stems, findings)
        place = str(Path(data))
        label = read_label(Path(data))
    tables: dict[str, Table | None] = {}  # None for a file that is there but cannot be read
    files: dict[str, str] = {}
    for layout in layouts:
        name, copies = layout.name, paths[layout.stem]
        if name in tables:
            for path in copies:
                findings.about(path.name).note(f"passed over, since {files[name]} is there.")
        elif copies:
            table = _read_copies(copies, layout, settings, findings)
            if table is not None and table.frame.empty and table.has_every_row:
                table.report.warn("it has a header but no values, so it counts as absent.")
            else:
                tables[name] = None if table is None or table.frame.empty else table
                files[name] = copies[0].name

    _refuse_absent(tables.keys(), required, place, findings)
    check_across(tables, settings)
    if problems := findings.problems:
        raise InputError(problems)
    # The only NaN left is an aerial CV, which the covariance makes needless.
    frames = {name: table.frame.fillna(0.0) for name, table in tables.items() if table}
    return Tables(frames, files, tuple(findings.notes), tuple(findings.warnings), label)


def write_tables(tables: Tables, folder: Path) -> None:
    """Writes clean CSV files from which `read_tables` gets the very same numbers."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in tables.as_inputs().items():
        frame.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
    if tables.label:
        write_label(folder, tables.label)


def _read_copies(
    paths: Sequence[Path | NamedFrame],
    layout: FileLayout,
    settings: Settings,
    findings: Findings,
) -> Table | None:
    """The table in the first of the files that go by one name. The others must agree with it."""
    tables = []
    for path in paths:
        table = read_table(path, layout, findings.about(path.name))
        tables.append(table and check_table(table, settings))
    first, *others = tables
    for other in others:
        if first and other:
            _compare(first, other)
    return first


def _compare(first: Table, other: Table) -> None:
    cause = "this differs from {file}, which goes by the same name. Remove one of the two."
    ours, theirs, file = other.frame, first.frame, first.report.file
    if len(ours) != len(theirs) or list(ours.columns) != list(theirs.columns):
        other.report.refuse("in its rows or columns, " + cause, file=file)
        return
    same = np.isclose(ours.to_numpy(float), theirs.to_numpy(float), _AGREEMENT, 0, equal_nan=True)
    if same.all():
        other.report.note(f"passed over, since {file} holds the same values.")
    else:
        row, column = np.argwhere(~same)[0]
        other.report.refuse(cause, ours.index[row], ours.columns[column], file=file)


def _refuse_absent(
    present: Collection[str], required: Collection[str], folder: str, findings: Findings
) -> None:
    has_tags = any(name in present for name in TAG_TABLES)
    absent = [
        name for name in (*required, *(TAG_TABLES if has_tags else ())) if name not in present
    ]
    for name in dict.fromkeys(absent):
        # Warnings are not shown beside problems, and one of them may well be the explanation.
        hints = [warning for warning in findings.warnings if _mentions(warning, name)]
        findings.about(f"{name}.csv").refuse(
            "{why}, but {folder} has no such file with values.{hints}",
            why="this input is required" if name in required else "the four tag files go together",
            folder=folder,
            hints="".join(f" {hint}" for hint in hints),
        )


def _mentions(warning: str, name: str) -> bool:
    return f" {name}.".casefold() in f" {warning}".casefold()
