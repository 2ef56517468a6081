"""From an .xlsx workbook to the rows of the sheet that holds the table."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from sbt_jax import limits
from sbt_jax.data.reading.cells import Sheet
from sbt_jax.data.reading.file_layouts import FileLayout
from sbt_jax.data.reading.findings import Report, listed, quoted
from sbt_jax.data.reading.header import LINES_SEARCHED, Row, find_header, labels_of, no_header
from sbt_jax.data.reading.numbers import Cell
from sbt_jax.data.reading.text import simplified
from sbt_jax.decoding import UnreadableError

_MOST_CELLS = limits.FILE_BYTES // 2  # as many as the largest CSV file could hold
_LAST_ROW = 2**20  # of any worksheet
_NO_RESULT = "a formula with no saved result"


def read_workbook(content: bytes, layout: FileLayout, report: Report) -> Sheet:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > limits.FILE_BYTES:
                raise UnreadableError(
                    f"unpacked, the workbook is over the limit of {limits.FILE_BYTES:,} bytes."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that we do not use
            return _read(content, layout, report)
    except (UnreadableError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise UnreadableError(
            f"the workbook is damaged, cut off or not an .xlsx file ({quoted(str(error))})."
        ) from None


def _read(content: bytes, layout: FileLayout, report: Report) -> Sheet:
    from openpyxl import load_workbook

    # A formula that was never calculated looks blank among the results, so both are needed.
    with (
        closing(load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as results,
        closing(load_workbook(io.BytesIO(content), read_only=True)) as formulas,
    ):
        headers = {}
        for sheet in results.worksheets:
            top = islice(_rows(sheet, formulas[sheet.title]), LINES_SEARCHED)
            if header := find_header(top, layout):
                headers[sheet.title] = header
        title = _choose_sheet(headers, layout)
        if len(results.worksheets) > 1:
            report.note(f"read from the sheet {quoted(title)}.")
        header = headers[title]
        rows = [row for row in _rows(results[title], formulas[title]) if row.number > header.number]
    if len(rows) * max((len(row.cells) for row in [header, *rows]), default=0) > _MOST_CELLS:
        raise UnreadableError(f"the sheet is over the limit of {_MOST_CELLS:,} cells.")
    return Sheet(header, rows)


def _choose_sheet(headers: dict[str, Row], layout: FileLayout) -> str:
    if not headers:
        raise no_header(layout)
    complete = [
        title
        for title, header in headers.items()
        if set(layout.required) <= set(labels_of(header.cells, layout))
    ]
    named = [title for title in headers if simplified(title) == simplified(layout.stem)]
    if len(complete) > 1 and not named:
        raise UnreadableError(
            f"the sheets {listed([quoted(title) for title in complete])} could each be the table. "
            f"Name the right one {layout.stem}."
        )
    return next(title for title in [*named, *complete, *headers] if title in (complete or headers))


def _rows(results: Any, formulas: Any) -> Iterator[Row]:
    """The rows that hold anything, without their trailing blanks."""
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs write a wrong size, which would hide rows
    row_count = cell_count = 0
    pairs = zip(results.iter_rows(), formulas.iter_rows(), strict=True)
    for number, (row, formula_row) in enumerate(pairs, 1):
        cells = [_cell(result, formula) for result, formula in zip(row, formula_row, strict=True)]
        cell_count += len(cells)
        while cells and cells[-1] == "":
            cells.pop()
        row_count += bool(cells)
        if row_count > limits.ROWS + LINES_SEARCHED or number > _LAST_ROW:
            raise UnreadableError(f"the sheet is over the limit of {limits.ROWS:,} rows.")
        if cell_count > _MOST_CELLS:
            raise UnreadableError(f"the sheet is over the limit of {_MOST_CELLS:,} cells.")
        if cells:
            yield Row(number, cells)


def _cell(result: Any, formula: Any) -> Cell:
    value = result.value
    if value is None:
        # The type "str" marks a formula whose result is the empty text.
        return _NO_RESULT if formula.data_type == "f" and result.data_type != "str" else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value)
