"""The formats that runs are written in."""

import io
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from sbt_jax.outputs import plain

if TYPE_CHECKING:
    import xarray as xr

# Columns of users' own names, in which "0.10" is not "0.1". r/R/results.R has the same list.
_LABELS = (
    "procedure", "test", "against_procedure", "against_test", "plan", "period", "fleet", "curve",
    "model",
)  # fmt: skip
_SLASH = "\N{DIVISION SLASH}"  # stands for "/", which NetCDF keeps for its groups
_FORMULA_START = r"^('*[=+\-@\t\r])"


def as_json(value: Any, indent: int | None = 1) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False)


def table_as_csv(table: pd.DataFrame) -> bytes:
    """CSV in which no text, such as a name from a user's file, is a formula to a spreadsheet."""
    guarded = _with_text_replaced(table, _FORMULA_START, r"'\1")
    return guarded.to_csv(index=False, lineterminator="\n").encode()


def table_from_csv(path: Path) -> pd.DataFrame:
    table = pd.read_csv(
        path, keep_default_na=False, na_values=[""], dtype=dict.fromkeys(_LABELS, str)
    )
    return _with_text_replaced(table, r"^'('*[=+\-@\t\r])", r"\1")


def _with_text_replaced(table: pd.DataFrame, old: str, new: str) -> pd.DataFrame:
    # A long table has few distinct words, and hardly ever one to change.
    words = (own.unique() for _, own in table.select_dtypes(exclude="number").items())
    if any(isinstance(word, str) and re.search(old, word) for own in words for word in own):
        table = table.replace(old, new, regex=True)
    return table.set_axis(table.columns.astype(str).str.replace(old, new, regex=True), axis=1)


def arrays_as_netcdf(arrays: "xr.Dataset | dict[str, xr.Dataset]") -> memoryview:
    """One data set, or several as groups. It is made in memory, so that a full disk is an
    ordinary error and not one deep in HDF5.
    """
    import xarray as xr

    groups: Any = {None: arrays} if isinstance(arrays, xr.Dataset) else arrays
    content = io.BytesIO()
    for i, (name, group) in enumerate(groups.items()):
        # `to_netcdf` would ask the user's own Dask client for a lock, and fail.
        how: Any = {"mode": "a" if i else "w", "group": name, "lock": False}
        with xr.backends.H5NetCDFStore.open(content, **how) as store:
            _renamed(group, "/", _SLASH).dump_to_store(store)
    return content.getbuffer()


def arrays_from_netcdf(path: Path, group: str | None = None) -> "xr.Dataset":
    import xarray as xr

    return _renamed(xr.load_dataset(path, engine="h5netcdf", group=group), _SLASH, "/")


def _renamed(arrays: "xr.Dataset", old: str, new: str) -> "xr.Dataset":
    names = {str(name) for name in [*arrays.variables, *arrays.dims]}
    changes = {name: name.replace(old, new) for name in names if old in name}
    return arrays.rename(changes) if changes else arrays
