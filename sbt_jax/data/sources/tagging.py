"""The rows of gene tagging and of conventional tagging."""

from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.data.frame import Frame
from sbt_jax.data.tables import numbered


def gene_tagging_rows(frame: Frame) -> dict[str, Any] | None:
    rows = frame.up_to_last_year("GTs", "RecYear")
    rows = rows[(rows["Nsam"] > 0) & (rows["Nrel"] > 0)]
    if rows.empty:
        return None
    return {
        "table": "GTs",
        "table_row": rows.index.to_numpy(),
        "year": frame.index(rows["RelYear"]),
        "age": rows["RelAge"].to_numpy(int),
        "releases": rows["Nrel"].to_numpy(float),
        "trials": rows["Nsam"].to_numpy(float),
        "successes": rows["Nmatch"].to_numpy(float),
        "overdispersion": frame.settings.gene_tagging.overdispersion,
    }


def _reporting_rates(frame: Frame, cohort: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """λ for each set at each age under the two catch cases, and 0 where the file has none."""
    table, catch = frame.tables["tag_reporting"], frame.settings.catch
    table = table[(table["Surf"] == catch.surface_case) & (table["LL1"] == catch.ll1_case)]
    by_year = table.set_index("Year")[numbered(table)].reindex(columns=ages, fill_value=0.0)
    return np.column_stack([by_year[age].reindex(cohort + age, fill_value=0.0) for age in ages])


def tag_rows(frame: Frame) -> dict[str, Any] | None:
    releases, recaptures = frame.tables["tag_releases"], frame.tables["tag_recaptures"]
    keys = ["Cohort", "Group", "RelAge"]
    sets = releases.melt(["Cohort", "Group"], numbered(releases), "RelAge", "T")
    sets = sets[sets["T"] > 0].astype({"RelAge": int}).sort_values(keys)
    ages = np.arange(min(max(numbered(recaptures) + numbered(releases)), frame.ages[-1]) + 1)
    by_set = recaptures.set_index(keys)[numbered(recaptures)]
    returns = by_set.reindex(pd.MultiIndex.from_frame(sets[keys]), columns=ages).fillna(0.0)
    cohort, release_age = sets["Cohort"].to_numpy(int), sets["RelAge"].to_numpy(int)
    returns = returns.to_numpy(float) * (cohort[:, None] + ages <= frame.last_year)

    oldest_return = pd.Series(np.max((returns > 0) * ages, axis=1, initial=0))
    oldest_return = oldest_return.groupby(cohort).transform("max").to_numpy()
    kept = release_age < oldest_return
    if not kept.any():
        return None
    sets, returns, cohort, release_age = sets[kept], returns[kept], cohort[kept], release_age[kept]
    counted = (ages > release_age[:, None]) & (ages <= oldest_return[kept, None])
    reporting = _reporting_rates(frame, cohort, ages)

    at_release = np.arange(len(sets)), release_age
    early = returns[at_release] / np.where(returns[at_release] > 0, reporting[at_release], 1.0)
    released, later = sets["T"].to_numpy(float), returns * counted
    shedding = frame.tables["tag_shedding"].set_index("Group").loc[sets["Group"]]
    return {
        "table": "tag_recaptures",
        "cohort": frame.index(cohort),
        "group": sets["Group"].to_numpy(int),
        "release_age": release_age,
        "releases": released,
        "effective_releases": np.maximum(released - early, later.sum(axis=1)),
        "early_returns": returns[at_release],
        "returns": later,
        "reporting": reporting * counted,
        "retention": shedding["Retention"].to_numpy(float),
        "shedding": shedding["Shedding"].to_numpy(float),
        "overdispersion": frame.settings.tags.overdispersion,
    }
