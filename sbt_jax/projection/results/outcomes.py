"""A finished simulation as a summary, tidy tables and labelled arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sbt_jax import intervals
from sbt_jax.errors import InputError
from sbt_jax.projection.loop.closed_loop import INDICES, Results
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.procedures.base import Outcome
from sbt_jax.projection.procedures.outside.failure import FIRST_FAILURE, Failure
from sbt_jax.projection.results.arrays import (
    KOBE_PATHS,
    SAMPLES,
    STOCK_PATHS,
    labelled_arrays,
    selectivity_array,
)
from sbt_jax.projection.results.decisions import decision_tables
from sbt_jax.projection.results.estimators import Parts
from sbt_jax.projection.results.fans import fan, leading
from sbt_jax.projection.results.performance import Statistic, measured, performance, statistics

TOLERATED_FAILURES = 0.001  # of adult fits or of a program's runs, for a run to count as converged
_SINGLE_PATHS = 10
_EVENTS = {
    Outcome.TOO_FEW_DATA: "had too few CPUE or gene-tag years for a moving average, or no kin pair",
    Outcome.FIT_FAILED: "had an adult model that did not converge",
    Outcome.INVALID_ADVICE: "gave advice that was NaN, infinite or negative",
}


def has_msy(experiment: Experiment) -> bool:
    levels = experiment.references.levels
    return bool(np.all(levels.tro_msy > 0) and np.all(levels.f_msy > 0))


def statistics_of(experiment: Experiment) -> dict[str, Statistic]:
    limit = experiment.settings.performance.limit
    return statistics(experiment.timetable, limit, has_msy=has_msy(experiment))


@dataclass(frozen=True)
class Outcomes:
    experiment: Experiment
    results: Results

    @cached_property
    def paths(self) -> dict[str, np.ndarray]:
        levels = self.experiment.references.levels.of(self.experiment.member_of_replicate)
        paths = levels.with_ratios(self.results)
        kept = [*STOCK_PATHS, *(KOBE_PATHS if has_msy(self.experiment) else ())]
        if broken := [
            n for n in (*kept, *SAMPLES) if n in paths and not np.isfinite(paths[n]).all()
        ]:
            raise InputError(
                f"The projection overflowed in {', '.join(broken)}, so there is no result. Look "
                "for an extreme value among the settings, or in the procedure's advice."
            )
        return {name: paths[name] for name in kept}

    @property
    def level(self) -> float:
        return self.experiment.settings.interval_level

    def _of_replicates(self, by_member: Any) -> np.ndarray:
        return by_member[self.experiment.member_of_replicate]

    def with_history(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A quantity's years and paths, with the conditioned years where it has a past."""
        starts, years = self.experiment.starts, self.experiment.timetable.years
        past = {"tro": starts.tro_history, "recruits": starts.recruit_history}
        past["relative_tro"] = starts.tro_history / starts.b0[:, None]
        if name not in past:
            return years, self.paths[name]
        whole = np.hstack([self._of_replicates(past[name]), self.paths[name]])
        return np.append(self.experiment.frame.years, years), whole

    @cached_property
    def fans(self) -> pd.DataFrame:
        fans = []
        for name in self.paths:
            years, paths = self.with_history(name)
            fans.append(fan(paths, self.level).assign(quantity=name, year=years))
        return leading(pd.concat(fans, ignore_index=True), "quantity", "year")

    @cached_property
    def values(self) -> dict[str, Parts]:
        """What each statistic takes from each replicate."""
        return measured(statistics_of(self.experiment), self.experiment.timetable, self.paths)

    @cached_property
    def performance(self) -> pd.DataFrame:
        return performance(statistics_of(self.experiment), self.values, self.level)

    @cached_property
    def decisions(self) -> dict[str, int]:
        """Counts over all replicates."""
        outcome = self.results.get("decision_outcome", np.zeros(0))
        fits = self.results.get("decision_fit_converged", np.zeros(0))
        if fits.size:
            fits = fits[outcome != Outcome.TOO_FEW_DATA]  # there the fit decides nothing
        counts = {event.name.lower(): int(np.sum(outcome == event)) for event in Outcome}
        fitted = {"adult_fits": fits.size, "unconverged_adult_fits": int(np.sum(fits == 0))}
        return {"total": outcome.size} | counts | fitted

    @property
    def converged(self) -> bool:
        counts = self.decisions
        return (
            counts["unconverged_adult_fits"] <= TOLERATED_FAILURES * counts["adult_fits"]
            and counts["procedure_failed"] <= TOLERATED_FAILURES * counts["total"]
        )

    @cached_property
    def failure(self) -> Failure | None:
        packed = self.results.get(FIRST_FAILURE)
        return None if packed is None else Failure.unpacked(packed)

    @property
    def warnings(self) -> list[str]:
        counts, shortfall = self.decisions, self.paths["shortfall"]
        warnings = [
            f"{count:,} of {counts['total']:,} decisions {cause}; the TAC stayed as it was."
            for event, cause in _EVENTS.items()
            if (count := counts[event.name.lower()])
        ]
        if self.failure is not None:
            warnings.append(
                f"The procedure failed at {counts['procedure_failed']:,} of {counts['total']:,} "
                f"decisions; the TAC stayed as it was. The folder {FIRST_FAILURE} has the files of "
                f"the first, {self.failure}"
            )
        if counts["unconverged_adult_fits"] > counts["fit_failed"]:
            warnings.append(
                f"In all, {counts['unconverged_adult_fits']:,} of {counts['adult_fits']:,} adult "
                "fits did not converge."
            )
        if counts["total"] and (closed := ~self.paths["tac"].any(axis=0)).any():
            warnings.append(
                f"The TAC is 0 in every replicate in {self.experiment.timetable.years[closed][0]}. "
                "If that is not meant, note that a procedure's data are 0 in the years to come."
            )
        if shortfall.any():
            share = shortfall.sum() / (shortfall.sum() + self.paths["catch"].sum())
            first = self.experiment.timetable.years[shortfall.any(axis=0)][0]
            warnings.append(
                f"The stock could not supply the catch in {shortfall.any(axis=1).sum():,} of "
                f"{len(shortfall):,} replicates, first in {first}: {100 * share:.3g}% of the "
                "intended removals were not taken."
            )
        if not has_msy(self.experiment):
            warnings.append(
                "Some of the conditioned stocks have no MSY, so time in the green of the Kobe plot "
                "is left out."
            )
        return warnings + list(self.experiment.warnings)

    def summary(self) -> dict[str, Any]:
        experiment, options = self.experiment, self.experiment.settings.projection
        origin, by_statistic = experiment.origin, self.performance.set_index("statistic")
        summary = {
            "converged": self.converged and origin.converged,
            "procedure": {
                "name": experiment.settings.procedure.label,
                "parameters": experiment.parameters,
            },
            "replicates": options.replicates,
            "seed": options.seed,
            "ensemble": origin.kind + (" with Laplace draws" if options.laplace else ""),
            "last_year": experiment.frame.last_year,
            "final_year": int(experiment.timetable.years[-1]),
            "tuning_year": experiment.timetable.tuning_year,
            "interval_level": self.level,
            "periods": experiment.timetable.periods,
            "performance": by_statistic["estimate"].to_dict(),
            "performance_error": by_statistic["error"].to_dict(),
            "decisions": self.decisions,
            "sources": origin.sources,
            "warnings": self.warnings + origin.inherited_warnings,
        }
        for name in ("relative_tro", "tac", "catch", "shortfall"):
            fan = self.fans[self.fans["quantity"] == name]
            summary[name] = intervals.by_year(fan["year"], fan[list(intervals.KEYS)].to_numpy().T)
        if "index_correlation" in self.results:
            table = self._index_correlations()
            summary["index_correlations"] = table.drop(columns=["lower_95", "upper_95"]).to_dict(
                "records"
            )
        return summary

    def _index_correlations(self) -> pd.DataFrame:
        correlations = self.results["index_correlation"]
        smoothing = np.repeat(
            [1, self.experiment.settings.performance.index_smoothing], len(INDICES)
        )
        table = fan(correlations.reshape(len(correlations), -1), self.level)
        table = leading(table.assign(index=INDICES * 2, smoothing=smoothing), "index", "smoothing")
        # Scripts may rely on the first six rows' order.
        return table.sort_values("index", key=lambda name: name == INDICES[-1], kind="stable")

    def _selectivity(self) -> pd.DataFrame:
        curves = selectivity_array(self.experiment, self.results)
        table = curves[0].to_dataframe("first_replicate").drop(columns="replicate").reset_index()
        table = table.join(
            fan(curves.to_numpy().reshape(len(curves), -1), self.level)[list(intervals.KEYS)]
        )
        return leading(table, "curve", "year", "age")

    def tables(self) -> dict[str, pd.DataFrame]:
        years, single = self.experiment.timetable.years, []
        for name in ("relative_tro", "recruits", "tac", "catch"):
            for replicate, path in enumerate(self.paths[name][:_SINGLE_PATHS]):
                columns = {"quantity": name, "replicate": replicate, "year": years, "value": path}
                single.append(pd.DataFrame(columns))
        tables = {"fans": self.fans, "paths": pd.concat(single), "performance": self.performance}
        if "index_correlation" in self.results:
            tables["index_correlations"] = self._index_correlations()
        if "decision_outcome" in self.results:
            tables |= decision_tables(self.results, self.experiment.timetable, self.level)
        if len(self.results["selectivity"]):
            tables["future_selectivity"] = self._selectivity()
        return tables

    def arrays(self) -> dict[str, xr.Dataset]:
        return labelled_arrays(self.experiment, self.results, self.paths)
