"""Cases side by side: their differences with paired errors, and each replicate as tidy rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.projection.results.estimators import Parts
from sbt_jax.projection.results.performance import Statistic

Case = tuple[str, str]  # a procedure under a test
Draws: TypeAlias = Float[ndarray, "1+resample"]
"""An estimate, then its bootstrap. All cases resample alike, so any sum of these is paired."""
SERIES = ("relative_tro", "recruits", "tac", "catch", "tro_over_tromsy", "f_over_fmsy")
_RESAMPLES = 200


@dataclass(frozen=True)
class Replicates:
    """One case."""

    statistics: Mapping[str, Statistic]
    values: Mapping[str, Parts]
    years: Int[ndarray, "year"]
    series: Mapping[str, Float[ndarray, "replicate year"]]
    _draws: dict[str, Draws] = field(default_factory=dict)

    def estimate(self, name: str) -> float:
        return float(self.statistics[name].estimator.estimate(self.values[name]))

    def error(self, name: str) -> float:
        is_known = not np.isnan(self.estimate(name))
        return (
            float(self.statistics[name].estimator.error(self.values[name])) if is_known else np.nan
        )

    def draws(self, name: str) -> Draws:
        if name not in self._draws:
            again = self.statistics[name].estimator.resampled(self.values[name], _RESAMPLES)
            self._draws[name] = np.append(
                self.estimate(name), again if len(self.values[name]) > 1 else []
            )
        return self._draws[name]


def with_error(draws: Draws) -> tuple[float, float]:
    again = draws[1:][~np.isnan(draws[1:])]
    return float(draws[0]), float(again.std(ddof=1)) if len(again) > 1 else np.nan


def differences(cases: Mapping[Case, Replicates]) -> pd.DataFrame:
    """Each case less the first procedure under its test, and less itself under the first test."""
    first_procedure, first_test = next(iter(cases))
    rows = [
        (procedure, test, *against, name, *with_error(own.draws(name) - cases[against].draws(name)))
        for (procedure, test), own in cases.items()
        for against in [(first_procedure, test), (procedure, first_test)]
        if against != (procedure, test) and against in cases
        for name in own.statistics
        if name in cases[against].statistics
    ]
    keys = ["procedure", "test", "against_procedure", "against_test", "statistic"]
    return pd.DataFrame(rows, columns=[*keys, "difference", "error"]).dropna(subset="difference")


def replicate_tables(cases: Mapping[Case, Replicates]) -> dict[str, pd.DataFrame]:
    """A value that a replicate does not have of its own, such as a percentile, has no row."""
    statistics, series = [], []
    for (procedure, test), own in cases.items():
        labels = {"test": test, "procedure": procedure}
        for name, statistic in own.statistics.items():
            values = statistic.estimator.each(own.values[name])
            (known,) = np.nonzero(~np.isnan(values))
            columns = {"replicate": known, **labels, "statistic": name, "value": values[known]}
            statistics.append(pd.DataFrame(columns))
        for name, paths in own.series.items():
            replicate, year = np.indices(paths.shape).reshape(2, -1)
            columns = {"replicate": replicate, **labels, "statistic": name, "year": own.years[year]}
            series.append(pd.DataFrame(columns | {"value": paths.ravel()}))
    return {"replicate_statistics": pd.concat(statistics), "replicate_series": pd.concat(series)}
