"""Problems, warnings and notes, gathered so that the user hears of them all at once."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

MOST_REPEATS = 10  # of one kind of problem in one file; the rest are only counted


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    shown: dict[tuple[str, str], list[str]] = field(default_factory=dict)  # by file and kind
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)

    def about(self, file: str) -> "Report":
        return Report(self, file)

    @property
    def problems(self) -> list[str]:
        problems = []
        for (file, kind), shown in sorted(self.shown.items(), key=lambda item: item[0][0].lower()):
            problems += shown
            if more := self.counts[file, kind] - len(shown):
                problems.append(f"{file}: and {more:,} more of the same kind.")
        return problems


@dataclass(frozen=True)
class Report:
    """The findings about one file. A `cause` is a format string, and stands for its kind."""

    findings: Findings
    file: str

    def note(self, text: str) -> None:
        self.findings.notes.append(f"{self.file}: {text}")

    def warn(self, text: str, row: int | None = None, column: str | int | None = None) -> None:
        self.findings.warnings.append(f"{self._place(row, column)}: {text}")

    def refuse(
        self, cause: str, row: int | None = None, column: str | int | None = None, **facts: Any
    ) -> None:
        self.findings.counts[self.file, cause] += 1
        shown = self.findings.shown.setdefault((self.file, cause), [])
        if len(shown) < MOST_REPEATS:
            text = cause.format_map({name: show(fact) for name, fact in facts.items()})
            shown.append(f"{self._place(row, column)}: {text}")

    def refuse_rows(
        self, frame: pd.DataFrame, where: Any, column: str | int, cause: str, **facts: Any
    ) -> None:
        """Refuses the rows at which `where` holds. `cause` may name their columns, or `value`."""
        positions = np.flatnonzero(where)
        for position in positions[:MOST_REPEATS]:
            cells = frame.iloc[position]
            named = {str(label): cell for label, cell in cells.items()}
            row = frame.index[position]
            self.refuse(cause, row, column, **named, **facts, value=cells.get(column))
        self.count_more(cause, len(positions))

    def count_more(self, cause: str, total: int) -> None:
        """Counts what is left of `total` problems after the first few were spelled out."""
        if total > MOST_REPEATS:
            self.findings.counts[self.file, cause] += total - MOST_REPEATS

    def _place(self, row: int | None, column: str | int | None) -> str:
        place = self.file if row is None else f"{self.file}, row {row}"
        return place if column is None else f"{place}, column {column}"


def show(fact: Any) -> str:
    return f"{fact:.12g}" if isinstance(fact, float) else str(fact)


def quoted(cell: str | float) -> str:
    """A cell as the user can recognise it, on one short line."""
    text = show(cell).strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: Sequence[Any]) -> str:
    more = f" and {len(items) - MOST_REPEATS:,} more" if len(items) > MOST_REPEATS else ""
    return ", ".join(show(item) for item in items[:MOST_REPEATS]) + more


def spans(numbers: Iterable[int]) -> str:
    """Whole numbers with runs joined, as in "1960 to 1965, 1970"."""
    runs: list[list[int]] = []
    for number in sorted({int(number) for number in numbers}):
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return listed([first if first == last else f"{first} to {last}" for first, last in runs])
