"""The rows of parent-offspring and half-sibling pairs, and the ages of length-only adults."""

from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.optimize import minimize

from sbt_jax.data.frame import Frame
from sbt_jax.data.growth import length_key

_LOG_SD_RANGE = (0.05, 1.0)


def adult_age_prior(
    comparisons: Float[ndarray, "bin"], key: Float[ndarray, "age bin"], youngest: int
) -> Float[ndarray, "age"]:
    """The lognormal over adult ages whose lengths best explain the comparisons in each bin."""
    return _fitted_prior(comparisons.astype(float).tobytes(), key.tobytes(), youngest).copy()


@lru_cache(maxsize=512)  # cells, peels and successive decisions mostly see the same lengths
def _fitted_prior(by_bin: bytes, by_age: bytes, youngest: int) -> Float[ndarray, "age"]:
    comparisons = np.frombuffer(by_bin)
    key = np.frombuffer(by_age).reshape(-1, len(comparisons))
    log_age = np.log(np.arange(youngest, len(key)))
    shares, key = comparisons / comparisons.sum(), key[youngest:]

    def density(mean: float, sd: float) -> ndarray:
        log_density = -0.5 * ((log_age - mean) / sd) ** 2 - log_age
        unscaled = np.exp(log_density - log_density.max())
        return unscaled / unscaled.sum()

    def misfit(point: ndarray) -> tuple[float, ndarray]:
        mean, sd = point
        prior = density(mean, sd)
        predicted = prior @ key + 1e-300
        surplus = prior * (1 - key @ (shares / predicted))
        z = (log_age - mean) / sd
        return -shares @ np.log(predicted), np.array([surplus @ z, surplus @ z**2]) / sd

    bounds = [(log_age[0], log_age[-1]), _LOG_SD_RANGE]
    starts = [np.array([m, s]) for m in np.linspace(*bounds[0], 9) for s in (0.1, 0.2, 0.4, 0.8)]
    best = minimize(
        misfit,
        min(starts, key=lambda point: misfit(point)[0]),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 0.0, "gtol": 1e-9},
    )
    return np.pad(density(*best.x), (youngest, 0))


def pop_rows(frame: Frame, newest_cohort: int | None = None) -> dict[str, Any] | None:
    options = frame.settings.close_kin
    if newest_cohort is None:
        newest_cohort = frame.last_year - options.juvenile_age
    rows = frame.up_to_last_year("POPs", "CaptureYear")
    elapsed = rows["CaptureYear"] - rows["Cohort"]
    possible = (elapsed > 0) & ((rows["CaptureSwitch"] == 1) | (rows["CaptureCov"] > elapsed))
    rows = rows[possible & (rows["Cohort"] <= newest_cohort) & (rows["Comps"] > 0)]
    if rows.empty:
        return None
    year, trials = frame.index(rows["CaptureYear"]), rows["Comps"].to_numpy(float)
    by_length = rows["CaptureSwitch"].to_numpy() == 1
    covariate = rows["CaptureCov"].to_numpy(int) - by_length  # bins count from 0 here

    captures = np.unique(year[by_length])
    key = length_key(frame.mean_length[captures, 0], frame.sd_length, options.length_edges)
    comparisons = np.zeros((len(captures), key.shape[2]))
    place = np.searchsorted(captures, year[by_length]), covariate[by_length]
    np.add.at(comparisons, place, trials[by_length])
    frame.age_mask(options.youngest_adult, options.youngest_adult, "close_kin.youngest_adult")
    fitted = np.zeros((len(captures), len(frame.ages)))
    for i in range(len(captures)):
        fitted[i] = adult_age_prior(comparisons[i], key[i], options.youngest_adult)
    return {
        "table": "POPs",
        "table_row": rows.index.to_numpy(),
        "cohort": frame.index(rows["Cohort"]),
        "year": year,
        "by_length": by_length,
        "covariate": covariate,
        "trials": trials,
        "successes": rows["NPOPS"].to_numpy(float),
        "overdispersion": options.pop_overdispersion,
        "capture_years": captures,
        "length_given_age": key,
        "comparisons_by_length": comparisons,
        "age_prior": fitted if options.adult_age_prior == "lengths" else None,
        "adult_fleet": frame.settings.roles.spawning,
    }


def hsp_rows(frame: Frame, newest_cohort: int | None = None) -> dict[str, Any] | None:
    options, rows = frame.settings.close_kin, frame.tables["HSPs"]
    if newest_cohort is None:
        newest_cohort = frame.last_year - options.juvenile_age
    rows = rows[(rows["cohort1"] < rows["cohort2"]) & (rows["cohort2"] <= newest_cohort)]
    rows = rows[rows["nC"] > 0]
    if rows.empty:
        return None
    return {
        "table": "HSPs",
        "table_row": rows.index.to_numpy(),
        "cohort1": frame.index(rows["cohort1"]),
        "cohort2": frame.index(rows["cohort2"]),
        "trials": rows["nC"].to_numpy(float),
        "successes": rows["nK"].to_numpy(float),
        "retention": options.hsp_retention,
        "mid_year": options.hsp_mid_year,
    }
