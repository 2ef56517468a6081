"""Every replicate of a simulation, as labelled arrays."""

from typing import Any

import numpy as np
import xarray as xr

from sbt_jax.projection.loop.closed_loop import Results
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.procedures.base import Outcome
from sbt_jax.settings.model import CPUE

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
KOBE_PATHS = {"tro_over_tromsy": "TRO / TRO_msy", "f_over_fmsy": "F / F_msy"}
SAMPLES = (
    "cpue", "aerial", "gene_tag_scanned", "gene_tag_matches", "gene_tag_truth", "gene_tag_q",
)  # fmt: skip
_KIN_AXES = {
    "adults": ("capture_year", "age"),
    "pop_pairs": ("capture_year", "cohort"),
    "hsp_pairs": ("later_cohort", "cohort"),
    "hsp_chance": ("later_cohort", "cohort"),
    "output": ("cohort", "age"),
    "cohort_tro": ("cohort",),
}


def selectivity_array(experiment: Experiment, results: Results) -> xr.DataArray:
    """Each curve with a peak of 1."""
    curves = results["selectivity"]
    axes = {
        "replicate": np.arange(len(curves)),
        "year": experiment.timetable.years,
        "curve": [*experiment.settings.projection.fleets, CPUE],
        "age": experiment.frame.ages,
    }
    return xr.DataArray(curves / curves.max(axis=-1, keepdims=True).clip(1e-30), axes)


def labelled_arrays(
    experiment: Experiment, results: Results, paths: dict[str, Any]
) -> dict[str, xr.Dataset]:
    plan, units = experiment.loop.plan, STOCK_PATHS | KOBE_PATHS
    replicates = np.arange(len(experiment.member_of_replicate))
    stock = xr.Dataset(
        {
            name: (("replicate", "year"), path, {"units": units[name]})
            for name, path in paths.items()
        },
        {"replicate": replicates, "year": experiment.timetable.years},
    ).assign(member=("replicate", experiment.member_of_replicate))
    curves = {"selectivity": selectivity_array(experiment, results).to_dataset(name="selectivity")}
    if plan is None:
        return {"projection": stock} | curves
    years = plan.known.cohorts[0]
    samples = {name: (("replicate", "year"), results[name]) for name in SAMPLES}
    monitoring = xr.Dataset(samples, {"replicate": replicates, "year": years})
    kin = xr.Dataset(
        {name: (("replicate", *axes), results[name]) for name, axes in _KIN_AXES.items()},
        {"replicate": replicates[: len(results["adults"])], "age": experiment.frame.ages}
        | dict.fromkeys(("capture_year", "cohort", "later_cohort"), years),
    )
    if decided := [name for name in results if name.startswith("decision_")]:
        stock = stock.assign({name: (("replicate", "decision"), results[name]) for name in decided})
        stock = stock.assign_coords(decision=experiment.timetable.decisions)
        codes = {"flag_values": list(map(int, Outcome))}
        meanings = {"flag_meanings": " ".join(event.name.lower() for event in Outcome)}
        stock["decision_outcome"].attrs = codes | meanings
    return curves | {
        "projection": stock,
        "monitoring": monitoring.assign(gene_tag_releases=("year", plan.effort.releases)),
        "close_kin": kin.assign(juveniles=("cohort", plan.juveniles)),
    }
