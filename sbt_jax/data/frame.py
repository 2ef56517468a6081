"""The years, ages and growth of one model, which every source is prepared against."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.data.growth import weight_at_age
from sbt_jax.data.tables import Tables, numbered
from sbt_jax.errors import InputError
from sbt_jax.settings import Settings

_FEWEST_CORRELATED_YEARS = 10  # from fewer, a fit could drive the correlation to 1


@dataclass(frozen=True)
class Frame:
    tables: Tables
    settings: Settings
    last_year: int
    growth_scale: Any = 1.0  # by year, in a future whose growth changes; `mean_length` has it

    @cached_property
    def first_year(self) -> int:
        return int(self.tables["mean_length"]["Year"].min())

    @property
    def years(self) -> Int[ndarray, "year"]:
        return np.arange(self.first_year, self.last_year + 1)

    @property
    def ages(self) -> Int[ndarray, "age"]:
        return np.arange(len(self.sd_length))

    @cached_property
    def sd_length(self) -> Float[ndarray, "age"]:
        by_age = self.tables["sd_length"].set_index("Age")["SD"]
        return by_age.loc[numbered(self.tables["mean_length"])].to_numpy(float)

    @cached_property
    def mean_length(self) -> Float[ndarray, "year season age"]:
        table = self.up_to_last_year("mean_length")
        return table[numbered(table)].to_numpy(float).reshape(len(self.years), 2, -1)

    @cached_property
    def weight(self) -> dict[str, Float[ndarray, "year age"]]:
        return {
            name: weight_at_age(
                self.mean_length[:, self.settings.season(name)],
                self.sd_length,
                self.settings.fleets[name].length_weight,
            )
            for name in self.settings.catch.fleets
        }

    @property
    def output_years(self) -> Int[ndarray, "year+1"]:
        """The year whose lengths give φ, for each year and the one after them."""
        last = len(self.years) - 1
        return np.clip(np.arange(last + 2), last * self.settings.reproduction.static, last)

    @property
    def correlation_window(self) -> tuple[int, int] | None:
        """The start and stop, among the recruitment deviations, of those that give their ρ."""
        options = self.settings.recruitment
        first = max(options.correlation_from - self.first_year - 1, 0)
        stop = self.last_year - options.correlation_gap - self.first_year
        return (first, stop) if stop - first >= _FEWEST_CORRELATED_YEARS else None

    def up_to_last_year(self, name: str, column: str = "Year") -> pd.DataFrame:
        table = self.tables[name]
        return table[table[column] <= self.last_year]

    def index(self, years: pd.Series | ndarray) -> Int[ndarray, "row"]:
        return np.asarray(years, dtype=int) - self.first_year

    def by_year(self, name: str, column: str, unlisted: float) -> Float[ndarray, "year"]:
        """One column over all years, with `unlisted` where the table has no row or is absent."""
        if name not in self.tables:
            return np.full(len(self.years), unlisted)
        values = self.tables[name].set_index("Year")[column]
        return values.reindex(self.years, fill_value=unlisted).to_numpy(float)

    def age_mask(self, youngest: int, oldest: int, key: str) -> Float[ndarray, "age"]:
        """1 from `youngest` to `oldest`, which the setting `key` gave."""
        if max(youngest, oldest) > self.ages[-1]:
            raise InputError(
                f"Setting {key}: age {max(youngest, oldest)} is beyond the oldest age in "
                f"{self.tables.file('mean_length')}, {self.ages[-1]}."
            )
        return ((self.ages >= youngest) & (self.ages <= oldest)).astype(float)
