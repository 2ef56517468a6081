"""From cells to numbers, under the decimal mark that the whole file points to."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from math import isnan, nan

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from numpy import ndarray

from sbt_jax.data.reading.file_layouts import Kind
from sbt_jax.data.reading.text import simplified, tidy

Cell = str | float  # a workbook's numbers come ready made

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "."}
_POINT, _COMMA = 0, 1
_USUAL_MARK = {",": _POINT, ";": _COMMA}  # by the separator of cells
_PLAIN = re.compile(r"[0-9]+|(0\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))")
_UNGROUPED = [
    re.compile(rf"([+-]?(?:\d+(?:{mark}\d*)?|{mark}\d+))(?:[eE]([+-]?\d{{1,4}}))?( ?%)?", re.ASCII)
    for mark in (r"\.", ",")
]
_GROUPED = [
    re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*(?:{mark}\d*)?", re.ASCII)
    for mark, group in ((r"\.", ","), (",", "."))
]


class Status(IntEnum):
    NUMBER = 0
    BLANK = 1
    NOT_A_NUMBER = 2
    AMBIGUOUS = 3
    OTHER_MARK = 4


@dataclass(frozen=True)
class Numbers:
    values: Float[ndarray, "row column"]  # NaN where the status is not NUMBER
    status: Int[ndarray, "row column"]


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and tidy(cell).casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    return not all(map(isnan, readings(cell)))


def readings(cell: Cell) -> tuple[float, float]:
    """The cell's value if the decimal mark is a point, and if it is a comma; NaN for none."""
    if not isinstance(cell, str):
        return cell, cell
    if plain := _PLAIN.fullmatch(cell):  # nearly every cell, so worth a short cut
        value = float(cell)
        return value, nan if plain[1] else value
    text = tidy(cell)
    return _read(text, _POINT), _read(text, _COMMA)


def _read(text: str, mark: int) -> float:
    if match := _UNGROUPED[mark].fullmatch(text):
        # A percentage moves the exponent, so that 12.3% is exactly the float 0.123.
        exponent = int(match[2] or 0) - (2 if match[3] else 0)
        return float(f"{match[1].replace(',', '.')}e{exponent}")
    if match := _GROUPED[mark].fullmatch(text):
        return float(text.replace(match[1], "").replace(",", "."))
    return nan


def to_numbers(
    cells: Shaped[ndarray, "row column"], kinds: Sequence[Kind], separator: str | None
) -> Numbers:
    codes, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
    codes = codes.reshape(cells.shape)
    distinct_readings = np.array([readings(cell) for cell in distinct]).reshape(-1, 2)
    point, comma = distinct_readings[codes, _POINT], distinct_readings[codes, _COMMA]
    no_number = np.isnan(point) & np.isnan(comma)
    two_ways = (point < comma) | (point > comma)

    mark = _shown_mark(point, comma)
    if mark is None and two_ways.any():
        hints = set(_hints(point, comma, two_ways, kinds, separator))
        mark = hints.pop() if len(hints) == 1 else None
    values, other = (comma, point) if mark == _COMMA else (point, comma)

    status = np.where(np.isnan(values), Status.OTHER_MARK, Status.NUMBER)
    status[no_number] = Status.NOT_A_NUMBER
    if mark is None:
        status[two_ways] = Status.AMBIGUOUS
    else:
        status[_out_of_scale(values, np.abs(values) > np.abs(other), kinds)] = Status.AMBIGUOUS

    blank = np.zeros(len(distinct), bool)
    wordy = np.unique(codes[no_number])
    blank[wordy] = [is_missing(distinct[code]) for code in wordy]
    status[blank[codes]] = Status.BLANK
    percent = np.array(
        [isinstance(cell, str) and ("%" in cell or "％" in cell) for cell in distinct]
    )
    if percent.any():
        status[percent[codes] & [not kind.percent for kind in kinds]] = Status.NOT_A_NUMBER

    for column, kind in enumerate(kinds):
        by_name = {simplified(name): number for name, number in kind.names.items()}
        for row in np.flatnonzero(no_number[:, column]) if by_name else ():
            if (name := simplified(str(cells[row, column]))) in by_name:
                values[row, column], status[row, column] = by_name[name], Status.NUMBER
    return Numbers(np.where(status == Status.NUMBER, values, nan), status)


def _shown_mark(point: Float[ndarray, "row column"], comma: ndarray) -> int | None:
    """The mark that most cells need, of those that can be read in one way only."""
    need_point = np.sum(np.isnan(comma) & ~np.isnan(point))
    need_comma = np.sum(np.isnan(point) & ~np.isnan(comma))
    if need_point == need_comma == 0:
        return None
    return _POINT if need_point >= need_comma else _COMMA


def _hints(
    point: Float[ndarray, "row column"],
    comma: Float[ndarray, "row column"],
    two_ways: Bool[ndarray, "row column"],
    kinds: Sequence[Kind],
    separator: str | None,
) -> Iterator[int]:
    """The decimal marks that weaker evidence points to, when every mark is as in 1.234."""
    for mark, as_decimal, as_thousands in ((_POINT, point, comma), (_COMMA, comma, point)):
        has_mark = two_ways & (np.abs(as_decimal) < np.abs(as_thousands))
        is_usual = _USUAL_MARK.get(separator or "") == mark
        if is_usual and has_mark.any():
            yield mark
        for column in np.flatnonzero(has_mark.any(axis=0)).tolist():
            kind, thousands = kinds[column], as_thousands[has_mark[:, column], column]
            unmarked = point[point[:, column] == comma[:, column], column]
            if kind.highest < 1000:
                yield mark
            elif kind.whole or kind.counted:
                yield 1 - mark
            elif (unmarked >= 1000).any():
                yield mark  # so thousands are not marked in this column
            elif (
                len(unmarked) and (thousands % 10 == 0).any() and (separator, mark) != (",", _POINT)
            ):
                yield 1 - mark  # a format that writes 1.2 as 1,200 would write 5 as 5,000


def _out_of_scale(
    values: Float[ndarray, "row column"],
    grouped: Bool[ndarray, "row column"],
    kinds: Sequence[Kind],
) -> Bool[ndarray, "row column"]:
    """Cells such as 1,234 among 0.9 and 1.5, whose mark is more likely a slip than thousands."""
    doubtful = np.zeros_like(grouped)
    marked_kinds = {id(kinds[c]): kinds[c] for c in np.flatnonzero(grouped.any(axis=0)).tolist()}
    for kind in marked_kinds.values():
        alike = np.array([other is kind for other in kinds])
        largest = np.max(values, where=alike & ~grouped & ~np.isnan(values), initial=0.0)
        smallest = np.min(values, where=alike & grouped, initial=np.inf)
        if not (kind.whole or kind.counted) and 0 < largest < smallest / 100:
            doubtful |= alike & grouped
    return doubtful
