"""From one file to one frame: each cell checked against its column, and each key held once."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy import ndarray

from sbt_jax import limits
from sbt_jax.data.reading.cells import Grid, Sheet, review_last_cell, review_other_columns, to_grid
from sbt_jax.data.reading.delimited import read_delimited
from sbt_jax.data.reading.file_layouts import LARGEST, FileLayout
from sbt_jax.data.reading.findings import MOST_REPEATS, Report, quoted, show, spans
from sbt_jax.data.reading.frames import NamedFrame, read_frame
from sbt_jax.data.reading.header import Label, locate_columns
from sbt_jax.data.reading.numbers import Status, is_number, to_numbers
from sbt_jax.data.reading.workbook import read_workbook
from sbt_jax.decoding import UnreadableError, decode

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Table:
    """A frame under check. A refused cell is NaN, which no further comparison finds at fault."""

    frame: pd.DataFrame
    layout: FileLayout
    report: Report
    header_row: int
    has_every_row: bool  # if not, a check for missing rows would only echo an earlier problem

    def refuse(self, where: Any, column: Label, cause: str, **facts: Any) -> None:
        self.report.refuse_rows(self.frame, where, column, cause, **facts)


def read_table(source: Path | NamedFrame, layout: FileLayout, report: Report) -> Table | None:
    """The rows of a file in its own order, or None if its faults leave nothing to check."""
    try:
        sheet = _read_sheet(source, layout, report)
        grid = to_grid(sheet, layout, report)
        positions = locate_columns(grid.header, layout, report)
    except UnreadableError as error:
        report.refuse("{why}", error.row, why=error.cause)
        return None
    review_other_columns(grid, layout, report)
    review_last_cell(sheet, grid, layout, report)
    values, is_data = _values(grid, positions, layout, report)
    lacking = set(layout.optional) - set(positions)
    layout = replace(layout, keys={k: kind for k, kind in layout.keys.items() if k not in lacking})

    columns = dict(zip(positions, values.T, strict=True))
    if any(key not in columns for key in layout.keys):
        return None
    has_key = np.asarray(~np.isnan([columns[key] for key in layout.keys]).any(axis=0))
    kept = is_data & has_key
    labels: list[Label] = [*layout.columns, *(n for n in positions if isinstance(n, int))]
    block = np.full((kept.sum(), len(labels)), np.nan)
    for i, label in enumerate(labels):
        if label in columns:
            block[:, i] = columns[label][kept]
        elif layout.kind(label).blank == "zero":
            block[:, i] = 0.0
    frame = pd.DataFrame(block, grid.row_numbers[kept], pd.Index(labels, dtype=object))
    for key in layout.keys:
        frame[key] = frame[key].to_numpy(np.int64)
    has_every_row = grid.has_every_row and bool(has_key[is_data].all())
    return Table(frame, layout, report, grid.header.number, has_every_row)


def _read_sheet(source: Path | NamedFrame, layout: FileLayout, report: Report) -> Sheet:
    if isinstance(source, NamedFrame):
        sheet = read_frame(source.frame, layout)
    elif (content := _content(source)).startswith(_ZIP):
        sheet = read_workbook(content, layout, report)
    else:
        sheet = read_delimited(decode(content), layout)
    if sum(bool(row.cells) for row in sheet.rows) > limits.ROWS:
        raise UnreadableError(f"the file is over the limit of {limits.ROWS:,} rows.")
    return sheet


def _content(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise UnreadableError("this is a folder or a broken link, not a file.")
        if (size := path.stat().st_size) > limits.FILE_BYTES:
            raise UnreadableError(f"{size:,} bytes is over the limit of {limits.FILE_BYTES:,}.")
        content = path.read_bytes()
    except OSError as error:
        raise UnreadableError(f"cannot be read: {error.strerror}.") from None
    if content.startswith(_OLD_EXCEL):
        raise UnreadableError("this is an old .xls workbook, or has a password. Save it as .xlsx.")
    return content


def _values(
    grid: Grid, positions: dict[Label, int], layout: FileLayout, report: Report
) -> tuple[Float[ndarray, "row column"], Bool[ndarray, "row"]]:
    """The numbers in the columns that are read, and which rows hold data."""
    labels, cells = list(positions), grid.cells[:, list(positions.values())]
    kinds = [layout.kind(label) for label in labels]
    numbers = to_numbers(cells, kinds, grid.header.separator)
    values, status = numbers.values, numbers.status

    def each(field: str) -> ndarray:
        return np.array([getattr(kind, field) for kind in kinds])

    blank, policy = status == Status.BLANK, each("blank")
    is_filled = ~blank.all(axis=1)
    lacks_index = is_filled & (blank & (policy == "drops row")).any(axis=1)
    if lacks_index.any():
        report.note(f"no value, so a missing year: row {spans(grid.row_numbers[lacks_index])}.")
    is_data = is_filled & ~lacks_index

    too_large = np.abs(values) > LARGEST
    breaks_rule = ~too_large & (
        (values < each("lowest"))
        | (values > each("highest"))
        | (each("above_lowest") & (values == each("lowest")))
        | (each("whole") & (np.floor(values) < values))
    )
    is_word, takes_names = status == Status.NOT_A_NUMBER, each("names").astype(bool)
    for j in np.flatnonzero(each("only_names")):
        breaks_rule[:, j] = is_word[:, j] | np.array([*map(is_number, cells[:, j])], bool)
        is_word[:, j] = False
    needed, zero_fits = blank & (policy == "refused"), ~(each("above_lowest") | each("whole"))
    faults = {
        "{cell} is not a number.": is_word & ~takes_names,
        "{cell} is not a fleet. Use a name or number from {names}.": is_word & takes_names,
        "{cell} could have a decimal mark or a thousands separator, and the rest of the file does "
        "not show which. Write it without a separator, or with a fourth decimal.": (
            status == Status.AMBIGUOUS
        ),
        "{cell} does not have the decimal mark of the rest of the file. Use points throughout, "
        "or commas throughout.": status == Status.OTHER_MARK,
        "the value is blank or NA. Write 0 if it is zero.": needed & zero_fits,
        "the value is blank or NA, but one is needed.": needed & ~zero_fits,
        "{cell} is too large.": too_large,
        "{cell} is impossible: {rule}.": breaks_rule,
    }
    for cause, where in faults.items():
        rows, columns = np.nonzero(where & is_data[:, None])
        for i, j in zip(rows[:MOST_REPEATS], columns[:MOST_REPEATS], strict=True):
            names = ", ".join(f"{name} ({number})" for name, number in kinds[j].names.items())
            facts = {"cell": quoted(cells[i, j]), "rule": kinds[j].rule, "names": names}
            report.refuse(cause, grid.row_numbers[i], labels[j], **facts)
        report.count_more(cause, len(rows))

    values[too_large | breaks_rule] = np.nan
    values[blank & (policy == "zero")] = 0.0
    # In such a column NaN means "not given", and a refused cell must not be reported as that too.
    values[~blank & np.isnan(values) & (policy == "missing")] = 0.0
    return values, is_data


def merge_repeats(table: Table) -> Table:
    """The table sorted by its keys, each once, under the number of the first row that had it."""
    keys = list(table.layout.keys)
    frame = table.frame.iloc[np.lexsort([table.frame[key] for key in reversed(keys)])]
    values, rows = frame.to_numpy(float), frame.index.to_numpy()
    is_first = np.diff(values[:, : len(keys)], axis=0, prepend=np.nan).any(axis=1)
    if is_first.all():
        return replace(table, frame=frame)
    starts, merged = np.flatnonzero(is_first), frame[is_first]
    if table.layout.summed:
        sums = {
            name: np.add.reduceat(frame[name].to_numpy(), starts) for name in table.layout.values
        }
        table.report.note(f"{np.sum(~is_first):,} rows were added to others with the same keys.")
        return replace(table, frame=merged.assign(**sums))

    first = starts[np.cumsum(is_first) - 1]
    differs = (values < values[first]) | (values > values[first])
    conflicts = np.flatnonzero(differs.any(axis=1))
    cause = "{key} is also in row {first}, with a different value ({there} there, {here} here)."
    for i in conflicts[:MOST_REPEATS]:
        j = differs[i].argmax()
        key = ", ".join(
            f"{name} {show(value)}" for name, value in zip(keys, values[i], strict=False)
        )
        facts = {"first": rows[first[i]], "there": values[first[i], j], "here": values[i, j]}
        table.report.refuse(cause, rows[i], frame.columns[j], key=key, **facts)
    table.report.count_more(cause, len(conflicts))
    # Of two repeats, one may lack a value that may be left blank; the other then supplies it.
    if np.isnan(values).any():
        merged = merged.fillna(frame.groupby(first).transform("first")[is_first])
    if len(exact := rows[~is_first & ~differs.any(axis=1)]):
        table.report.note(f"dropped as exact repeats: row {spans(exact)}.")
    return replace(table, frame=merged)
