"""An extension's PARAMETERS and OBSERVATIONS, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import Field, ValidationError

from sbt_jax.conditioning.setup.scalars import DEFAULTS, Default
from sbt_jax.data.reading.file_layouts import CODE, LARGEST, YEAR, FileLayout, Kind, file_layouts
from sbt_jax.data.reading.findings import Findings
from sbt_jax.data.reading.frames import NamedFrame
from sbt_jax.data.reading.table import read_table
from sbt_jax.data.reading.text import simplified
from sbt_jax.settings import Settings
from sbt_jax.settings.base import Increasing, Prior, Section

_NUMBER = Kind("it must be a number", lowest=-LARGEST)
_FLAT = Prior(distribution="flat", scale="natural")
# Scalars share tables and arrays with these.
_TAKEN = (
    "tro", "relative_tro", "recruits", "msy", "f_msy", "tromsy_over_b0", "f_over_fmsy",
    "tro_over_tromsy", "year", "chain", "draw", "cell", "weight", "objective", "converged",
    "likelihood", "attempts", "max_gradient", "log_evidence", "selectivity_mean", "value", "by_tac",
    "relative_adult_biomass",
)  # fmt: skip
_Bound = Annotated[float, Field(allow_inf_nan=True)]


class _Parameter(Section):
    start: float
    bounds: (
        Annotated[list[_Bound], Field(min_length=2, max_length=2, strict=False), Increasing] | None
    ) = None
    prior: Prior | None = None
    estimate: bool = True


class _File(Section):
    file: str
    columns: Annotated[list[str], Field(min_length=1, strict=False)]
    keys: Annotated[list[str], Field(strict=False)] = Field(default_factory=list)  # beside Year


@dataclass(frozen=True, eq=False)
class Source:
    """One table of observations: in the data folder, or written out in the extension."""

    layout: FileLayout
    columns: list[str]
    is_new: bool  # so that it is not one of the usual inputs
    frame: pd.DataFrame | None = None


def declared_parameters(given: Mapping[str, Any]) -> dict[str, Default]:
    """Mistakes raise `ValueError`."""
    declared = {}
    for name, table in given.items():
        if not str(name).isidentifier() or name in (*DEFAULTS, *Settings.model_fields, *_TAKEN):
            raise ValueError(f"'{name}' is taken, or is not a plain name. Choose another.")
        own = _validated(_Parameter, name, table)
        is_logged = own.prior is not None and own.prior.scale == "log"
        low, high = own.bounds or (0.0 if is_logged else -inf, inf)
        if not low < own.start < high:
            raise ValueError(
                f"{name} must start between {low:g} and {high:g}, not at {own.start:g}."
            )
        declared[name] = Default(
            own.start, own.prior or _FLAT, own.estimate, (low, high), (low, high)
        )
    return declared


def declared_sources(given: Mapping[str, Any], settings: Settings) -> dict[str, Source]:
    usual = {simplified(layout.stem): layout for layout in file_layouts(settings)}
    return {
        name: _in_a_file(name, _validated(_File, name, table), usual)
        if "file" in table
        else _written_out(name, pd.DataFrame(table))
        for name, table in given.items()
    }


def _in_a_file(name: str, declared: _File, usual: Mapping[str, FileLayout]) -> Source:
    stem, columns = Path(declared.file).stem, [c for c in declared.columns if c != "Year"]
    if Path(declared.file).name != declared.file:
        raise ValueError(f"{name}: its file must be in the data folder, so give no path.")
    if (known := usual.get(simplified(stem))) is None:
        keys = {"Year": YEAR} | dict.fromkeys(declared.keys, CODE)
        return Source(FileLayout(stem, keys, dict.fromkeys(columns, _NUMBER)), columns, True)
    if lacking := [column for column in ["Year", *columns] if column not in known.columns]:
        raise ValueError(f"{name}: the input {known.stem} has no column {lacking[0]}.")
    return Source(known, [column for column in columns if column not in known.keys], False)


def _written_out(name: str, frame: pd.DataFrame) -> Source:
    columns = [str(column) for column in frame.columns if column != "Year"]
    layout = FileLayout(name, {"Year": YEAR}, dict.fromkeys(columns, _NUMBER))
    findings = Findings()
    table = read_table(NamedFrame(name, frame), layout, findings.about(name))
    if table is None or findings.problems:
        raise ValueError(" ".join(findings.problems))
    return Source(layout, columns, True, table.frame)


def _validated(form: Any, name: str, table: Any) -> Any:
    try:
        return form.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, [name, *first["loc"]]))
        raise ValueError(f"{key}: {first['msg'].removeprefix('Value error, ')}") from None
