"""The files that a program reads at each decision. docs/procedures.md gives their layout."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.data.frame import Frame
from sbt_jax.projection.future.timetable import Timetable
from sbt_jax.projection.monitoring.observations import ages_at_capture, hsp_table, pop_table
from sbt_jax.projection.monitoring.sampling_plan import SamplingPlan, as_conditioned
from sbt_jax.projection.monitoring.simulated_pairs import (
    hsp_comparisons,
    pairs_by_age,
    pop_partners,
)
from sbt_jax.projection.procedures.outside.base import Decision
from sbt_jax.projection.procedures.outside.number_rows import key_words, pair_rows, rows_as_text
from sbt_jax.settings.management import calendar_year

WRITTEN = ("sbtOMdata", "GT_early.dat", "POP_nsim.dat", "POP_proj.dat", "HSP_nsim.dat",
           "HSP_proj.dat")  # fmt: skip
MISSING = -11
Texts = dict[str, bytes]


@dataclass(frozen=True, eq=False)
class _Cells:
    """Every row of simulated pairs that a replicate could have."""

    index: tuple[Int[ndarray, "row"], ...]
    keys: Any
    first_seen: Int[ndarray, "row"]  # the number of a decision
    partners: Int[ndarray, "row"]  # comparisons for each adult, or for HSPs in all


@dataclass(frozen=True, eq=False)
class Layout:
    """All of the files that is the same in every replicate."""

    plan: SamplingPlan
    years: Int[ndarray, "year"]
    decisions: Int[ndarray, "decision"]
    first_years: Int[ndarray, "decision"]  # of each new TAC
    tac_before: float
    real: list[Texts]  # by decision
    pops: _Cells
    hsps: _Cells

    @classmethod
    def of(cls, frame: Frame, timetable: Timetable, plan: SamplingPlan) -> "Layout":
        frame, options = as_conditioned(frame), frame.settings.projection
        cohorts = np.asarray(plan.known.cohorts[0])
        adult_seen, cohort_seen = (np.sum(~plan.is_seen[k], axis=0) for k in ("adults", "cohorts"))
        partners = pop_partners(plan).swapaxes(0, 1)
        cell = cohort, capture, age = np.nonzero(partners)
        keys = key_words(cohorts[cohort], cohorts[capture], age)
        first_seen = np.maximum(adult_seen[capture], cohort_seen[cohort])
        pops = _Cells(cell, keys, first_seen, partners[cell].astype(int))
        comparisons = hsp_comparisons(plan).T
        cell = earlier, later = np.nonzero(comparisons)
        keys = key_words(cohorts[earlier], cohorts[later])
        hsps = _Cells(cell, keys, cohort_seen[later], comparisons[cell].astype(int))
        before = frame.last_year - calendar_year(options.tac_first_year, frame.last_year)
        return cls(
            plan,
            timetable.years,
            timetable.decisions,
            np.maximum(timetable.change_years, timetable.years[0]),
            options.tacs[np.clip(before, 0, len(options.tacs) - 1)],
            _real_files(frame, timetable.decisions),
            pops,
            hsps,
        )

    def warnings(self) -> list[str]:
        seen, effort = self.plan.is_seen["cpue"][:-1], self.plan.effort
        years = np.asarray(self.plan.known.cohorts[0])
        in_file = effort.is_future & (years < self.decisions[:, None])
        if not np.any(in_file & ~(seen & (effort.cpue_q > 0))):
            return []
        return [
            f"Some years of CPUE are missing at a decision, and are {MISSING} in sbtOMdata. A "
            "program that does not look for that will take it as a value."
        ]


def _real_files(frame: Frame, decisions: ndarray) -> list[Texts]:
    """Each is given only at the decisions where it differs from the one before."""
    schedule, files = frame.settings.schedule, list[Texts]()
    known: dict[str, int] = {}
    for year in decisions:
        pops = pop_table(frame, year - schedule.cohort_lag, year - schedule.adult_lag)
        hsps, own = hsp_table(frame, year - schedule.cohort_lag), Texts()
        if known.get("pop") != len(pops):
            own["POP_hist.dat"] = _counted(aged_pops(frame, pops))
        if known.get("hsp") != len(hsps):
            own["HSP_hist.dat"] = _counted(hsps[["cohort1", "cohort2", "nK", "nC"]])
        files.append(own)
        known = {"pop": len(pops), "hsp": len(hsps)}
    return files


def _counted(table: pd.DataFrame) -> bytes:
    return b"%d\n" % len(table) + rows_as_text(*np.rint(table.to_numpy(float)).astype(int).T)


def aged_pops(frame: Frame, rows: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers by cohort, capture year and age. Each cohort and year keeps its totals."""
    shares = ages_at_capture(frame, rows)
    groups = [rows[key].to_numpy(int) for key in ("Cohort", "CaptureYear")]

    def spread(counts: pd.Series) -> pd.Series:
        exact = pd.DataFrame(shares * counts.to_numpy(float)[:, None]).groupby(groups).sum()
        # Rounding the running sum keeps the total, and moves no number by as much as 1.
        return exact.cumsum(axis=1).round().T.pipe(lambda s: s - s.shift(fill_value=0)).T.stack()

    pairs = spread(rows["NPOPS"])
    table = pd.DataFrame({"nK": pairs, "nC": pairs + spread(rows["Comps"] - rows["NPOPS"])})
    return table[table["nC"] > 0].rename_axis(["cohort", "capture_year", "age"]).reset_index()


class ChunkInputs:
    def __init__(self, layout: Layout, seed: int, replicates: Int[ndarray, "replicate"]) -> None:
        self.layout, self._seed, self._replicates = layout, seed, replicates
        self._row_counts = {kind: [0] * len(replicates) for kind in ("POP", "HSP")}
        self._texts = _NumberTexts()

    def at(self, decision: Decision) -> Iterator[tuple[Texts, Texts]]:
        """Each replicate's files that are written whole, and the rows to add to the others."""
        new = {"POP": self._new_pops(decision), "HSP": self._new_hsps(decision)}
        for i, whole in enumerate(self._index_files(decision)):
            added = {}
            for kind, counts in self._row_counts.items():
                count, added[f"{kind}_proj.dat"] = new[kind][i]
                counts[i] += count
                whole[f"{kind}_nsim.dat"] = b"%d\n" % counts[i]
            yield whole | self.layout.real[decision.number], added

    def _new_pops(self, decision: Decision) -> list[tuple[int, bytes]]:
        plan, pops = self.layout.plan, self.layout.pops
        record: Any = decision.record
        rows = np.flatnonzero(pops.first_seen == decision.number)
        cohort, capture, age = (each[rows] for each in pops.index)
        position = np.full((*record["pop_pairs"].shape[1:], len(plan.counts_as_parent)), -1)
        position[capture, cohort, age] = np.arange(len(rows))
        new_pairs = record["pop_pairs"] * (position >= 0).any(axis=2)
        cell, counts = pairs_by_age(plan, self._seed, self._replicates, record, new_pairs)
        found, its_age = counts.nonzero()
        replicate, its_capture, its_cohort = (each[found] for each in cell)
        pairs = np.zeros((len(self._replicates), len(rows)), np.uint32)
        pairs[replicate, position[its_capture, its_cohort, its_age]] = counts[found, its_age]
        adults = (record["adults"] + plan.effort.past_adults).astype(int)
        adults = adults.reshape(len(adults), -1).take(capture * adults.shape[2] + age, axis=1)
        return pair_rows(pops.keys[rows], pairs, adults * pops.partners[rows])

    def _new_hsps(self, decision: Decision) -> list[tuple[int, bytes]]:
        hsps = self.layout.hsps
        record: Any = decision.record
        rows = np.flatnonzero(hsps.first_seen == decision.number)
        pairs = record["hsp_pairs"][:, hsps.index[1][rows], hsps.index[0][rows]]
        return pair_rows(hsps.keys[rows], pairs, np.broadcast_to(hsps.partners[rows], pairs.shape))

    def _index_files(self, decision: Decision) -> Iterator[Texts]:
        layout, plan, data = self.layout, self.layout.plan, decision.data
        record: Any = decision.record
        (first, last), count = layout.years[[0, -1]], len(layout.years)
        implemented, current = layout.first_years[decision.number], int(data.year[0]) + 1
        before = np.full((len(decision.tac), 1), layout.tac_before)
        tacs = np.hstack([before, np.asarray(decision.tacs)])[:, : implemented - first + 1]
        tacs[:, -1] = decision.tac

        def future(values: ndarray, newest: int) -> Float[ndarray, "replicate year"]:
            own = values[:, -count:][:, : max(newest - first + 1, 0)]
            return np.where(own > 0, own, MISSING)

        is_released = (plan.effort.releases > 0) & plan.is_seen["gene_tags"][decision.number]
        matches = data.gene_tag_matches[:, -len(is_released) :] * is_released
        estimate = data.gene_tag_estimate[:, -len(is_released) :]
        tags = np.where(matches > 0, [estimate, np.maximum(matches, 1) ** -0.5], MISSING)
        tags = np.concatenate([tags, [np.where(is_released, matches, MISSING)]])
        biomass = data.cpue[:, -count:] * record["cpue_weight"][:, -count:]
        blocks = {
            "TAC": tacs,
            "CPUE in numbers": future(data.cpue, current - 2),
            "CPUE in biomass": future(biomass, current - 2),
            "aerial index": future(data.aerial, current - 1),
            **dict(
                zip(("gene-tag estimate", "its CV", "its matches"), tags[..., -count:], strict=True)
            ),
        }
        early = np.flatnonzero(is_released[:-count])
        years = np.broadcast_to(plan.known.cohorts[0][early], (1, len(tacs), len(early)))
        early_rows = np.concatenate([years, tags[..., early]]).transpose(1, 2, 0).tolist()
        heading = (
            f"# first_yr last_yr implementation_yr current_yr\n"
            f"{first} {last} {implemented} {current}\n"
        )
        lists = {label: values.tolist() for label, values in blocks.items()}
        for i, rows in enumerate(early_rows):
            text = heading + "".join(
                f"# {label}\n{self._texts.line(own[i])}" for label, own in lists.items()
            )
            earlier = f"{len(rows)}\n" + "".join(map(self._texts.line, rows))
            yield {"sbtOMdata": text.encode(), "GT_early.dat": earlier.encode()}


class _NumberTexts(dict[float, str]):
    """Most numbers were in the last decision's file too, and finding their digits is slow."""

    def __missing__(self, number: float) -> str:
        # Whole ones have no point, for a program that reads them as integers.
        text = self[number] = repr(float(number)).removesuffix(".0")
        return text

    def line(self, numbers: list[float]) -> str:
        return " ".join(map(self.__getitem__, numbers)) + "\n"
