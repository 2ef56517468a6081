"""One replicate's real and simulated data, written as a folder of inputs."""

from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

from sbt_jax.data.folder import write_tables
from sbt_jax.data.frame import Frame
from sbt_jax.data.label import PARTLY_SIMULATED, write_label
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError
from sbt_jax.projection.sampling_plan import SamplingPlan, as_conditioned, build_sampling_plan
from sbt_jax.projection.simulated_pairs import age_at_birth, hsp_comparisons, pop_partners
from sbt_jax.projection.timetable import build_timetable
from sbt_jax.runs.run import Folder, Run, open_run, run_inputs

_COPIED = ("mean_length", "sd_length", "catch", "cpue", "GTs", "POPs", "HSPs")
_EXPLANATION = """\
These are the inputs of {run}, continued by its replicate {replicate}.
To repeat that run's advice, give `sbt-jax tac` the settings.toml here with --config.
"""


def monitored_run(run: Run | Folder) -> tuple[Run, Frame]:
    """A run with simulated data, and its inputs as the projection used them."""
    run = open_run(run, "project", "tune")
    if "index_correlations" not in run.summary:
        raise InputError(
            f"{run.path}: a constant catch simulates no data. Project under a procedure, or set "
            "monitoring.always = true."
        )
    return run, as_conditioned(Frame(run_inputs(run), run.settings, run.summary["last_year"]))


def replicate_data(run: Run | Folder, replicate: int, out: Folder) -> Path:
    """Writes the data of one replicate, counted from 0, for `tac` or another program to read."""
    (run, frame), folder = monitored_run(run), Path(out)
    if folder.is_file() or any(folder.glob("*")):
        raise InputError(f"{out}: exists and is not an empty folder. Choose another --out.")
    kin = run.arrays("close_kin")
    if not 0 <= replicate < kin.sizes["replicate"]:
        raise InputError(
            f"{run.path}: close-kin data are kept for replicates 0-{kin.sizes['replicate'] - 1}, "
            f"not {replicate}. The setting projection.detailed_replicates keeps more."
        )
    kin, samples = kin.sel(replicate=replicate), run.arrays("monitoring").sel(replicate=replicate)
    plan, _ = build_sampling_plan(frame, build_timetable(frame))
    rng = np.random.default_rng([run.summary["seed"], replicate])
    new = _index_rows(frame, samples) | {
        "POPs": _pop_rows(plan, kin, rng),
        "HSPs": _hsp_rows(plan, kin),
    }
    frames = {}
    for name in _COPIED:
        parts = [
            table for table in (frame.tables.frames.get(name), new.get(name)) if table is not None
        ]
        if parts := [table for table in parts if len(table)]:
            frames[name] = pd.concat(parts).fillna(0.0)
    write_tables(Tables(frames), folder)
    settings = {key: value for key, value in run.settings.as_table().items() if key != "procedure"}
    (folder / "settings.toml").write_text(tomli_w.dumps(settings), encoding="utf-8")
    explanation = _EXPLANATION.format(run=run.path.name, replicate=replicate)
    write_label(folder, frame.tables.label or PARTLY_SIMULATED, explanation)
    return folder


def _index_rows(frame: Frame, samples: xr.Dataset) -> dict[str, pd.DataFrame]:
    table = samples.to_dataframe().reset_index()
    cpue, tags = table[table["cpue"] > 0], table[table["gene_tag_scanned"] > 0]
    gene_tags = {
        "RelYear": tags["year"],
        "RelAge": frame.settings.monitoring.gene_tagging.age,
        "RecYear": tags["year"] + 1,
        "Nrel": tags["gene_tag_releases"],
        "Nsam": tags["gene_tag_scanned"],
        "Nmatch": tags["gene_tag_matches"],
    }
    return {
        "cpue": pd.DataFrame({"Year": cpue["year"], "CPUE": cpue["cpue"]}),
        "GTs": pd.DataFrame(gene_tags),
    }


def _pop_rows(plan: SamplingPlan, kin: xr.Dataset, rng: np.random.Generator) -> pd.DataFrame:
    """The loop draws the pairs of a year's adults together; here they are given their ages."""
    years, adults = kin["cohort"].to_numpy(), kin["adults"].to_numpy() + plan.effort.past_adults
    comparisons = adults[:, None, :] * pop_partners(plan)
    output = kin["output"].to_numpy()[np.arange(len(years))[None, :, None], age_at_birth(plan)]
    expected = comparisons * output + 1e-300
    found = kin["pop_pairs"].to_numpy().astype(int)
    pairs = rng.multinomial(found, expected / expected.sum(axis=2, keepdims=True))
    cell = capture, cohort, age = np.nonzero(comparisons)
    keys = {
        "Cohort": years[cohort],
        "CaptureYear": years[capture],
        "CaptureCov": age,
        "CaptureSwitch": 0,
    }
    return pd.DataFrame(keys | {"NPOPS": pairs[cell], "Comps": comparisons[cell]})


def _hsp_rows(plan: SamplingPlan, kin: xr.Dataset) -> pd.DataFrame:
    years, comparisons = kin["cohort"].to_numpy(), hsp_comparisons(plan)
    cell = later, earlier = np.nonzero(comparisons)
    counts = {"nC": comparisons[cell], "nK": kin["hsp_pairs"].to_numpy()[cell]}
    return pd.DataFrame({"cohort1": years[earlier], "cohort2": years[later]} | counts)
