"""The ADMB projection program's white-space tables, for the R scripts that read them."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbt_jax.projection.monitoring.sampling_plan import SamplingPlan
from sbt_jax.projection.monitoring.simulated_pairs import (
    hsp_comparisons,
    pairs_by_age,
    pop_partners,
)
from sbt_jax.projection.procedures.outside.number_rows import rows_as_text
from sbt_jax.projection.results.outcomes import Outcomes

STEM = "projection"


def legacy_tables(outcomes: Outcomes) -> dict[str, str]:
    """Each file's text, by its name."""
    experiment, results = outcomes.experiment, outcomes.results
    plan, years = experiment.loop.plan, experiment.timetable.years
    assert plan is not None  # asking for these tables turns monitoring on
    member, files = experiment.member_of_replicate, {}

    def named(replicate: np.ndarray) -> dict[str, np.ndarray]:
        return {"replicate": replicate, "member": member[replicate]}

    def wide(**series: tuple[np.ndarray, np.ndarray]) -> pd.DataFrame:
        blocks = [
            pd.DataFrame(values, columns=[f"{name}.{year}" for year in labels])
            for name, (labels, values) in series.items()
        ]
        return pd.concat([pd.DataFrame(named(np.arange(len(member)))), *blocks], axis=1)

    def long(cells: tuple[np.ndarray, ...], **columns: ArrayLike) -> pd.DataFrame:
        of_grid = experiment.cell_of_member[member[cells[0]]]
        return pd.DataFrame(named(cells[0]) | columns | {"cell": of_grid})

    def add(suffix: str, titles: list[str], table: pd.DataFrame) -> None:
        text = table.to_csv(
            sep=" ", index=False, na_rep="NA", float_format="%.8g", lineterminator="\n"
        )
        files[f"{STEM}.{suffix}"] = "".join(f"# {title}\n" for title in titles) + text

    title, cpue = "sbt-jax projection", results["cpue"][:, -len(years) :]
    add(
        "s3",
        [title, "Catch taken, unaccounted catch included (t)"],
        wide(C=outcomes.with_history("catch")),
    )
    stock = wide(
        SSB=outcomes.with_history("tro"),
        Rec=outcomes.with_history("recruits"),
        TB10plus=outcomes.with_history("adult_biomass"),
        CPUE=(years, np.where(cpue > 0, cpue, np.nan)),
    )
    add("s4", [title, "TRO, recruits, adult biomass (t) and simulated CPUE"], stock)
    add("s9", [f"{title}: TAC (t)"], wide(TAC=outcomes.with_history("tac")))

    cohorts = plan.known.cohorts[0]
    cell = np.nonzero(results["gene_tag_scanned"])
    scanned, matches = results["gene_tag_scanned"][cell], results["gene_tag_matches"][cell]
    releases, found = plan.effort.releases[cell[1]], np.where(matches > 0, matches, np.nan)
    gene_tags = long(
        cell,
        year=cohorts[cell[1]],
        estimate=releases * scanned / found,
        truth=results["gene_tag_truth"][cell],
        cv=found**-0.5,
        matches=matches,
        releases=releases,
        scanned=scanned,
    )
    add("s11", [], gene_tags)

    is_sampled = cohorts + experiment.settings.close_kin.juvenile_age <= years[-1]
    comparisons = _pop_comparisons(plan, results["adults"]) * is_sampled
    cell = np.nonzero(comparisons)
    counts = {"nK": results["pop_pairs"][cell].astype(int), "nC": comparisons[cell].astype(int)}
    add("s12", [], long(cell, cohort=cohorts[cell[2]], adult_year=cohorts[cell[1]], **counts))
    if aged := min(experiment.settings.projection.legacy_age_replicates, len(member)):
        partners, parts = pop_partners(plan) * is_sampled[:, None], []
        for replicate in range(aged):
            own = {name: results[name][[replicate]] for name in ("adults", "output", "pop_pairs")}
            seed, pairs = experiment.settings.projection.seed, np.zeros(partners.shape, int)
            paired, by_age = pairs_by_age(plan, seed, np.array([replicate]), own, own["pop_pairs"])
            pairs[paired[1:]] = by_age
            comparisons = (own["adults"][0] + plan.effort.past_adults)[:, None, :] * partners
            rows = capture, cohort, age = np.nonzero(comparisons)
            keys = {"cohort": cohorts[cohort], "adult_year": cohorts[capture], "adult_age": age}
            counts = {"nK": pairs[rows], "nC": comparisons[rows].astype(int)}
            table = long((np.full(len(age), replicate),), **keys, **counts)
            parts.append(rows_as_text(*table.to_numpy().T).decode())
        files[f"{STEM}.s12a"] = "".join([" ".join(table), "\n", *parts])
    comparisons = np.broadcast_to(
        hsp_comparisons(plan) * is_sampled[:, None], results["hsp_pairs"].shape
    )
    cell = np.nonzero(comparisons)
    counts = {"nK": results["hsp_pairs"][cell].astype(int), "nC": comparisons[cell].astype(int)}
    add("s13", [], long(cell, cohort1=cohorts[cell[2]], cohort2=cohorts[cell[1]], **counts))
    return files


def _pop_comparisons(plan: SamplingPlan, adults: np.ndarray) -> np.ndarray:
    return np.einsum(
        "rya,yca->ryc", adults + plan.effort.past_adults, pop_partners(plan), optimize=True
    )
