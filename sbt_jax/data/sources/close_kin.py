"""The rows of parent-offspring and half-sibling pairs, and the ages of length-only adults."""

from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.optimize import minimize

from sbt_jax.data.frame import Frame
from sbt_jax.data.growth import length_key
from sbt_jax.data.sexes import SEXES, lengths_of, output_by_sex

_LOG_SD_RANGE = (0.05, 1.0)


def adult_age_prior(
    comparisons: Float[ndarray, "bin"], key: Float[ndarray, "age bin"], youngest: int
) -> Float[ndarray, "age"]:
    """The lognormal over adult ages whose lengths best explain the counts in each bin."""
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


def adults_by_length(
    frame: Frame, year: int, comparisons: Float[ndarray, "bin"]
) -> Float[ndarray, "bin"]:
    """The genotyped adults of a capture year. Where they are not given, `comparisons` stand in."""
    table = frame.tables.frames.get("genotyped_adults")
    if table is None or not (rows := table[table["Year"] == year])["N"].any():
        return comparisons
    bins = np.digitize(rows["Length"], frame.settings.close_kin.length_edges)
    return np.bincount(bins, rows["N"], len(comparisons))


def _by_sex(frame: Frame, sex: ndarray, captures: ndarray) -> dict[int, dict[str, ndarray]]:
    """φ and the length key of each sex among these adults, if the model tells the sexes apart."""
    extension, found = frame.tables.extension, {}
    if not sex.any() or (extension is not None and "reproductive_output" in extension.functions):
        return {}
    for name, output in output_by_sex(frame).items():
        if SEXES[name] in sex:
            mean, sd = lengths_of(frame, name)
            key = length_key(mean[captures, 0], sd[0], frame.settings.close_kin.length_edges)
            found[SEXES[name]] = {"output": output, "length_given_age": key}
    return found


def pop_rows(frame: Frame) -> dict[str, Any] | None:
    options = frame.settings.close_kin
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
    adults = np.zeros((len(captures), key.shape[2]))
    place = np.searchsorted(captures, year[by_length]), covariate[by_length]
    np.add.at(adults, place, trials[by_length])
    frame.age_mask(options.youngest_adult, options.youngest_adult, "close_kin.youngest_adult")
    fitted = np.zeros((len(captures), len(frame.ages)))
    for i, capture in enumerate(frame.years[captures]):
        adults[i] = adults_by_length(frame, capture, adults[i])
        fitted[i] = adult_age_prior(adults[i], key[i], options.youngest_adult)
    sex = rows["Sex"].to_numpy(int) if "Sex" in rows else np.zeros(len(rows), int)
    return ({"sex": sex} if "Sex" in rows else {}) | {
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
        "adults_by_length": adults,
        "by_sex": _by_sex(frame, sex, captures),
        "age_prior": fitted if options.adult_age_prior == "lengths" else None,
        "adult_fleet": frame.settings.roles.spawning,
    }


def hsp_rows(frame: Frame) -> dict[str, Any] | None:
    options, rows = frame.settings.close_kin, frame.tables["HSPs"]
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
        "overdispersion": options.hsp_overdispersion,
        "retention": options.hsp_retention,
        "mid_year": options.hsp_mid_year,
    }
