"""The yearly check for exceptional circumstances: are new data within the projected range?"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy import ndarray

from sbt_jax import limits
from sbt_jax.data.frame import Frame
from sbt_jax.data.tables import Tables
from sbt_jax.model.kin import parent_probability
from sbt_jax.model.likelihoods.densities import concentration
from sbt_jax.projection.monitoring.observations import (
    counted_ages,
    gene_tag_table,
    hsp_table,
    pop_table,
)
from sbt_jax.settings import load_settings

_LEVELS = (0.025, 0.5, 0.975)
_COUNT_DRAWS = 40_000
FEWEST_REPLICATES = 200  # for five beyond each end of a 95% range
_COLUMNS = ["source", "year", "observed", "lower_95", "median", "upper_95", "percentile", "outside"]
_GAPS = ("missing", "missing_juveniles", "missing_adults")
CHECKED_SOURCES = ("cpue", "gene_tagging", "pop", "hsp")

Placed = Iterator[tuple[int, float, Float[ndarray, "draw"]]]
"""The year or cohort of each new observation, its value, and its projected values."""


@dataclass
class _Check:
    samples: xr.Dataset
    kin: xr.Dataset
    old: Frame
    new: Frame
    rng: np.random.Generator
    warnings: list[str] = field(default_factory=list)

    def inside(self, source: str, years: Any, projected: Any) -> ndarray:
        inside = np.isin(years, projected)
        if not inside.all():
            beyond = ", ".join(map(str, np.unique(np.asarray(years)[~inside])))
            self.warnings.append(f"{source}: the run projected nothing for {beyond}; not checked.")
        return inside

    def repeated(self, by_replicate: ndarray) -> ndarray:
        return np.tile(by_replicate, -(-_COUNT_DRAWS // len(by_replicate)))

    def cpue(self) -> Placed:
        if "cpue" not in self.new.tables or "cpue" not in self.old.tables:
            return
        old, new = (
            frame.tables["cpue"].set_index("Year")["CPUE"] for frame in (self.old, self.new)
        )
        common, added = new.index.intersection(old.index), new.index.difference(old.index)
        # Each year's standardisation rescales the whole series.
        scale = old[common].mean() / new[common].mean() if len(common) else 1.0
        if abs(scale - 1) > 1e-3:
            self.warnings.append(
                f"cpue: multiplied by {scale:.4g}, to match the run's over their common years."
            )
        elif not len(common):
            self.warnings.append(
                "cpue: no year is in both series, so their units are taken to be the same."
            )
        projected = self.samples["cpue"]
        sampled = projected["year"][projected.all("replicate")]
        for year in added[self.inside("cpue", added, sampled)]:
            yield year, scale * new[year], projected.sel(year=year).to_numpy()

    def gene_tagging(self) -> Placed:
        samples = self.samples
        rows = _added(gene_tag_table(self.new), gene_tag_table(self.old), ["RelYear", "RecYear"])
        inflation = self.old.settings.monitoring.gene_tagging.overdispersion
        for row in rows[self.inside("gene_tagging", rows["RelYear"], samples["year"])].itertuples():
            then = samples.sel(year=row.RelYear)
            numbers = (then["gene_tag_q"] * then["gene_tag_truth"]).to_numpy()
            chance = self.repeated(np.minimum(row.Nrel / numbers, 0.999))
            if 1 < inflation < row.Nsam:
                total: Any = concentration(row.Nsam, inflation)
                chance = self.rng.beta(total * chance, total * (1 - chance))
            yield row.RelYear, row.Nmatch, self.rng.binomial(round(row.Nsam), chance)

    def pop(self) -> Placed:
        kin, latest = self.kin, self.old.last_year + limits.YEARS
        old, new = (pop_table(frame, latest, latest) for frame in (self.old, self.new))
        rows = _added(new, old, ["Cohort", "CaptureYear"])
        rows = rows[self.inside("pop", rows["Cohort"], kin["cohort"])]
        age_then, shares = counted_ages(self.new, rows)
        for cohort in np.unique(rows["Cohort"]):
            own, then = rows["Cohort"].to_numpy() == cohort, kin.sel(cohort=cohort)
            compared = shares[own] * rows["Comps"].to_numpy()[own, None]
            by_age = np.bincount(age_then[own].ravel(), compared.ravel(), kin.sizes["age"])
            output, tro = then["output"].to_numpy(), then["cohort_tro"].to_numpy().clip(1.0)
            expected = parent_probability(output @ by_age, tro)
            if by_age.any():
                yield (
                    cohort,
                    shares[own].sum(axis=1) @ rows["NPOPS"].to_numpy()[own],
                    self.pairs(expected, "pop"),
                )

    def hsp(self) -> Placed:
        kin, latest = self.kin, self.old.last_year + limits.YEARS
        rows = _added(
            hsp_table(self.new, latest), hsp_table(self.old, latest), ["cohort1", "cohort2"]
        )
        rows = rows[self.inside("hsp", rows["cohort2"], kin["cohort"])]
        for cohort, own in rows.groupby("cohort2"):
            chance = kin["hsp_chance"].sel(later_cohort=cohort, cohort=own["cohort1"].to_numpy())
            yield (
                cohort,
                own["nK"].sum(),
                self.pairs(chance.to_numpy() @ own["nC"].to_numpy(float), "hsp"),
            )

    def pairs(self, expected: Float[ndarray, "replicate"], kind: str) -> ndarray:
        """With such small probabilities a sum of counts is Poisson, or negative binomial."""
        extra = getattr(self.old.settings.monitoring.close_kin, f"{kind}_overdispersion") - 1
        mean = self.repeated(expected)
        return self.rng.poisson(self.rng.gamma(mean / extra, extra) if extra else mean)


def _added(new: pd.DataFrame, old: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return new[~pd.MultiIndex.from_frame(new[keys]).isin(list(old[keys].itertuples(index=False)))]


def place_new_data(
    old: Frame, tables: Tables, samples: xr.Dataset, kin: xr.Dataset, rng: np.random.Generator
) -> tuple[list[dict[str, Any]], list[str]]:
    """A row for each observation that `tables` adds to `old`, and warnings."""
    # Whatever a robustness test left out, real data that have arrived are checked.
    settings = load_settings(
        {f"monitoring.close_kin.{key}": [] for key in _GAPS}, base=old.settings
    )
    old = replace(old, settings=settings)
    growth = {name: old.tables[name] for name in ("mean_length", "sd_length")}
    new = replace(old, tables=tables.with_frames(growth))
    check = _Check(samples, kin, old, new, rng, list(tables.warnings))
    rows = [
        _place(source, *observation)
        for source in CHECKED_SOURCES
        for observation in getattr(check, source)()
    ]
    return rows, check.warnings


def _place(source: str, year: int, value: float, draws: Float[ndarray, "draw"]) -> dict[str, Any]:
    lower, median, upper = np.quantile(draws, _LEVELS, method="inverted_cdf").astype(float).tolist()
    percentile = 50 * float(np.mean(draws < value) + np.mean(draws <= value))  # ties count half
    row = (
        source,
        int(year),
        float(value),
        lower,
        median,
        upper,
        percentile,
        not lower <= value <= upper,
    )
    return dict(zip(_COLUMNS, row, strict=True))
