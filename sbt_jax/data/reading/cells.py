"""A file's rows as a grid under its header, and what becomes of the cells that do not fit."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int, Shaped
from numpy import ndarray

from sbt_jax.data.reading.file_layouts import FileLayout
from sbt_jax.data.reading.findings import Report, listed, quoted, show, spans
from sbt_jax.data.reading.header import Row, is_blank, is_comment, labels_of
from sbt_jax.data.reading.numbers import Cell, is_missing, is_number, readings
from sbt_jax.data.reading.text import simplified, tidy

# What R, readr and pandas call a column of row names once it has been read and written again.
_ROW_NAMES = re.compile(
    r"|x(\.\d+)?|\.\.\.\d+|unnamed: \d+(\.\d+)?|row[ ._]?(names?)?|index|id|no\.?|#"
)
_NOT_A_FLEET = re.compile(r".*total.*|sum|all|tac|(note|comment|remark|source|adjust).*")
_LIKE_A_LABEL = re.compile(r"\d|^#|\+|^plus|^inf$")
_LIKE_A_CV = re.compile(r"cv.*|.*cv|vc|c|coef.*var.*|(log|ln)?(se|sd)|sigma|std(err(or)?|dev)?")


@dataclass(frozen=True)
class Sheet:
    header: Row
    rows: list[Row]
    lacks_line_end: bool = False


@dataclass(frozen=True)
class Grid:
    header: Row
    row_numbers: Int[ndarray, "row"]
    cells: Shaped[ndarray, "row column"]
    has_every_row: bool


def to_grid(sheet: Sheet, layout: FileLayout, report: Report) -> Grid:
    """The rows that hold data. One that may have lost or gained a cell is refused."""
    header, rows = sheet.header, _data_rows(sheet, layout, report)
    if header.separator is not None and _has_unheaded_row_names(header, rows):
        header = header._replace(cells=["", *header.cells])
    kept = rows if header.separator is None else _rows_in_line(header, rows, layout, report)
    width = max([len(header.cells), *(len(row.cells) for row in kept if not header.separator)])
    cells = np.full((len(kept), width), "", object)
    for i, row in enumerate(kept):
        cells[i, : len(row.cells)] = row.cells[:width]
    header = header._replace(cells=header.cells + [""] * (width - len(header.cells)))
    return Grid(header, np.array([row.number for row in kept], int), cells, len(kept) == len(rows))


def _data_rows(sheet: Sheet, layout: FileLayout, report: Report) -> list[Row]:
    header = sheet.header.cells
    # A note in the first column may well start with #, and must not take its row with it.
    starts_with_notes = labels_of(header[:1], layout) == [None] and not is_blank(header[0])
    rows, comments = [], []
    for row in sheet.rows:
        first = row.cells[0] if row.cells else ""
        if isinstance(first, str) and not first.isdigit():
            if all(map(is_blank, row.cells)):
                continue
            if is_comment(row.cells) and not (starts_with_notes and len(row.cells) >= len(header)):
                comments.append(row.number)
                continue
            if first == header[0] and row.cells == header:  # where two files were joined
                continue
        rows.append(row)
    if comments:
        report.note(f"left out as comments, since they start with #: row {spans(comments)}.")
    return rows


def _has_unheaded_row_names(header: Row, rows: Sequence[Row]) -> bool:
    """R's write.table gives its row names no cell in the header."""
    if not rows or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    names = {tidy(str(row.cells[0])) for row in rows}
    are_row_numbers = len(names) == len(rows) and all(map(str.isdecimal, names))
    are_years = min(map(len, names)) >= 4
    return are_row_numbers and not are_years and not all(is_blank(r.cells[-1]) for r in rows)


def _rows_in_line(
    header: Row, rows: Sequence[Row], layout: FileLayout, report: Report
) -> list[Row]:
    named = max(i for i, cell in enumerate(header.cells) if not is_blank(cell)) + 1
    last = labels_of(header.cells, layout)[named - 1]
    longest = len(header.cells)
    if header.separator == "," and (last is None or layout.kind(last).blank != "refused"):
        # A number split by a comma could push a blank off the end, and only the count would tell.
        usual = Counter(len(row.cells) for row in rows).most_common(1)
        longest = max(longest, usual[0][0] if usual else 0)
    elif rows:
        longest = max(len(row.cells) for row in rows)
    kept = []
    for row in rows:
        if len(row.cells) < named:
            report.refuse(
                "the row stops after {count} of {named} cells. Is the file cut off? "
                "(If the row is a comment, start it with #.)",
                row.number,
                tidy(str(header.cells[len(row.cells)]))[:40] or len(row.cells) + 1,
                count=len(row.cells),
                named=named,
            )
        elif len(row.cells) > longest or not all(map(is_blank, row.cells[len(header.cells) :])):
            report.refuse(
                "the row has {count} cells, but the header has {named}. "
                "A number or note with a comma in it needs quotes.",
                row.number,
                count=len(row.cells),
                named=named,
            )
        else:
            kept.append(row)
    return kept


def review_other_columns(grid: Grid, layout: FileLayout, report: Report) -> None:
    """Mentions the columns that are left out, and refuses those that seem to hold data."""
    header, labels = grid.header, labels_of(grid.header.cells, layout)
    first_read = min(i for i, label in enumerate(labels) if label is not None)
    left_out = []
    for position in (i for i, label in enumerate(labels) if label is None):
        heading = tidy(show(header.cells[position]))
        filled = [cell for cell in set(grid.cells[:, position]) if not is_missing(cell)]
        numbers = {cell for cell in filled if is_number(cell)}
        if not heading and not filled:
            continue
        left_out.append(quoted(heading) if heading else f"the unnamed one in place {position + 1}")
        if not numbers or (_ROW_NAMES.fullmatch(heading.lower()) and position < first_read):
            continue
        if not heading:
            i = next(i for i, cell in enumerate(grid.cells[:, position]) if cell in numbers)
            report.refuse(
                "{cell} in place {place} has no heading. Name the column or remove it; "
                "a number with a comma in it needs quotes.",
                grid.row_numbers[i],
                cell=quoted(grid.cells[i, position]),
                place=position + 1,
            )
        elif not _ROW_NAMES.fullmatch(heading.lower()) and len(numbers) > len(filled) / 2:
            absent = [name for name in layout.optional if name not in labels]
            _review_numbers(heading[:40], numbers, absent, header.number, layout, report)
    if left_out:
        report.note(f"columns left out: {listed(left_out)}.")


def _review_numbers(
    heading: str,
    numbers: set[Cell],
    absent: list[str],
    row: int,
    layout: FileLayout,
    report: Report,
) -> None:
    name = simplified(heading)
    if layout.by_fleet and not _NOT_A_FLEET.fullmatch(name):
        if any(0 not in readings(cell) for cell in numbers):
            report.refuse(
                "this is not one of the fleets in the setting catch.fleets ({fleets}), so its "
                "catch would be lost. Add it to a fleet's column, or remove it.",
                row,
                heading,
                fleets=", ".join(layout.values),
            )
    elif layout.numbered and (_LIKE_A_LABEL.search(name) or is_missing(heading)):
        cause = "this heading is not a whole {what}, so the numbers under it would be lost."
        report.refuse(cause, row, heading, what=layout.numbered.what)
    elif "CV" in absent and _LIKE_A_CV.fullmatch(re.sub(r"\W", "", name)):
        report.warn("left out. If it is the coefficient of variation, name it CV.", row, heading)


def review_last_cell(sheet: Sheet, grid: Grid, layout: FileLayout, report: Report) -> None:
    """Without a final line end, looks for signs that the file stops inside its last cell."""
    if not (sheet.lacks_line_end and len(grid.cells)):
        return
    row, cells, _ = sheet.rows[-1]
    labels = labels_of(grid.header.cells, layout)
    if row != grid.row_numbers[-1] or len(cells) > len(labels) or labels[len(cells) - 1] is None:
        return
    label = labels[len(cells) - 1]
    *above, last = (tidy(cell) for cell in grid.cells[:, len(cells) - 1])

    def decimals(text: str) -> int:
        return len(match[1]) if (match := re.search(r"[.,](\d*)$", text)) else -1

    if decimals(last) == 0 and is_number(last) and all(decimals(text) != 0 for text in above):
        report.refuse("the file is cut off inside {cell}.", row, label, cell=quoted(last))
    elif (len(above) >= 5 or (above and not last)) and (
        len(last) < min(map(len, above)) or decimals(last) < min(map(decimals, above))
    ):
        report.warn(
            f"the file has no final line end, and {quoted(last)} is shorter than every cell "
            "above it. Is the file cut off?",
            row,
            label,
        )
