"""`tune`: scaling a procedure's parameters until it meets a target for the stock."""

import json
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from scipy.optimize import brentq

from sbt_jax.errors import InputError, log, suggest
from sbt_jax.projection.chunks import check_chunk, simulate
from sbt_jax.projection.experiment import CONDITIONED, Experiment, ensemble_for, prepare
from sbt_jax.projection.options import management_settings, with_options
from sbt_jax.projection.outcomes import Outcomes
from sbt_jax.projection.performance import chance_of, quantile_of
from sbt_jax.projection.procedures.cape_town import TUNED_BY_DEFAULT
from sbt_jax.projection.saving import experiment_run, finish, stored_settings
from sbt_jax.runs.compiling import float64
from sbt_jax.runs.execution import Workers
from sbt_jax.runs.run import Folder, Run, open_run
from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.management import CAPE_TOWN

_SCANNED = 5  # multipliers tried across the range, as the response need not be monotonic
_MOST_TRIALS = 30


@float64
def tune(
    run: Run | Folder,
    out: Folder,
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    chunk: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Run:
    """Finds the multiplier on `tuning.parameters` that meets the target, and projects with it.

    If none does, the nearest one is projected and the run is marked as not converged.
    """
    parent = open_run(run, *CONDITIONED)
    check_chunk(chunk)
    settings = management_settings(parent, with_options(config, replicates, seed))
    experiment, target = prepare(ensemble_for(parent, settings), settings), settings.tuning
    start = _starting_values(experiment)

    def scaled(multiplier: float) -> dict[str, float]:
        return {name: multiplier * value for name, value in start.items()}

    for end in target.multipliers:
        _check_range(settings, scaled(end), end)
    with (
        Workers(scheduler) as workers,
        experiment_run(out, "tune", experiment, parent, overwrite) as writer,
    ):
        trials: dict[float, dict[str, float]] = {}

        def miss(multiplier: float) -> float:
            # The quantile, unlike the probability, moves continuously with the parameters.
            name = f"trials/{float(multiplier)!r}.json"
            if not writer.has(name):
                trial = experiment.with_parameters(scaled(multiplier))
                writer.json(
                    name, _measure(Outcomes(trial, simulate(trial, workers, chunk, details=False)))
                )
            if multiplier not in trials:
                found = trials[multiplier] = json.loads((writer.folder / name).read_bytes())
                log.info(f"Multiplier {multiplier:.6g}: a chance of {found['probability']:.4f}")
            gap = trials[multiplier]["relative_tro"] - target.level
            return 0.0 if abs(gap) <= target.tolerance else gap

        is_bracketed = _search(miss, *target.multipliers)
        best = min(
            trials, key=lambda multiplier: abs(trials[multiplier]["relative_tro"] - target.level)
        )
        tuned = experiment.with_parameters(scaled(best))
        outcomes = Outcomes(tuned, simulate(tuned, workers, chunk, writer))
        report = {
            "reached": miss(best) == 0,
            "multiplier": best,
            "multiplier_error": _multiplier_error(trials, best),
            "parameters": scaled(best),
            "year": experiment.timetable.tuning_year,
            "level": target.level,
            "target_probability": target.probability,
            "trials": len(trials),
        } | trials[best]
        summary: dict[str, Any] = outcomes.summary(parent) | {"tuning": report}
        if not report["reached"]:
            summary["converged"] = False
            summary["warnings"].insert(0, _unreached(report, trials, is_bracketed))
        rows = [{"multiplier": m} | found for m, found in sorted(trials.items())]
        writer.tables({"tuning": pd.DataFrame(rows)})
        writer.write("tuned.toml", tomli_w.dumps(_as_settings(tuned)).encode())
        return finish(writer, outcomes, summary)


def _starting_values(experiment: Experiment) -> dict[str, float]:
    settings, known = experiment.settings, experiment.parameters
    default = (
        TUNED_BY_DEFAULT
        if settings.procedure.name == CAPE_TOWN
        else list(known) * (len(known) == 1)
    )
    names = settings.tuning.parameters or default
    problems = [] if names else [f"name the parameters to tune, out of {list(known)}."]
    for name in names:
        if name not in known:
            problems.append(f"the procedure has no parameter '{name}'. {suggest(name, known)}")
        elif known[name] == 0:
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


def _measure(outcomes: Outcomes) -> dict[str, float]:
    timetable, target = outcomes.experiment.timetable, outcomes.experiment.settings.tuning
    tro = outcomes.paths["relative_tro"][:, timetable.tuning_year - timetable.years[0]]
    values = *quantile_of(tro, 1 - target.probability), *chance_of(tro > target.level)
    names = ("relative_tro", "relative_tro_error", "probability", "probability_error")
    return dict(zip(names, map(float, values), strict=True))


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


def _as_settings(tuned: Experiment) -> dict[str, Any]:
    """The tuned procedure, as a file for --config or --procedure."""
    table = stored_settings(tuned).as_table()
    if tuned.settings.procedure.name != CAPE_TOWN:
        return {"procedure": table["procedure"] | {"parameters": tuned.parameters}}
    own = {name: table[name] for name in ("procedure", "adult_model")}
    return own | {"cape_town": table["cape_town"] | tuned.parameters}
