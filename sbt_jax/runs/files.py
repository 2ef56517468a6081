"""The formats that runs are written in."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from sbt_jax.outputs import plain

_FORMULA_START = r"^('*[=+\-@\t\r])"


def as_json(value: Any, indent: int | None = 1) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False)


def table_as_csv(table: pd.DataFrame) -> bytes:
    """CSV in which no text, such as a name from a user's file, is a formula to a spreadsheet."""
    guarded = table.replace(_FORMULA_START, r"'\1", regex=True)
    guarded.columns = table.columns.astype(str).str.replace(_FORMULA_START, r"'\1", regex=True)
    return guarded.to_csv(index=False, lineterminator="\n").encode()


def table_from_csv(path: Path) -> pd.DataFrame:
    guard = r"^'('*[=+\-@\t\r])"
    table = pd.read_csv(path, keep_default_na=False, na_values=[""])
    table.columns = table.columns.str.replace(guard, r"\1", regex=True)
    return table.replace(guard, r"\1", regex=True)
