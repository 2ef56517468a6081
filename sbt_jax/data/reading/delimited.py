"""From text with commas, semicolons, tabs, bars or spaces between its cells to rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from sbt_jax import limits
from sbt_jax.data.reading.cells import Sheet
from sbt_jax.data.reading.file_layouts import FileLayout
from sbt_jax.data.reading.header import LINES_SEARCHED, Row, find_header, no_header
from sbt_jax.decoding import UnreadableError


def read_delimited(text: str, layout: FileLayout) -> Sheet:
    if not text.strip():
        raise UnreadableError("the file is empty. Remove it if there are no such data.")
    if text.count("\n") > limits.ROWS + LINES_SEARCHED:
        raise UnreadableError(f"the file is over the limit of {limits.ROWS:,} rows.")
    lines = text.split("\n")
    # Spaces come last, or a title such as "CPUE by year" would pass for the header.
    found = find_header(_candidates(lines, ",;\t|"), layout) or find_header(
        _candidates(lines, " "), layout
    )
    if found is None or found.separator is None:
        raise no_header(layout)
    header, *rows = _split(lines[found.number - 1 :], found.number, found.separator)
    if len(header.cells) < len(found.cells):
        raise no_header(layout)
    return Sheet(header, rows, lacks_line_end=bool(lines[-1].strip()))


def _candidates(lines: Sequence[str], separators: str) -> Iterator[Row]:
    """The first lines, each split by itself so that a stray quote in a title does no harm."""
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    for number, line in islice(filled, LINES_SEARCHED):
        for separator in (separator for separator in separators if separator in line):
            try:
                cells: Any = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            yield Row(number, cells, separator)


def _split(lines: Sequence[str], first_number: int, separator: str) -> Iterator[Row]:
    padding = re.compile(rf'" +(?={re.escape(separator)}|$)' if separator != " " else r'" +$')
    comment = re.compile(r"\s*# ")

    def prepared(number: int, line: str) -> str:
        if '"' in line:
            is_comment = number > 0 and comment.match(line)
            line = line.replace('"', "") if is_comment else padding.sub('"', line)
        return line + "\n"

    # Strict, because otherwise an unclosed quote would swallow the rest of the file.
    reader: Any = csv.reader(
        (prepared(number, line) for number, line in enumerate(lines)),
        delimiter=separator,
        skipinitialspace=True,
        strict=True,
    )
    lines_read = 0
    try:
        for cells in reader:
            if reader.line_num > lines_read + 1 and _swallows_a_row(cells, separator):
                raise csv.Error
            yield Row(first_number + lines_read, cells, separator)
            lines_read = reader.line_num
    except csv.Error:
        raise UnreadableError(
            'a quote (") is not closed at the end of its cell, or a cell is far too long. '
            "Is the file cut off?",
            first_number + lines_read,
        ) from None


def _swallows_a_row(cells: Sequence[str], separator: str) -> bool:
    """Whether a cell of several lines is really two stray quotes, such as ditto marks."""
    data = re.compile(rf"(^|{re.escape(separator)})\s*\d[\d.,]*{re.escape(separator)}")
    return any(
        line.count(separator) >= len(cells) - 1 and data.search(line[:200])
        for cell in cells
        for line in cell.split("\n")[1:]
    )
