"""Which data are simulated in which year, and all that is known of them beforehand."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.projection.future.changes import stepwise
from sbt_jax.projection.future.randomness import count_spread
from sbt_jax.projection.future.timetable import Timetable
from sbt_jax.projection.monitoring.observations import (
    Observations,
    check_kin_axes,
    gene_tag_table,
    missing_kin,
    missing_years,
    observed,
)
from sbt_jax.projection.monitoring.past_samples import past_samples, potential_parents
from sbt_jax.settings.future import KinMonitoring, Source
from sbt_jax.settings.management import calendar_year

_NEWEST_ROW = {"cpue": "Year", "aerial_survey": "Year", "GTs": "RecYear", "POPs": "CaptureYear"}


class Effort(eqx.Module):
    """One year's sampling. Years run from the adult model's first, and are also the cohorts."""

    index: Int[Array, "*year"]
    is_future: Bool[Array, "*year"]
    years_ahead: Float[Array, "*year"]  # of the last conditioned year
    decision: Int[Array, "*year"]  # its number, or −1
    cpue_q: Float[Array, "*year"]  # 0 in a year without the index
    has_aerial: Bool[Array, "*year"]
    releases: Float[Array, "*year"]
    scanned: Float[Array, "*year"]
    gene_tag_spread: Float[Array, "*year"]  # 1/(α + β)
    gene_tag_q_trend: Float[Array, "*year"]
    adults: Float[Array, "*year"]
    past_adults: Float[Array, "*year age"]
    new_juveniles: Float[Array, "*year"]


class SamplingPlan(eqx.Module):
    effort: Effort
    juveniles: Float[Array, "cohort"]  # past and new
    counts_as_parent: Float[Array, "age"]
    # The files' data and the comparisons that involve no draw, at each decision and at the end.
    known: Observations
    is_seen: dict[str, Bool[Array, "decision+1 year"]]
    change_years: Int[Array, "decision"]
    current_tac: Scalar
    cpue_sd: Scalar
    cpue_creep: Scalar
    keeps_creep: Bool[Array, ""]
    compounds_creep: Bool[Array, ""]
    aerial_sd: Scalar
    extra_scanned: Scalar
    fewest_matches: Scalar
    gene_tag_q: Scalar  # 0 for the conditioned one
    pair_overdispersion: Float[Array, "2"] | None  # of POPs and HSPs; None if neither has any
    most_adults: int = static()
    tagged_age: int = static()
    first_simulated: int = static()  # an index of years
    seen_cohorts: int = static()  # at the last decision
    index_smoothing: int = static()

    def known_at(self, decision: Any) -> Observations:
        return jax.tree.map(lambda each: each[decision], self.known)

    def for_procedure(self, data: Observations) -> Observations:
        """The data without the cohorts that no decision will see."""
        seen = slice(self.seen_cohorts)
        return replace(
            data,
            cohorts=data.cohorts[seen],
            pop_comparisons=data.pop_comparisons[seen],
            pop_pairs=data.pop_pairs[seen],
            pop_comparisons_with_pairs=jax.tree.map(
                itemgetter(seen), data.pop_comparisons_with_pairs
            ),
            hsp_comparisons=data.hsp_comparisons[seen, seen],
            hsp_pairs=data.hsp_pairs[seen, seen],
        )

    def forecast(self, decision: int) -> Observations:
        """Roughly a decision's comparisons, with adults of all ages in equal numbers."""
        known, seen = self.known_at(decision), {k: v[decision] for k, v in self.is_seen.items()}
        adult_ages = self.counts_as_parent / self.counts_as_parent.sum()
        adults = np.outer(self.effort.adults * seen["adults"], adult_ages)
        new = np.outer(self.juveniles * seen["cohorts"], self.counts_as_parent)
        comparisons = known.pop_comparisons + new * potential_parents(adults)
        return self.for_procedure(replace(known, pop_comparisons=comparisons))


def as_conditioned(frame: Frame) -> Frame:
    """Without the rows that conditioning left out for being after its last year."""
    tables, newest = frame.tables, frame.last_year - frame.settings.close_kin.juvenile_age
    kept = {n: frame.up_to_last_year(n, column) for n, column in _NEWEST_ROW.items() if n in tables}
    if "POPs" in tables:
        kept["POPs"] = kept["POPs"][kept["POPs"]["Cohort"] <= newest]
    if "HSPs" in tables:
        kept["HSPs"] = tables["HSPs"][tables["HSPs"]["cohort2"] <= newest]
    return replace(frame, tables=tables.with_frames(kept))


def build_sampling_plan(frame: Frame, timetable: Timetable) -> tuple[SamplingPlan, list[str]]:
    frame, settings, decisions = as_conditioned(frame), frame.settings, timetable.decisions
    options, schedule = settings.monitoring, settings.schedule
    check_kin_axes(frame)
    years = np.arange(settings.adult_model.first_year, timetable.years[-1] + 1)
    if len(decisions) and decisions[0] - schedule.cohort_lag <= years[0]:
        raise InputError(
            f"Setting schedule.first_decision: a decision in {decisions[0]} would see no two "
            f"cohorts from adult_model.first_year, {years[0]}."
        )
    effort, juveniles, warnings = _effort(frame, years, decisions)
    if len(decisions) and schedule.cohort_lag <= settings.close_kin.juvenile_age:
        warnings.append(
            f"Setting schedule.cohort_lag: at {schedule.cohort_lag}, decisions see juveniles that "
            f"are not yet sampled, as that is done at age {settings.close_kin.juvenile_age}."
        )
    if "aerial" in settings.exclude and "aerial_survey" in frame.tables:
        # With no fitted q, simulated values would not be in the units of the real ones.
        frames = {name: t for name, t in frame.tables.frames.items() if name != "aerial_survey"}
        frame = replace(frame, tables=replace(frame.tables, frames=frames))
        warnings.append("The aerial survey was not fitted, so procedures see only its future.")
    moments = np.append(decisions, years[-1] + 1)
    lags = {"cpue": schedule.cpue_lag, "aerial": schedule.aerial_lag, "adults": schedule.adult_lag}
    lags |= {"gene_tags": schedule.gene_tag_lag, "cohorts": schedule.cohort_lag}
    is_seen = {name: years[None, :] <= moments[:, None] - lag for name, lag in lags.items()}
    counts_as_parent = (frame.ages >= settings.adult_model.youngest_age) * 1.0

    known = []
    for moment, cohorts, captures in zip(
        moments, is_seen["cohorts"], is_seen["adults"], strict=True
    ):
        real = observed(frame, moment, np.arange(frame.first_year, years[-1] + 1), years)
        new = effort.new_juveniles * cohorts
        parents = potential_parents(effort.past_adults * captures[:, None]) * counts_as_parent
        pops = real.pop_comparisons + new[:, None] * parents
        hsps = real.hsp_comparisons + np.tril(np.outer(new, juveniles), -1)
        known.append(replace(real, pop_comparisons=pops, hsp_comparisons=hsps))

    tags, active = options.gene_tagging, effort.is_future | (effort.decision >= 0)
    inflation = np.array(
        [options.close_kin.pop_overdispersion, options.close_kin.hsp_overdispersion]
    )
    fields: dict[str, Any] = {
        "effort": effort,
        "juveniles": juveniles,
        "counts_as_parent": counts_as_parent,
        "known": jax.tree.map(lambda *each: np.stack(each), *known),
        "is_seen": is_seen,
        "change_years": timetable.change_years,
        "current_tac": timetable.current_tac,
        "cpue_sd": float(options.cpue.sd),
        "cpue_creep": float(options.cpue.creep or 0),
        "keeps_creep": options.cpue.creep is None,
        "compounds_creep": options.cpue.creep_form == "log-linear",
        "aerial_sd": float(options.aerial.sd),
        "extra_scanned": float(tags.extra_scanned * tags.adaptive),
        "fewest_matches": float(tags.fewest_matches),
        "gene_tag_q": float(tags.q or 0),
        "pair_overdispersion": inflation if inflation.max() > 1 else None,
        # Plans with fewer than the usual number share the usual compiled loop.
        "most_adults": max(int(effort.adults.max()), KinMonitoring().adults),
        "tagged_age": tags.age,
        "first_simulated": int(np.argmax(active | (effort.releases + effort.new_juveniles > 0))),
        "seen_cohorts": int(is_seen["cohorts"][len(decisions) - 1].sum()),
        "index_smoothing": settings.performance.index_smoothing,
    }
    return SamplingPlan(**fields), warnings


def _effort(
    frame: Frame, years: np.ndarray, decisions: np.ndarray
) -> tuple[Effort, Any, list[str]]:
    options, last = frame.settings.monitoring, frame.last_year
    tags, cpue, kin = options.gene_tagging, options.cpue, options.close_kin
    ahead, sampled_in = years - last, years + frame.settings.close_kin.juvenile_age

    def runs(source: Source, when: np.ndarray = years) -> np.ndarray:
        is_due = (when <= last) | ((when - last - 1) % source.every == 0)
        if source.until is not None:
            is_due &= when <= calendar_year(source.until, last)
        return is_due & ~np.isin(when, missing_years(source, frame))

    def sizes(name: str, kind: str, when: np.ndarray = years) -> np.ndarray:
        source, key = getattr(options, name), f"monitoring.{name}.{kind}_from"
        return stepwise(getattr(source, kind), getattr(source, f"{kind}_from"), when, last, key)

    def kin_sizes(kind: str, when: np.ndarray) -> np.ndarray:
        is_taken = runs(kin, when) & ~np.isin(when, missing_kin(frame, kind))
        return sizes("close_kin", kind, when) * is_taken

    past_juveniles, past_adults, warnings = past_samples(frame, years)
    newest_cohort = max(years[past_juveniles > 0], default=years[sampled_in <= last].max(initial=0))
    newest_release = max(gene_tag_table(frame)["RelYear"], default=last)
    scanned = sizes("gene_tagging", "scanned")
    is_tagged = (years > newest_release) & runs(tags) & (scanned > 0)
    fields: dict[str, Any] = {
        "index": np.arange(len(years)),
        "is_future": ahead > 0,
        "years_ahead": np.maximum(ahead, 0) * 1.0,
        "decision": np.where(np.isin(years, decisions), np.searchsorted(decisions, years), -1),
        "cpue_q": (ahead > 0)
        * runs(cpue)
        * np.where(ahead <= cpue.q_years, cpue.q_multiplier, 1.0),
        "has_aerial": (ahead > 0) & runs(options.aerial),
        "releases": sizes("gene_tagging", "releases") * is_tagged,
        "scanned": scanned,
        "gene_tag_spread": count_spread(scanned, tags.overdispersion),
        "gene_tag_q_trend": (1.0 + tags.q_trend) ** np.maximum(ahead - 1, 0),
        "adults": kin_sizes("adults", years) * (ahead > 0),
        "past_adults": past_adults,
        "new_juveniles": kin_sizes("juveniles", sampled_in) * (years > newest_cohort),
    }
    return Effort(**fields), past_juveniles + fields["new_juveniles"], warnings
