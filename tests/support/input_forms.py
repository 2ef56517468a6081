"""Rewrites a folder of clean inputs as people really save them, or with a known fault.

`rewrite(clean, target, name)` works on any folder that `write_tables` wrote, for each name in

- `FORMS`, which must read to the very same tables;
- `RESCALINGS`, which change the compositions' scale and so must give the same model results;
- `FAULTS`, which must be refused in a message that holds each of `FAULTS[name].words`.
"""

import csv
import io
import random
import re
import shutil
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

INDICES = ("cpue", "trolling_index", "aerial_survey")
COMPOSITIONS = ("length_freq", "lf_assessment", "age_freq")
YEAR_COLUMNS = {"Year", "RelYear", "RecYear", "Cohort", "CaptureYear", "cohort1", "cohort2"}
FLEETS = {"1": "LL1", "2": "LL2", "3": "LL3", "4": "LL4", "5": "Indonesia", "6": "Australia"}


def rewrite(clean, target, name, files=None):
    """Copies `clean` to `target`, with every file (or the stems in `files`) in the named form."""
    shutil.copytree(clean, target, copy_function=shutil.copyfile, dirs_exist_ok=True)
    if name in FAULTS:
        FAULTS[name].change(Path(target) / FAULTS[name].file)
        return Path(target)
    for path in sorted(Path(target).glob("*.csv")):
        if files is None or path.stem in files:
            (FORMS | RESCALINGS)[name](path)
    return Path(target)


def read_rows(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def write_rows(path, rows, encoding="utf-8", above="", lineterminator="\n", **dialect):
    text = io.StringIO()
    csv.writer(text, lineterminator=lineterminator, **dialect).writerows(rows)
    path.write_bytes((above.replace("\n", lineterminator) + text.getvalue()).encode(encoding))


def write_workbook(path, rows, as_text=False):
    from openpyxl import Workbook

    book = Workbook()
    for row in rows:
        book.active.append(row)
    for cell in (cell for row in book.active.iter_rows() for cell in row):
        if not as_text and re.fullmatch(r"-?\d[\d.e+-]*", str(cell.value)):
            cell.data_type = "n"  # the digits as they are; openpyxl would round a float to 16
    book.save(path)


def saved(change=None, **options):
    """The form that `change(rows, stem)` and the options of `write_rows` make."""

    def form(path):
        rows = read_rows(path)
        write_rows(path, change(rows, path.stem) if change else rows, **options)

    return form


def cells(change):
    """A change of each cell below the header, by `change(cell, heading, stem)`."""
    return lambda rows, stem: [
        rows[0],
        *([change(c, h, stem) for c, h in zip(row, rows[0], strict=True)] for row in rows[1:]),
    ]


def headings(change):
    return lambda rows, _: [[change(heading) for heading in rows[0]], *rows[1:]]


def numbers(decimal=".", thousands=""):
    def change(cell, heading, _):
        if thousands and cell and heading not in YEAR_COLUMNS:
            cell = f"{Decimal(cell):,f}"
        return cell.translate({ord("."): decimal, ord(","): thousands})

    return cells(change)


def _shuffled(items):
    return random.Random(0).sample(list(items), len(items))


def _shuffled_columns(rows, _):
    order = _shuffled(range(len(rows[0])))
    return [[row[i] for i in order] for row in rows]


def _r_habits(rows, stem, corner=("",)):
    rows = cells(
        lambda c, h, s: "NA" if s == "age_freq" and h.isdigit() and not float(c or 0) else c
    )(rows, stem)
    header = [f"X{heading}" if heading.isdigit() else heading for heading in rows[0]]
    return [[*corner, *header], *([str(i), *row] for i, row in enumerate(rows[1:], 1))]


def _missing_index_year(mark):
    def change(rows, stem):
        if stem not in INDICES:
            return rows
        years = {int(row[0]) for row in rows[1:]}
        year = min(set(range(min(years), max(years) + 2)) - years)
        return [*rows[:2], [str(year), *[mark] * (len(rows[0]) - 1)], *rows[2:]]

    return change


def _fleet_numbers(rows, stem):
    by_name = {name: number for number, name in FLEETS.items()}
    return headings(lambda h: by_name.get(h, h) if stem.startswith("catch") else h)(rows, stem)


def _fleet_names(cell, heading, _):
    return (FLEETS | {"7": "cpue"}).get(cell, cell) if heading == "Fishery" else cell


def _with_notes(note):
    return lambda rows, _: [[*rows[0], "Note"], [*rows[1], note], *([*r, ""] for r in rows[2:])]


def _workbook(above=(), as_text=False):
    def form(path):
        write_workbook(path.with_suffix(".xlsx"), [*above, *read_rows(path)], as_text)
        path.unlink()

    return form


def _scaled(factor, suffix=""):
    def change(cell, heading, stem):
        is_share = stem in COMPOSITIONS and heading.isdigit() and cell
        return f"{Decimal(cell) * factor:f}{suffix}" if is_share else cell

    return saved(cells(change))


_FULL_WIDTH = {code: code + 0xFEE0 for code in b"0123456789."}

FORMS: dict[str, Callable[[Path], object]] = {
    "byte-order-mark": saved(encoding="utf-8-sig"),
    "utf-16": saved(encoding="utf-16", delimiter="\t", lineterminator="\r\n"),
    "utf-16-without-mark": saved(encoding="utf-16-be"),
    "windows-code-page": saved(_with_notes("révisé ±5°"), encoding="cp1252", above="Données\n"),
    "japanese-code-page": saved(
        _with_notes("暫定値の表"), encoding="cp932", above="ミナミマグロ\n"
    ),
    "korean-code-page": saved(encoding="cp949", above="남방참다랑어 어획량\n"),
    "full-width-digits": saved(cells(lambda c, *_: c.translate(_FULL_WIDTH)), encoding="cp932"),
    "windows-line-ends": saved(lineterminator="\r\n"),
    "mac-line-ends": saved(lineterminator="\r"),
    "no-final-line-end": lambda path: path.write_bytes(path.read_bytes().rstrip()),
    "tabs": saved(delimiter="\t"),
    "semicolons": saved(delimiter=";", above="sep=;\n"),
    "decimal-commas": saved(numbers(","), delimiter=";"),
    "quoted-decimal-commas": saved(numbers(",")),
    "quoted": saved(quoting=csv.QUOTE_ALL),
    "thousands-commas": saved(numbers(".", ",")),
    "thousands-points": saved(numbers(",", "."), delimiter=";"),
    "thousands-spaces": saved(numbers(",", "\u00a0"), delimiter=";", encoding="cp1252"),
    "title": saved(above='"CPUE and catch, by Year\nYear, 2026 edition,,\n\n'),
    "comments": saved(lambda rows, _: [*rows, ["# end"]], above="# Year, CPUE, Age, SD\n# 1,2,3\n"),
    "blank-rows": saved(lambda rows, _: [[], rows[0], [""] * 3, rows[1], [], *rows[2:], [" "]]),
    "trailing-empty-columns": saved(lambda rows, _: [[*row, "", ""] for row in rows]),
    "padded-cells": saved(lambda rows, _: [[f" {cell} " for cell in row] for row in rows]),
    "note-column": saved(_with_notes('revised, see "B"\nof 2020')),
    "xlsx": _workbook(),
    "xlsx-with-title-and-text": _workbook([["Inputs for 2026"], []], as_text=True),
    "file-name-case": lambda path: path.rename(path.with_name(path.name.upper())),
    "file-name-spaces": lambda path: path.rename(path.with_name(f" {path.stem} .csv")),
    "heading-case": saved(headings(str.swapcase)),
    "heading-spaces": saved(headings(lambda heading: f" {heading.replace('_', ' ')}  ")),
    "column-order": saved(_shuffled_columns),
    "row-order": saved(lambda rows, _: [rows[0], *_shuffled(rows[1:])]),
    "repeated-row": saved(lambda rows, stem: rows if "POPs" in stem else [*rows, rows[1]]),
    "r-write-csv": saved(_r_habits, quoting=csv.QUOTE_ALL),
    "r-write-table": saved(lambda rows, stem: _r_habits(rows, stem, corner=()), delimiter=" "),
    "years-as-floats": saved(cells(lambda c, h, _: f"{c}.0" if h in YEAR_COLUMNS else c)),
    "fleet-names": saved(cells(_fleet_names)),
    "fleet-numbers": saved(_fleet_numbers),
    "blank-index-year": saved(_missing_index_year("")),
    "na-index-year": saved(_missing_index_year("NA")),
}

RESCALINGS: dict[str, Callable[[Path], object]] = {
    "percentages": _scaled(100),
    "percent-signs": _scaled(100, "%"),
    "counts": _scaled(4096),
}


class Fault(NamedTuple):
    file: str
    change: Callable[[Path], object]
    words: tuple[str, ...]


def set_cells(row, values):
    """Sets cells by heading in a row, numbered as in a spreadsheet. `int` is every numbered one."""

    def change(rows, _):
        for i, heading in enumerate(rows[0]):
            key = int if heading.isdigit() and heading not in values else heading
            rows[row - 1][i] = values.get(key, rows[row - 1][i])
        return rows

    return saved(change)


def _bad_cell(file, row, column, value, cause, others=None):
    change = set_cells(row, {column: value} | (others or {}))
    return Fault(file, change, (f"{file}, row {row}, column {column}", cause))


def _repeat_with_another_value(rows, _):
    return [*rows[:2], [rows[1][0], str(float(rows[1][1]) + 0.5), *rows[1][2:]], *rows[2:]]


def _without_last_years(rows, _):
    last = max(int(row[0]) for row in rows[1:])
    return [rows[0], *(row for row in rows[1:] if int(row[0]) < last - 1)]


def _impossible_correlation(rows, _):
    rows[1][2] = rows[2][1] = str(float(rows[1][1]) + float(rows[2][2]))
    return rows


def _cut_mid_row(path):
    path.write_bytes(path.read_bytes().rsplit(b",", 2)[0])


FAULTS: dict[str, Fault] = {
    "repeated-year": Fault(
        "cpue.csv",
        saved(_repeat_with_another_value),
        ("cpue.csv, row 3, column CPUE", "also in row 2"),
    ),
    "negative-catch": _bad_cell("catch.csv", 3, "LL1", "-5", "negative"),
    "blank-catch": _bad_cell("catch.csv", 4, "LL1", "", "Write 0"),
    "zero-index": _bad_cell("cpue.csv", 2, "CPUE", "0", "above 0"),
    "negative-index": _bad_cell("trolling_index.csv", 3, "Median", "-1", "above 0"),
    "more-half-siblings": _bad_cell("HSPs.csv", 2, "nK", "9", "more pairs", {"nC": "8"}),
    "more-parents": _bad_cell("POPs.csv", 2, "NPOPS", "9", "more pairs", {"Comps": "8"}),
    "all-zero-lengths": _bad_cell("length_freq.csv", 2, "N", "5", "all zero", {int: "0"}),
    "all-zero-ages": _bad_cell("age_freq.csv", 2, "N", "5", "all zero", {int: ""}),
    "age-outside": _bad_cell("GTs.csv", 2, "RelAge", "99", "oldest"),
    "bin-outside": _bad_cell("POPs.csv", 3, "CaptureCov", "99", "bin 99", {"CaptureSwitch": "1"}),
    "year-outside": _bad_cell("age_freq.csv", 3, "Year", "198", "first year"),
    "short-mean-lengths": Fault(
        "mean_length.csv", saved(_without_last_years), ("mean_length.csv, row", "stop in")
    ),
    "not-positive-definite": Fault(
        "aerial_cov.csv",
        saved(_impossible_correlation),
        ("aerial_cov.csv, row 3", "not positive definite"),
    ),
    "cut-off-catch": Fault("catch.csv", _cut_mid_row, ("catch.csv, row", "cut off")),
    "cut-off-ages": Fault("age_freq.csv", _cut_mid_row, ("age_freq.csv, row", "cut off")),
}
