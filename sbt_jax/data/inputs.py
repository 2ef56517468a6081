"""Tables and settings together: everything that the model is built from, as NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax import limits
from sbt_jax.data.frame import Frame
from sbt_jax.data.sources import close_kin, compositions, indices, tagging
from sbt_jax.data.sources.catch import catches
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError
from sbt_jax.settings import Settings
from sbt_jax.settings.model import CPUE

SOURCE_TABLES: dict[str, tuple[str, Callable[[Frame], dict[str, Any] | None]]] = {
    "cpue": ("cpue", indices.cpue_rows),
    "gene_tagging": ("GTs", tagging.gene_tagging_rows),
    "pop": ("POPs", close_kin.pop_rows),
    "hsp": ("HSPs", close_kin.hsp_rows),
    "tags": ("tag_releases", tagging.tag_rows),
    "aerial": ("aerial_survey", indices.aerial_rows),
    "troll": ("trolling_index", indices.troll_rows),
}


@dataclass(frozen=True)
class Inputs:
    frame: Frame
    catch: dict[str, Float[ndarray, "year"]]
    removed_ages: dict[str, Float[ndarray, "year age"]]  # of the direct fleets
    block_years: dict[str, Int[ndarray, "block"]]  # of the curves that are estimated
    observations: dict[str, dict[str, Any]]  # the rows of each source in use, by component name
    reference_year: int
    absent: list[str]
    excluded: list[str]

    @property
    def sources(self) -> dict[str, list[str]]:
        return {"used": list(self.observations), "absent": self.absent, "excluded": self.excluded}

    @property
    def compositions(self) -> dict[str, dict[str, Any]]:
        return {
            name.removeprefix("composition."): rows
            for name, rows in self.observations.items()
            if name.startswith("composition.")
        }

    def block_of_year(self, curve: str) -> Int[ndarray, "year"]:
        later = np.searchsorted(self.block_years[curve], self.frame.years, side="right")
        return np.maximum(later - 1, 0)


def prepare_inputs(tables: Tables, settings: Settings) -> Inputs:
    last_year = settings.last_year or int(tables["catch"]["Year"].max())
    frame = Frame(tables, settings, last_year)
    _check_ages(frame)
    catch = catches(frame)
    standard = [name for name in settings.catch.fleets if name not in settings.catch.direct]

    found = {
        f"composition.{name}": compositions.composition_rows(frame, name, catch.get(name))
        for name in [*standard, CPUE]
    }
    for name, (table, rows_of) in SOURCE_TABLES.items():
        found[name] = rows_of(frame) if table in tables else None
    observations = {
        name: rows | {"weight": settings.weights.get(name, 1.0)}
        for name, rows in found.items()
        if rows is not None and name not in settings.exclude
    }
    curves = [*standard, CPUE] if f"composition.{CPUE}" in observations else standard
    block_years = {name: _block_years(frame, name, catch.get(name)) for name in curves}
    _check_size(frame, block_years)
    return Inputs(
        frame,
        catch,
        removed_ages={
            name: compositions.removed_ages(frame, name, catch[name])
            for name in settings.catch.direct
        },
        block_years=block_years,
        reference_year=_reference_year(frame, catch),
        observations=observations,
        absent=[name for name, rows in found.items() if rows is None],
        excluded=[name for name, rows in found.items() if rows and name in settings.exclude],
    )


def _check_ages(frame: Frame) -> None:
    settings, oldest = frame.settings, frame.ages[-1]
    named = {
        f"selectivity.{name}.ages": settings.selectivity[name].ages[1]
        for name in [*settings.catch.fleets, CPUE]
    } | {
        "biology.mortality_ages": settings.biology.mortality_ages[-1] + 1,  # m30 needs an age
        "biology.adult_age": settings.biology.adult_age,
        "biology.summary_f_ages": settings.biology.summary_f_ages[1],
    }
    problems = [
        f"Setting {key}: needs age {age}, but {frame.tables.file('mean_length')} ends at {oldest}."
        for key, age in named.items()
        if age > oldest
    ]
    ogive: Any = settings.reproduction.ogive
    by_sex = ogive if not ogive or isinstance(ogive[0], list) else [ogive]
    if any(len(values) != oldest + 1 or not any(values) for values in by_sex):
        problems.append(
            f"Setting reproduction.ogive: needs a value for each age from 0 to {oldest}, "
            "not all of them 0."
        )
    if problems:
        raise InputError(problems)


def _check_size(frame: Frame, block_years: dict[str, ndarray]) -> None:
    ages = {name: np.ptp(frame.settings.selectivity[name].ages) + 1 for name in block_years}
    size = len(frame.years) + sum(len(block_years[name]) * ages[name] for name in ages)
    if size > limits.PARAMETERS:
        raise InputError(
            f"Setting selectivity: the model has {size:,} parameters, over the limit of "
            f"{limits.PARAMETERS:,}. Use fewer blocks or ages."
        )


def _reference_year(frame: Frame, catch: dict[str, ndarray]) -> int:
    """The year that reference points are for: the one chosen, else the last with any catch."""
    fished = frame.years[np.sum(list(catch.values()), axis=0) > 0]
    if not len(fished):
        raise InputError(f"{frame.tables.file('catch')}: no catch up to {frame.last_year}.")
    year = frame.settings.biology.reference_year or int(fished[-1])
    if year not in fished:
        raise InputError(f"Setting biology.reference_year: {year} is not a year with catch.")
    return year


def _block_years(frame: Frame, name: str, catch: ndarray | None) -> Int[ndarray, "block"]:
    curve = frame.settings.selectivity[name]
    if curve.years == "all":
        # One block a year, from the fleet's first catch or composition.
        observed = compositions.fleet_table(frame, name)
        active = [] if observed is None else observed[1]["Year"].tolist()
        active += [] if catch is None else frame.years[catch > 0].tolist()
        return np.arange(min(active, default=frame.last_year), frame.last_year + 1)
    yearly = frame.years[max(len(frame.years) - curve.yearly_last, 0) :]
    years = np.union1d(curve.years, yearly).astype(int)
    # The first block also covers earlier years, so it is kept even if it starts after the last.
    return years[(years <= frame.last_year) | (years == years[0])]
