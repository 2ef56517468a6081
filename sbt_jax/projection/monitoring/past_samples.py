"""The close-kin samples behind the input files, which new samples are compared with."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.data.frame import Frame
from sbt_jax.projection.monitoring.observations import ages_at_capture, hsp_table, pop_table


def past_samples(
    frame: Frame, cohorts: ndarray
) -> tuple[Float[ndarray, "cohort"], Float[ndarray, "capture age"], list[str]]:
    """Juveniles by cohort, adults by year and age, and warnings. Comparisons are their products."""
    newest = frame.last_year - frame.settings.close_kin.juvenile_age
    hsps, pops = hsp_table(frame, newest), pop_table(frame, newest, frame.last_year)
    juveniles = np.zeros(len(cohorts))
    warnings: list[str] = []
    if len(hsps):
        in_pair = sum(hsps[c].to_numpy()[:, None] == cohorts for c in ("cohort1", "cohort2")) * 1.0
        log_size = np.linalg.lstsq(in_pair, np.log(hsps["nC"].to_numpy(float)))[0]
        juveniles = np.exp(log_size) * np.any(in_pair, axis=0)
    adults = np.zeros((len(cohorts), len(frame.ages)))
    if pops.empty:
        return np.round(juveniles), adults, warnings

    cohort = pops["Cohort"].to_numpy(int) - cohorts[0]
    if not juveniles[cohort].any():
        assumed = frame.settings.monitoring.close_kin.juveniles
        largest = np.argmax(np.bincount(cohort, pops["Comps"]))
        juveniles[largest] = max(assumed, 1)
        warnings.append(
            f"No HSP comparisons show how many juveniles lie behind the POPs, so cohort "
            f"{cohorts[largest]} is taken to have had {assumed:,}."
        )
    kinds = [pops[key] for key in ("CaptureYear", "CaptureSwitch", "CaptureCov")]
    while True:  # each pass reaches the cohorts that share adults with one of known size
        size = np.where(juveniles[cohort] > 0, juveniles[cohort], np.nan)
        of_kind = (pops["Comps"] / size).groupby(kinds).transform("median")
        implied = (pops["Comps"] / of_kind).groupby(cohort).median().dropna()
        implied = implied[juveniles[implied.index] == 0]
        if implied.empty:
            break
        juveniles[implied.index] = implied
    counted = (of_kind / of_kind.groupby(kinds).transform("size")).fillna(0.0).to_numpy()
    year = pops["CaptureYear"].to_numpy(int) - cohorts[0]
    np.add.at(adults, year, counted[:, None] * ages_at_capture(frame, pops))
    return np.round(juveniles), np.round(adults), warnings


def potential_parents(adults: Float[ndarray, "capture age"]) -> Float[ndarray, "cohort age"]:
    """The adults caught after each cohort's birth, by the age that they had then."""
    alive = np.zeros_like(adults)
    for cohort in reversed(range(len(adults) - 1)):
        alive[cohort, :-1] = (alive[cohort + 1] + adults[cohort + 1])[1:]
    return alive
