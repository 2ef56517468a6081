"""The yearly check for exceptional circumstances: are new data within the projected range?"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy import ndarray

from sbt_jax import limits
from sbt_jax.data.folder import read_tables
from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError, log
from sbt_jax.model.kin import parent_probability
from sbt_jax.model.likelihoods.densities import concentration
from sbt_jax.projection.observations import counted_ages, gene_tag_table, hsp_table, pop_table
from sbt_jax.projection.replicate_data import monitored_run
from sbt_jax.runs.run import Folder, Run
from sbt_jax.runs.writer import new_run
from sbt_jax.settings import load_settings

_LEVELS = (0.025, 0.5, 0.975)
_COUNT_DRAWS = 40_000
_FEWEST_REPLICATES = 200  # for five beyond each end of a 95% range
_COLUMNS = ["source", "year", "observed", "lower_95", "median", "upper_95", "percentile", "outside"]
_SOURCES = ("cpue", "gene_tagging", "pop", "hsp")

Placed = Iterator[tuple[int, float, Float[ndarray, "draw"]]]
"""The year or cohort of each new observation, its value, and its projected values."""


@dataclass
class _Check:
    run: Run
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
        projected = self.run.arrays("monitoring")["cpue"]
        for year in added[
            self.inside("cpue", added, projected["year"][projected.all("replicate")])
        ]:
            yield year, scale * new[year], projected.sel(year=year).to_numpy()

    def gene_tagging(self) -> Placed:
        samples = self.run.arrays("monitoring")
        rows = _added(gene_tag_table(self.new), gene_tag_table(self.old), ["RelYear", "RecYear"])
        inflation = self.run.settings.monitoring.gene_tagging.overdispersion
        for row in rows[self.inside("gene_tagging", rows["RelYear"], samples["year"])].itertuples():
            then = samples.sel(year=row.RelYear)
            numbers = (then["gene_tag_q"] * then["gene_tag_truth"]).to_numpy()
            chance = self.repeated(np.minimum(row.Nrel / numbers, 0.999))
            if 1 < inflation < row.Nsam:
                total: Any = concentration(row.Nsam, inflation)
                chance = self.rng.beta(total * chance, total * (1 - chance))
            yield row.RelYear, row.Nmatch, self.rng.binomial(round(row.Nsam), chance)

    def pop(self) -> Placed:
        kin, latest = self.run.arrays("close_kin"), self.old.last_year + limits.YEARS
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
                    self.pairs(expected),
                )

    def hsp(self) -> Placed:
        kin, latest = self.run.arrays("close_kin"), self.old.last_year + limits.YEARS
        rows = _added(
            hsp_table(self.new, latest), hsp_table(self.old, latest), ["cohort1", "cohort2"]
        )
        for cohort, own in rows[self.inside("hsp", rows["cohort2"], kin["cohort"])].groupby(
            "cohort2"
        ):
            chance = kin["hsp_chance"].sel(later_cohort=cohort, cohort=own["cohort1"].to_numpy())
            yield cohort, own["nK"].sum(), self.pairs(chance.to_numpy() @ own["nC"].to_numpy(float))

    def pairs(self, expected: Float[ndarray, "replicate"]) -> ndarray:
        """A sum of binomials with such small probabilities is Poisson."""
        return self.rng.poisson(self.repeated(expected))


def _added(new: pd.DataFrame, old: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return new[~pd.MultiIndex.from_frame(new[keys]).isin(list(old[keys].itertuples(index=False)))]


def exceptional_circumstances(
    run: Run | Folder, data: Folder, out: Folder | None = None, *, overwrite: bool = False
) -> dict[str, Any]:
    """Where each observation that `data` adds to the run's inputs falls in its projected range.

    Gene-tag matches and kin pairs are projected at the sample sizes that were really achieved.
    """
    run, old = monitored_run(run)
    tables = read_tables(Path(data), run.settings, required=())
    # Whatever a robustness test left out, real data that have arrived are checked.
    settings = load_settings({"monitoring.close_kin.missing": []}, base=run.settings)
    old = replace(old, settings=settings)
    growth = {name: old.tables[name] for name in ("mean_length", "sd_length")}
    new = replace(old, tables=tables.with_frames(growth))
    check = _Check(run, old, new, np.random.default_rng(run.summary["seed"]), list(tables.warnings))
    rows = [
        _place(source, *observation)
        for source in _SOURCES
        for observation in getattr(check, source)()
    ]
    if not rows:
        raise InputError(
            [f"{data}: no new observation can be set against {run.path}.", *check.warnings]
        )
    fewest = min(run.summary["replicates"], run.settings.projection.detailed_replicates)
    if fewest < _FEWEST_REPLICATES:
        check.warnings.append(f"With {fewest} replicates the 95% ranges are rough.")
    if not run.converged:
        check.warnings.append(f"{run.path} has not converged, so its ranges may mislead.")
    flagged = [
        f"{row['source']} {row['year']}: {row['observed']:.4g} is outside the projected 95% range, "
        f"{row['lower_95']:.4g} to {row['upper_95']:.4g}."
        for row in rows
        if row["outside"]
    ]
    used = [source for source in _SOURCES if any(row["source"] == source for row in rows)]
    summary = {
        "converged": run.converged,
        "observations": rows,
        "outside": len(flagged),
        "expected_outside": 0.05 * len(rows),
        "relative_tro": run.summary["relative_tro"],
        "sources": {"used": used, "absent": [s for s in _SOURCES if s not in used], "excluded": []},
        "warnings": flagged + check.warnings,
    }
    for warning in summary["warnings"]:
        log.warning(warning)
    if out is None:
        return summary
    with new_run(
        out, "exceptional", tables, run.settings, overwrite=overwrite, parent=run
    ) as writer:
        writer.tables({"exceptional": pd.DataFrame(rows)})
        return writer.finish(summary).summary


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
