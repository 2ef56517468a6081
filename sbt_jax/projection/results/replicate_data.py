"""One replicate's real and simulated data, as input tables."""

import numpy as np
import pandas as pd
import xarray as xr

from sbt_jax.data.frame import Frame
from sbt_jax.data.tables import Tables
from sbt_jax.projection.future.timetable import build_timetable
from sbt_jax.projection.monitoring.sampling_plan import (
    SamplingPlan,
    build_sampling_plan,
)
from sbt_jax.projection.monitoring.simulated_pairs import (
    age_at_birth,
    hsp_comparisons,
    pop_partners,
)

_COPIED = ("mean_length", "sd_length", "catch", "cpue", "GTs", "POPs", "HSPs", "genotyped_adults")


def replicate_tables(
    frame: Frame, kin: xr.Dataset, samples: xr.Dataset, rng: np.random.Generator
) -> Tables:
    plan, _ = build_sampling_plan(frame, build_timetable(frame))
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
    return Tables(frames)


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
