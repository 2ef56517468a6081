"""Simulated monitoring: each year's samples of the true stock, and what a decision sees of them."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Scalar
from sbt_jax.model.kin import output_at_birth, parent_probability
from sbt_jax.model.likelihoods.cpue import cpue_abundance
from sbt_jax.model.likelihoods.densities import as_probability
from sbt_jax.model.likelihoods.gene_tagging import match_probability
from sbt_jax.model.tuned.kernels import joined
from sbt_jax.projection.future.dynamics import Events
from sbt_jax.projection.future.randomness import (
    Process,
    Stream,
    count_quantile,
    count_spread,
    standard_normal,
)
from sbt_jax.projection.future.stand_ins import with_slope
from sbt_jax.projection.future.start import FittedCpue, Past
from sbt_jax.projection.monitoring.observations import Observations
from sbt_jax.projection.monitoring.sampling_plan import Effort, SamplingPlan

WITH_PAIRS = "pop_comparisons_with_pairs"
_KILOGRAMS = 1000.0  # in a tonne
Record = dict[str, Float[Array, "year ..."]]
"""Everything simulated so far, by the year of sampling (of birth, for HSPs); 0 elsewhere."""


class Truth(eqx.Module):
    """What kin and gene-tag probabilities depend on. Years are those of `Effort`."""

    parents: Float[Array, "*year age"]  # γ
    survival: Float[Array, "*year age"]
    output: Float[Array, "*year age"]
    tro: Float[Array, "*year"]
    tagged: Float[Array, "*year"]

    @classmethod
    def so_far(cls, past: Past, output_change: Float[Array, "future_year age"]) -> "Truth":
        """The conditioned years, with the last repeated until the future replaces it."""
        arrays = (past.parents, past.survival, past.output, past.tro, past.tagged)
        widths = [(0, len(output_change)), (0, 0)]
        padded = cls(*(jnp.pad(array, widths[: array.ndim], "edge") for array in arrays))
        return replace(padded, output=jnp.vstack([past.output, past.output[-1:] * output_change]))

    @classmethod
    def of(cls, events: Events, past: Past, tagged_age: int) -> "Truth":
        (start, middle), output = events.numbers, events.output
        tro = start @ output
        parents = jnp.where(past.hsp_mid_year, middle, start) * output / tro
        return cls(parents, events.survival, output, tro, start[tagged_age])


def follow_parents(
    alive: Float[Array, "age cohort"], now: Truth, index: Int[Array, ""], detection: Scalar
) -> tuple[Float[Array, "age cohort"], Float[Array, "cohort"]]:
    """Each cohort's surviving parents a year on, and its chance of an HSP with this year's.

    This is `model.kin.half_sibling_probability` a row at a time, as the future unfolds.
    """
    chance = 2 * detection * parent_probability(now.output @ alive, now.tro)
    is_new = (np.arange(alive.shape[1]) == index) * 1.0
    left = (alive + now.parents[:, None] * is_new[None, :]) * now.survival[:, None]
    older = joined([jnp.zeros_like(left[:1]), left[:-2], left[-2:-1] + left[-1:]])
    return older, as_probability(chance)


def cpue_error(
    plan: SamplingPlan, fitted: FittedCpue, effort: Effort, last_error: Scalar, normal: Scalar
) -> Scalar:
    """The AR(1) log error. The first steps over any years since the last residual."""
    steps = jnp.where(effort.years_ahead == 1, fitted.residual_age + 1, 1.0)
    kept = fitted.correlation**steps
    error = (
        kept * last_error + jnp.maximum(plan.cpue_sd, fitted.sd) * jnp.sqrt(1 - kept**2) * normal
    )
    return jnp.where(effort.is_future, error, last_error)


def expected_cpue(plan: SamplingPlan, fitted: FittedCpue, effort: Effort, events: Events) -> Scalar:
    abundance = cpue_abundance(
        events.numbers[1], events.cpue_curve, fitted.counted, fitted.reference_ages
    )
    creep = jnp.where(plan.keeps_creep, fitted.creep, plan.cpue_creep)
    gained = creep * effort.years_ahead
    crept = jnp.where(plan.compounds_creep, fitted.crept * jnp.exp(gained), fitted.crept + gained)
    q = effort.cpue_q * jnp.maximum(crept, 0.0)
    return q * jnp.exp(fitted.log_scale) * abundance**fitted.omega


def gene_tag_q(plan: SamplingPlan, past: Past) -> Float[Array, "year"]:
    first = jnp.where(plan.gene_tag_q > 0, plan.gene_tag_q, past.gene_tag_q)
    return first * plan.effort.gene_tag_q_trend


def gene_tag_sample(
    plan: SamplingPlan, effort: Effort, chance: Scalar, uniforms: Float[Array, "2"]
) -> tuple[Scalar, Scalar]:
    """The fish scanned and the matches found."""

    def scan(state: tuple, uniform: Scalar) -> tuple[tuple, None]:
        # Further scans at the same drawn p are beta-binomial about its posterior.
        scanned, matches, trials = state
        weight = 1 + effort.gene_tag_spread * scanned
        posterior = (chance + effort.gene_tag_spread * matches) / weight
        matches += count_quantile(uniform, trials, posterior, effort.gene_tag_spread / weight)
        further = plan.extra_scanned * (matches < plan.fewest_matches)
        return (scanned + trials, matches, further), None

    zero = jnp.zeros(())
    return lax.scan(scan, (zero, zero, zero + effort.scanned), uniforms)[0][:2]


def pop_chances(
    plan: SamplingPlan, effort: Effort, adults: Float[Array, "age"], output: Array, tro: Array
) -> tuple[Float[Array, "cohort"], Float[Array, "cohort"]]:
    """New comparisons of this year's adults with each cohort, and their mean chance of a POP."""
    before = (effort.index - np.arange(len(tro)))[:, None]
    counts = jnp.broadcast_to(plan.counts_as_parent, output.shape)
    eligible = output_at_birth(counts, before)[:, 0]
    their_output = (eligible * output_at_birth(output, before)[:, 0]) @ adults
    compared = eligible @ adults
    juveniles = jnp.where(effort.is_future, plan.juveniles, plan.effort.new_juveniles)
    chance = parent_probability(their_output / jnp.maximum(compared, 1.0), tro)
    return juveniles * compared, as_probability(chance)


def sample_year(
    plan: SamplingPlan,
    past: Past,
    stream: Stream,
    effort: Effort,
    events: Events,
    truth: Truth,
    hsp_chance: Float[Array, "cohort"],
    last_cpue_error: Scalar,
) -> tuple[Record, Scalar]:
    """One year's row of the record, and its CPUE error. `truth` is filled in up to this year."""
    cohorts, year = len(truth.tro), plan.known.cohorts[0, effort.index]
    draws = {Process.CPUE: 1, Process.AERIAL: 1, Process.GENE_TAGS: 2}
    draws |= {Process.POPS: cohorts, Process.HSPS: cohorts}
    for_cpue, for_aerial, for_tags, *for_pairs = stream.uniforms(year, draws)
    cpue_normal, aerial_normal = standard_normal(jnp.concatenate([for_cpue, for_aerial]))

    cpue, cpue_weight, error = jnp.zeros(()), jnp.zeros(()), last_cpue_error
    if past.cpue is not None:
        error = cpue_error(plan, past.cpue, effort, last_cpue_error, cpue_normal)
        cpue = expected_cpue(plan, past.cpue, effort, events) * jnp.exp(error)
        counted = events.numbers[1] * events.cpue_curve * past.cpue.counted
        cpue_weight = _KILOGRAMS * (counted @ events.cpue_weight) / jnp.sum(counted)
    aerial = events.numbers[0] @ (past.aerial_weights * events.aerial_weight)
    aerial *= jnp.exp(plan.aerial_sd * aerial_normal)

    tagged, q = truth.tagged[effort.index], gene_tag_q(plan, past)[effort.index]
    scanned, matches = gene_tag_sample(
        plan, effort, match_probability(effort.releases, tagged, q), for_tags
    )

    adults = stream.multinomial(
        Process.ADULTS, year, effort.adults, events.spawning_catch, plan.most_adults
    )
    pop_trials, pop_chance = pop_chances(
        plan, effort, adults + effort.past_adults, truth.output, truth.tro
    )
    hsp_trials = effort.new_juveniles * plan.juveniles * (np.arange(cohorts) < effort.index)
    trials, spread = jnp.concatenate([pop_trials, hsp_trials]), None
    if plan.pair_overdispersion is not None:
        spread = count_spread(trials, jnp.repeat(plan.pair_overdispersion, cohorts))
    chance = jnp.concatenate([pop_chance, hsp_chance])
    pairs = count_quantile(jnp.concatenate(for_pairs), trials, chance, spread)
    has_pair = with_slope((pairs[:cohorts] > 0) * 1.0, -jnp.exp(-pop_trials * pop_chance))
    row = {
        "cpue": cpue,
        "cpue_weight": cpue_weight,  # of the mean fish, for a program's CPUE in biomass
        "aerial": effort.has_aerial * aerial,
        "gene_tag_scanned": (effort.releases > 0) * scanned,
        "gene_tag_matches": matches,
        "adults": adults,
        "pop_pairs": pairs[:cohorts],
        "hsp_pairs": pairs[cohorts:],
        WITH_PAIRS: has_pair * pop_trials,
    }
    return row, error


def blank_record(years: int, ages: int) -> Record:
    names = ("cpue", "cpue_weight", "aerial", "gene_tag_scanned", "gene_tag_matches")
    widths = {"adults": ages, "pop_pairs": years, "hsp_pairs": years, WITH_PAIRS: years}
    tables = {name: jnp.zeros((years, width)) for name, width in widths.items()}
    return {name: jnp.zeros(years) for name in names} | tables


def available(plan: SamplingPlan, record: Record, decision: Int[Array, ""] | int) -> Observations:
    """The files' data and the simulated ones together, as far as the decision can see."""
    known, seen = plan.known_at(decision), {k: v[decision] for k, v in plan.is_seen.items()}

    def by_year(values: Array, source: str) -> Array:
        return jnp.pad(values * seen[source], (len(known.years) - len(values), 0))

    def by_cohort(name: str) -> Array:
        return getattr(known, name) + seen["cohorts"] * (seen["adults"] * 1.0 @ record[name])

    def a_year_earlier(later: Array, caught: Array) -> tuple[Array, Array]:
        return jnp.pad((later + caught)[1:], (0, 1)), later

    adults = record["adults"] * seen["adults"][:, None]
    _, parents = lax.scan(a_year_earlier, jnp.zeros(adults.shape[1]), adults, reverse=True)
    juveniles = (plan.juveniles * seen["cohorts"])[:, None] * plan.counts_as_parent[None, :]
    matches = record["gene_tag_matches"]
    estimate = (
        (matches > 0) * plan.effort.releases * record["gene_tag_scanned"] / jnp.maximum(matches, 1)
    )
    return replace(
        known,
        cpue=known.cpue + by_year(record["cpue"], "cpue"),
        aerial=known.aerial + by_year(record["aerial"], "aerial"),
        gene_tag_estimate=known.gene_tag_estimate + by_year(estimate, "gene_tags"),
        gene_tag_matches=known.gene_tag_matches + by_year(matches, "gene_tags"),
        pop_comparisons=known.pop_comparisons + juveniles * parents,
        pop_pairs=by_cohort("pop_pairs"),
        pop_comparisons_with_pairs=by_cohort(WITH_PAIRS),
        hsp_pairs=known.hsp_pairs + seen["cohorts"][:, None] * record["hsp_pairs"],
    )
