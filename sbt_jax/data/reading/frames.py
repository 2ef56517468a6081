"""From a data frame in memory to rows, which are then checked as a file's are."""

from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sbt_jax.data.reading.cells import Sheet
from sbt_jax.data.reading.file_layouts import FileLayout
from sbt_jax.data.reading.header import Row, find_header, no_header
from sbt_jax.data.reading.numbers import Cell
from sbt_jax.data.reading.text import simplified
from sbt_jax.errors import InputError, suggest


class NamedFrame(NamedTuple):
    name: str
    frame: pd.DataFrame


def find_frames(frames: Mapping[str, Any], stems: Sequence[str]) -> dict[str, list[NamedFrame]]:
    """The frames that go by each of `stems`. Unlike a stray file, a stray frame is a mistake."""
    known, problems = {simplified(stem): stem for stem in stems}, []
    found: dict[str, list[NamedFrame]] = {stem: [] for stem in stems}
    for name, frame in frames.items():
        stem = known.get(simplified(Path(str(name)).stem))
        if stem is None:
            problems.append(f"'{name}' is not an input. {suggest(str(name), stems)}")
        elif not isinstance(frame, pd.DataFrame):
            problems.append(f"{name}: give a pandas DataFrame, not a {type(frame).__name__}.")
        else:
            found[stem].append(NamedFrame(str(name), frame))
    if problems:
        raise InputError(problems)
    return found


def read_frame(frame: pd.DataFrame, layout: FileLayout) -> Sheet:
    """Rows are counted from 1. An index that has a name, such as Year, is a column."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    header = find_header([Row(0, [_cell(heading) for heading in frame.columns])], layout)
    if header is None:
        raise no_header(layout)
    rows = enumerate(frame.itertuples(index=False, name=None), 1)
    return Sheet(header, [Row(number, [_cell(value) for value in row]) for number, row in rows])


def _cell(value: Any) -> Cell:
    if pd.isna(value) is True:
        return ""
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else str(value)
