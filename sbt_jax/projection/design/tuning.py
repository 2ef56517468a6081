"""Scaling a procedure's parameters until it meets a target for the stock."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from sbt_jax.compute.workers import Workers
from sbt_jax.errors import InputError, suggest
from sbt_jax.progress import progress, say
from sbt_jax.projection.loop.chunks import simulate
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.procedures.cape_town.procedure import TUNED_BY_DEFAULT
from sbt_jax.projection.results.estimators import chance_of, quantile_of
from sbt_jax.projection.results.outcomes import Outcomes
from sbt_jax.settings import Settings, load_settings
from sbt_jax.settings.management import CAPE_TOWN

_SCANNED = 5  # multipliers tried across the range, as the response need not be monotonic
_MOST_TRIALS = 30


Trial = dict[str, float]


@dataclass(frozen=True)
class Tuner:
    experiment: Experiment
    start: dict[str, float]  # the parameters that are scaled

    @classmethod
    def of(cls, experiment: Experiment) -> "Tuner":
        tuning = cls(experiment, _starting_values(experiment))
        for end in experiment.settings.tuning.multipliers:
            _check_range(experiment.settings, tuning.scaled(end), end)
        return tuning

    def scaled(self, multiplier: float) -> dict[str, float]:
        return {name: np.multiply(multiplier, value).tolist() for name, value in self.start.items()}

    def trial(self, multiplier: float, workers: Workers, chunk: int | None) -> Trial:
        experiment = self.experiment.with_parameters(self.scaled(multiplier))
        timetable, target = experiment.timetable, experiment.settings.tuning
        outcomes = Outcomes(experiment, simulate(experiment, workers, chunk, details=False))
        tro = outcomes.paths["relative_tro"][:, timetable.tuning_year - timetable.years[0]]
        values = *quantile_of(tro, 1 - target.probability), *chance_of(tro > target.level)
        names = ("relative_tro", "relative_tro_error", "probability", "probability_error")
        return dict(zip(names, map(float, values), strict=True))

    def search(self, trial: Callable[[float], Trial]) -> tuple[dict[str, Any], pd.DataFrame, str]:
        """The best multiplier's report, every trial, and a warning if the target was missed."""
        target = self.experiment.settings.tuning
        trials: dict[float, Trial] = {}

        def miss(multiplier: float) -> float:
            # The quantile, unlike the probability, moves continuously with the parameters.
            if multiplier not in trials:
                found = trials[multiplier] = trial(multiplier)
                say(f"Multiplier {multiplier:.6g}: a chance of {found['probability']:.4f}")
            gap = trials[multiplier]["relative_tro"] - target.level
            return 0.0 if abs(gap) <= target.tolerance else gap

        with progress("Tuning"):
            is_bracketed = _search(miss, *target.multipliers)
        best = min(trials, key=lambda m: abs(trials[m]["relative_tro"] - target.level))
        report = {
            "reached": miss(best) == 0,
            "multiplier": best,
            "multiplier_error": _multiplier_error(trials, best),
            "parameters": self.scaled(best),
            "year": self.experiment.timetable.tuning_year,
            "level": target.level,
            "target_probability": target.probability,
            "trials": len(trials),
        } | trials[best]
        table = pd.DataFrame([{"multiplier": m} | found for m, found in sorted(trials.items())])
        return report, table, "" if report["reached"] else _unreached(report, trials, is_bracketed)


def _starting_values(experiment: Experiment) -> dict[str, float]:
    settings, known = experiment.settings, experiment.parameters
    only_one = list(known) if len(known) == 1 else []
    default = TUNED_BY_DEFAULT if settings.procedure.name == CAPE_TOWN else only_one
    names = settings.tuning.parameters or default
    problems = [] if names else [f"name the parameters to tune, out of {list(known)}."]
    for name in names:
        if name not in known:
            problems.append(f"the procedure has no parameter '{name}'. {suggest(name, known)}")
        elif not np.any(known[name]):
            problems.append(f"'{name}' is 0, and no multiplier would move it.")
    if problems:
        raise InputError(f"Setting tuning.parameters: {problem}" for problem in problems)
    return {name: known[name] for name in names}


def _check_range(settings: Settings, values: dict[str, float], multiplier: float) -> None:
    if settings.procedure.name == CAPE_TOWN:
        try:
            load_settings({"cape_town": values}, base=settings)
        except InputError as error:
            raise InputError(
                f"Setting tuning.multipliers: {multiplier:g} is too far. {error}"
            ) from None


def _search(miss: Callable[[float], float], low: float, high: float) -> bool:
    """Tries multipliers outwards from 1 until one hits. False if all miss on the same side."""
    tried: list[float] = []
    candidates = {min(max(1.0, low), high), *np.linspace(low, high, _SCANNED).tolist()}
    for multiplier in sorted(candidates, key=lambda m: (abs(m - 1), m)):
        if miss(multiplier) == 0:
            return True
        tried = sorted([*tried, multiplier])
        for left, right in pairwise(tried):
            if miss(left) * miss(right) < 0:
                brentq(miss, left, right, xtol=1e-9, maxiter=_MOST_TRIALS, disp=False)
                return True
    return False


def _multiplier_error(trials: dict[float, dict[str, Any]], best: float) -> float | None:
    """The Monte Carlo error in TRO over its slope, taken to a trial that differs by more."""
    tro, error = trials[best]["relative_tro"], trials[best]["relative_tro_error"]
    apart = [m for m in trials if error and abs(trials[m]["relative_tro"] - tro) > error]
    if not apart:
        return None
    nearest = min(apart, key=lambda multiplier: abs(multiplier - best))
    return error * abs((nearest - best) / (trials[nearest]["relative_tro"] - tro))


def _unreached(
    report: dict[str, Any], trials: dict[float, dict[str, float]], is_bracketed: bool
) -> str:
    chances = [trial["probability"] for trial in trials.values()]
    target = (
        f"a chance of {report['target_probability']:g} that relative TRO exceeds "
        f"{report['level']:g} in {report['year']}"
    )
    nearest = f"The nearest is shown, at a multiplier of {report['multiplier']:.6g}."
    if is_bracketed:
        return (
            f"The target, {target}, was not met within tuning.tolerance: TRO jumps past it, and "
            f"comes no nearer than {report['relative_tro']:.5f}. {nearest} Use more replicates."
        )
    return (
        f"The target cannot be reached: multipliers from {min(trials):g} to {max(trials):g} on "
        f"{', '.join(report['parameters'])} give chances from {min(chances):.3f} to "
        f"{max(chances):.3f}, and the target is {target}. {nearest} Widen tuning.multipliers, or "
        "tune other parameters."
    )
