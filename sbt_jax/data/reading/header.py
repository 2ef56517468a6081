"""Finding a file's header, and what each of its headings means."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sbt_jax import limits
from sbt_jax.data.reading.file_layouts import FileLayout, Numbered
from sbt_jax.data.reading.findings import Report, listed, quoted, show, spans
from sbt_jax.data.reading.numbers import Cell, is_number, readings
from sbt_jax.data.reading.text import simplified, tidy
from sbt_jax.decoding import UnreadableError

Label = str | int

LINES_SEARCHED = 200
# R puts an X before a number, and turns the + of a plus group into a point.
_NUMBERED = re.compile(
    r"(?:x|age[ _.]?)?(\d{1,9})(?:[.,]0*)?(?:\+| ?cm)?", re.ASCII | re.IGNORECASE
)


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]
    separator: str | None = None


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not tidy(cell)


def is_comment(cells: Sequence[Cell]) -> bool:
    first = str(cells[0]).lstrip() if cells else ""
    # A spreadsheet's errors (#N/A, #REF!) and its too-narrow cells (####) are data gone wrong.
    is_error = re.fullmatch(r"#N/A|#[A-Z/0]+[!?]|#{2,}", first) and any(map(is_number, cells))
    return first.startswith("#") and not is_error


def labels_of(cells: Sequence[Cell], layout: FileLayout) -> list[Label | None]:
    """The column that each heading names, or None."""
    labels: list[Label | None] = []
    for cell in cells:
        heading = tidy(tidy(show(cell)).lstrip("#"))
        label: Label | None = layout.headings.get(simplified(heading))
        if label is None and (number := _whole_number(heading)) is not None:
            label = number if layout.numbered else layout.headings.get(number)
        labels.append(label)
    is_matrix = layout.numbered is not None and layout.numbered.what == "year"
    if is_matrix and "Year" not in labels and len(cells) > 1 and is_blank(cells[0]):
        labels[0] = "Year" if isinstance(labels[1], int) else None  # R's row names are the years
    return labels


def _whole_number(heading: str) -> int | None:
    if match := _NUMBERED.fullmatch(heading):
        return int(match[1])
    # A number format meant for the values may have reached the header too, as in 3.2E+01.
    whole = (value for value in readings(heading) if value.is_integer() and abs(value) < 1e9)
    return next(map(int, whole), None)


def find_header(rows: Iterable[Row], layout: FileLayout) -> Row | None:
    """The row that names the most columns, and of equals the one nearest above the numbers."""
    best, best_rank, numbers_above = None, (1, False), []
    for row in rows:
        filled = [cell for cell in row.cells if not is_blank(cell)]
        if len(filled) < 2:
            continue
        labels = labels_of(row.cells, layout)
        # Fleets may be headed by numbers, but numbers alone make no header.
        named = any(
            isinstance(label, str) and not is_number(cell)
            for label, cell in zip(labels, row.cells, strict=True)
        )
        rank = (len(set(labels) & set(layout.required)), not is_comment(row.cells))
        if named and rank >= best_rank:
            best, best_rank = row, rank
        elif not named and is_number(filled[0]) and sum(map(is_number, filled)) > len(filled) / 2:
            if best is not None and best_rank[0] == len(layout.required):
                break
            numbers_above.append(row)
    for row in numbers_above if best is not None else ():
        assert best is not None
        is_as_wide = sum(map(is_number, row.cells)) >= best_rank[0]
        if row.number < best.number and row.separator == best.separator and is_as_wide:
            raise UnreadableError(
                f"numbers above the header, which is in row {best.number}, would be lost. "
                "Move them below it, or start the row with # if it is a comment.",
                row.number,
            )
    return best


def no_header(layout: FileLayout) -> UnreadableError:
    numbered = f" and one for each {layout.numbered.what}" if layout.numbered else ""
    return UnreadableError(
        f"no header found. One of the first {LINES_SEARCHED} rows must name the columns "
        f"{', '.join(layout.required)}{numbered}, each in a cell of its own."
    )


def locate_columns(header: Row, layout: FileLayout, report: Report) -> dict[Label, int]:
    """The position of each column that is there: the named ones, then numbered ones in order."""
    positions: dict[Label, int] = {}
    labels = labels_of(header.cells, layout)
    for position, label in enumerate(labels):
        if label in positions:
            cause = "this column is there twice, in places {first} and {second}."
            first = positions[label] + 1
            report.refuse(cause, header.number, label, first=first, second=position + 1)
        elif label is not None:
            positions[label] = position
    others = [c for c, label in zip(header.cells, labels, strict=True) if label is None]
    others = [quoted(cell) for cell in others if not is_blank(cell)]
    for name in layout.required:
        if name not in positions:
            hint = f" Headings that were not recognised: {listed(others)}." if others else ""
            report.refuse("the header lacks this column.{hint}", header.number, name, hint=hint)

    numbers = sorted(label for label in positions if isinstance(label, int))
    if layout.numbered:
        numbers = _usable_numbers(numbers, layout.numbered, header, report)
        for number in numbers[:-1]:
            if tidy(show(header.cells[positions[number]])).endswith("+"):
                report.refuse("only the last column can be a plus group.", header.number, number)
    ordered: list[Label] = [*layout.columns, *numbers]
    return {label: positions[label] for label in ordered if label in positions}


def _usable_numbers(
    numbers: list[int], columns: Numbered, header: Row, report: Report
) -> list[int]:
    kind, row = columns.labels, header.number
    for number in numbers:
        if not kind.lowest <= number <= kind.highest:
            report.refuse("as a heading, {rule}.", row, number, rule=kind.rule)
    numbers = [number for number in numbers if kind.lowest <= number <= kind.highest]
    if not numbers:
        raise UnreadableError(f"the header needs a numbered column for each {columns.what}.", row)
    steps = np.diff(numbers)
    if columns.what == "year" and len(numbers) > limits.YEARS:
        raise UnreadableError(f"{len(numbers):,} years is over the limit of {limits.YEARS}.", row)
    if columns.what == "age" and (steps > 1).any():
        missing = set(range(numbers[0], numbers[-1])) - set(numbers)
        report.refuse("the header has no column for age {ages}.", row, ages=spans(missing))
    if columns.what == "length" and len(numbers) < 2:
        report.refuse("one length alone does not show the width of a bin.", row, numbers[0])
    elif columns.what == "length":
        usual = np.bincount(steps).argmax()
        for i in np.flatnonzero(steps != usual):
            cause = "lengths must be evenly spaced, but this follows {before} in steps of {step}."
            report.refuse(cause, row, numbers[i + 1], before=numbers[i], step=usual)
    return numbers
