"""The formats that runs are written in, and writing so that no reader sees half a file."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_FORMULA_START = r"^('*[=+\-@\t\r])"


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """The value in JSON's own types. A number that is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if value - value == 0 else None
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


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
