"""A finished simulation as a summary, tidy tables and labelled arrays."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sbt_jax import intervals
from sbt_jax.errors import InputError
from sbt_jax.projection.loop.closed_loop import INDICES, Results
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.procedures.base import Outcome
from sbt_jax.projection.results.performance import performance
from sbt_jax.settings.management import calendar_year

TOLERATED_FAILURES = 0.001  # of adult fits, for a run to count as converged
_SINGLE_PATHS = 10
STOCK_PATHS = {
    "relative_tro": "TRO / B0",
    "tro": "total reproductive output",
    "recruits": "fish",
    "adult_biomass": "t",
    "tac": "t",
    "catch": "t",
    "reported_catch": "t",
    "shortfall": "t",
}
_SAMPLES = (
    "cpue",
    "aerial",
    "gene_tag_scanned",
    "gene_tag_matches",
    "gene_tag_truth",
    "gene_tag_q",
)
_KIN_AXES = {
    "adults": ("capture_year", "age"),
    "pop_pairs": ("capture_year", "cohort"),
    "hsp_pairs": ("later_cohort", "cohort"),
    "hsp_chance": ("later_cohort", "cohort"),
    "output": ("cohort", "age"),
    "cohort_tro": ("cohort",),
}
_EVENTS = {
    Outcome.TOO_FEW_DATA: "had too few CPUE or gene-tag years for a moving average, or no kin pair",
    Outcome.FIT_FAILED: "had an adult model that did not converge",
    Outcome.INVALID_ADVICE: "gave advice that was NaN, infinite or negative",
}


@dataclass(frozen=True)
class Outcomes:
    experiment: Experiment
    results: Results

    @cached_property
    def paths(self) -> dict[str, np.ndarray]:
        b0 = self._of_replicates(self.experiment.starts.b0)
        paths = self.results | {"relative_tro": self.results["tro"] / b0[:, None]}
        if broken := [
            n for n in (*STOCK_PATHS, *_SAMPLES) if n in paths and not np.isfinite(paths[n]).all()
        ]:
            raise InputError(
                f"The projection overflowed in {', '.join(broken)}, so there is no result. Look "
                "for an extreme value among the settings, or in the procedure's advice."
            )
        return {name: paths[name] for name in STOCK_PATHS}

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
        for name in STOCK_PATHS:
            years, paths = self.with_history(name)
            fans.append(_fan(paths).assign(quantity=name, year=years))
        return _leading(pd.concat(fans, ignore_index=True), "quantity", "year")

    @cached_property
    def performance(self) -> pd.DataFrame:
        frame = self.experiment.frame
        later = calendar_year(frame.settings.performance.later_year, frame.last_year)
        return performance(self.paths, self.experiment.timetable, later)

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
        return counts["unconverged_adult_fits"] <= TOLERATED_FAILURES * counts["adult_fits"]

    @property
    def warnings(self) -> list[str]:
        counts, shortfall = self.decisions, self.paths["shortfall"]
        warnings = [
            f"{count:,} of {counts['total']:,} decisions {cause}; the TAC stayed as it was."
            for event, cause in _EVENTS.items()
            if (count := counts[event.name.lower()])
        ]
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
        return warnings + list(self.experiment.warnings)

    def summary(self) -> dict[str, Any]:
        experiment, options = self.experiment, self.experiment.settings.projection
        origin, by_statistic = experiment.origin, self.performance.set_index("statistic")
        summary = {
            "converged": self.converged and origin.converged,
            "procedure": {
                "name": Path(experiment.settings.procedure.name).stem,
                "parameters": experiment.parameters,
            },
            "replicates": options.replicates,
            "seed": options.seed,
            "ensemble": origin.kind + (" with Laplace draws" if options.laplace else ""),
            "last_year": experiment.frame.last_year,
            "final_year": int(experiment.timetable.years[-1]),
            "tuning_year": experiment.timetable.tuning_year,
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
        table = _fan(correlations.reshape(len(correlations), -1))
        return _leading(table.assign(index=INDICES * 2, smoothing=smoothing), "index", "smoothing")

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
            tables |= self._decision_tables()
        return tables

    def _decision_tables(self) -> dict[str, pd.DataFrame]:
        years, outcome = self.experiment.timetable.decisions, self.results["decision_outcome"]
        counts = {event.name.lower(): np.sum(outcome == event, axis=0) for event in Outcome}
        tables = {"decision_outcomes": pd.DataFrame({"year": years} | counts)}
        terms = {
            name.removeprefix("decision_"): values
            for name, values in self.results.items()
            if name.startswith("decision_")
            and not name.startswith(("decision_fit", "decision_outcome"))
        }
        fans = [
            _fan(np.column_stack([values[followed, i] for values in terms.values()])).assign(
                year=year, term=list(terms)
            )
            for i, year in enumerate(years)
            if (followed := outcome[:, i] == Outcome.FOLLOWED).any()
        ]
        return tables | ({"decisions": _leading(pd.concat(fans), "year", "term")} if fans else {})

    def arrays(self) -> dict[str, xr.Dataset]:
        experiment, plan, results = self.experiment, self.experiment.loop.plan, self.results
        replicates = np.arange(len(experiment.member_of_replicate))
        stock = xr.Dataset(
            {
                n: (("replicate", "year"), self.paths[n], {"units": unit})
                for n, unit in STOCK_PATHS.items()
            },
            {"replicate": replicates, "year": experiment.timetable.years},
        ).assign(member=("replicate", experiment.member_of_replicate))
        if plan is None:
            return {"projection": stock}
        years = plan.known.cohorts[0]
        samples = {name: (("replicate", "year"), results[name]) for name in _SAMPLES}
        monitoring = xr.Dataset(samples, {"replicate": replicates, "year": years})
        kin = xr.Dataset(
            {name: (("replicate", *axes), results[name]) for name, axes in _KIN_AXES.items()},
            {"replicate": replicates[: len(results["adults"])], "age": experiment.frame.ages}
            | dict.fromkeys(("capture_year", "cohort", "later_cohort"), years),
        )
        if decided := [name for name in results if name.startswith("decision_")]:
            stock = stock.assign(
                {name: (("replicate", "decision"), results[name]) for name in decided}
            )
            stock = stock.assign_coords(decision=experiment.timetable.decisions)
            codes = {"flag_values": list(map(int, Outcome))}
            meanings = {"flag_meanings": " ".join(event.name.lower() for event in Outcome)}
            stock["decision_outcome"].attrs = codes | meanings
        return {
            "projection": stock,
            "monitoring": monitoring.assign(gene_tag_releases=("year", plan.effort.releases)),
            "close_kin": kin.assign(juveniles=("cohort", plan.juveniles)),
        }


def _fan(draws: np.ndarray) -> pd.DataFrame:
    levels = np.quantile(draws, [*intervals.QUANTILES, 0.025, 0.975], axis=0)
    return pd.DataFrame(levels.T, columns=[*intervals.KEYS, "lower_95", "upper_95"])


def _leading(table: pd.DataFrame, *keys: str) -> pd.DataFrame:
    return table[[*keys, *(column for column in table if column not in keys)]]
