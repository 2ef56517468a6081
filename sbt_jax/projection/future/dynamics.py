"""The future stock, a year at a time, on the conditioning model's own season."""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from sbt_jax.model.arrays import Scalar
from sbt_jax.model.reference_points import summary_f
from sbt_jax.model.season import Fishing, cap, granted, grow_older, survivors
from sbt_jax.projection.future.harvest import raised_effort
from sbt_jax.projection.future.randomness import Process, Stream, standard_normal
from sbt_jax.projection.future.scenario import Scenario, Yearly
from sbt_jax.projection.future.start import Start

_ROUNDING = 1e-9  # a shortfall below this share of the removals is none
_FEWEST_FISH = 1e-100  # keeps TRO and its logarithm finite through decades of collapse

Paths = dict[str, Float[Array, "*year"]]


class State(eqx.Module):
    numbers: Float[Array, "age"]
    deviation: Scalar
    curves: Float[Array, "4 age"]  # as in `Start`
    fields: Float[Array, "curve age"] | None  # as in `FittedProcess`
    carried: Float[Array, "fleet"]  # tonnes of quota from last year; negative where they are owed


class Events(eqx.Module):
    """What monitoring can observe of one year."""

    numbers: Float[Array, "2 age"]  # at the start of each season
    survival: Float[Array, "age"]
    spawning_catch: Float[Array, "age"]  # up to a factor, and so defined at a TAC of 0 too
    cpue_curve: Float[Array, "age"]
    cpue_weight: Float[Array, "age"]  # the longline's, or without it the mean of the fleets'
    output: Float[Array, "age"]
    aerial_weight: Float[Array, "age"]  # as in `Yearly`


def _innovation_sd(start: Start) -> Scalar:
    return start.sigma_r * jnp.sqrt(1 - start.rho**2)


def first_state(
    scenario: Scenario, start: Start, stream: Stream, is_point_estimate: Bool[Array, ""]
) -> State:
    count = scenario.uncertain_ages
    (uniforms,) = stream.uniforms(scenario.yearly.year[0], {Process.NEWEST_COHORTS: count})
    innovations = is_point_estimate * _innovation_sd(start) * standard_normal(uniforms)
    numbers, error = jnp.asarray(start.numbers), jnp.zeros(())
    for age in reversed(range(count)):
        error = start.rho * error + innovations[age]
        numbers = numbers.at[age].multiply(jnp.exp(error))
    numbers = numbers.at[0].multiply(scenario.first_recruit_multiplier)
    fields, carried = start.process and start.process.first, jnp.zeros(len(scenario.uptake))
    return State(numbers, start.deviation + error, start.curves, fields, carried)


def stepped_curves(
    scenario: Scenario, curves: Float[Array, "4 age"], normals: Float[Array, "age"]
) -> Float[Array, "4 age"]:
    younger = jnp.pad(curves[:, :-1], ((0, 0), (1, 0)))
    drifted = scenario.drift * younger + (1 - scenario.drift) * curves
    moved = drifted * jnp.exp(scenario.step_loading @ normals)[None, :]
    top = jnp.sum(moved * scenario.oldest_stepped[None, :], axis=1, keepdims=True)
    return jnp.where(scenario.stepped[None, :], moved, jnp.where(scenario.flat_above, top, curves))


class _Selectivity(NamedTuple):
    fleets: Float[Array, "fleet age"]
    spawning: Float[Array, "age"]
    cpue: Float[Array, "age"]


def _selectivity(
    scenario: Scenario, start: Start, stream: Stream, state: State, this: Yearly, normals: Array
) -> tuple[State, _Selectivity]:
    longline, surface = jnp.split(normals, 2)
    curves = jnp.where(
        this.curves_step, stepped_curves(scenario, state.curves, longline), state.curves
    )
    longline_curve, cpue_curve = jnp.where(this.alternated, curves[1::2], curves[::2])
    fleets = jnp.where(scenario.is_longline[:, None], longline_curve[None, :], start.selectivity)
    now = _Selectivity(
        fleets * jnp.exp(scenario.surface_sd * surface[None, :]),
        start.spawning_curve,
        jnp.where(scenario.cpue_is_longline, longline_curve, cpue_curve),
    )
    if start.process is None or state.fields is None:
        return replace(state, curves=curves), now
    (uniforms,) = stream.uniforms(this.year, {Process.FITTED_SELECTIVITY: state.fields.size})
    innovations = standard_normal(uniforms).reshape(state.fields.shape)
    fields = start.process.advance(state.fields, this.index, innovations)
    by = start.process.factors(fields)
    moved = _Selectivity(now.fleets * by[:-2], now.spawning * by[-2], now.cpue * by[-1])
    return replace(state, curves=curves, fields=fields), moved


def _fish_seasons(
    scenario: Scenario, fishery: Fishing, first: Float[Array, "age"], half_year_survival: Array
) -> tuple[list[Array], list[Array], Float[Array, "fleet"]]:
    """Numbers at the start of each season and at the end, each season's demand, and the catch."""
    numbers, demands, taken = [first], [], jnp.zeros_like(fishery.catch)
    for fleets in map(np.array, scenario.seasons):
        demand = jnp.zeros(len(first))
        if len(fleets):
            fishing = jax.tree.map(itemgetter(fleets), fishery)
            effort = raised_effort(fishing, numbers[-1])
            demand = fishing.demand(numbers[-1], effort)
            available = fishing.selectivity * fishing.weight @ (numbers[-1] * granted(demand))
            taken = taken.at[fleets].set(effort * available)
        demands.append(demand)
        numbers.append(survivors(numbers[-1], cap(demand), half_year_survival))
    return numbers, demands, taken


def live_a_year(
    scenario: Scenario, start: Start, stream: Stream, state: State, this: Yearly, tac: Scalar
) -> tuple[State, Events, Paths]:
    ages, fleets = len(state.numbers), len(scenario.uptake)
    draws = {Process.RECRUITMENT: 1, Process.UPTAKE: fleets}
    draws |= {Process.LONGLINE: ages, Process.SURFACE: ages}
    normals = standard_normal(jnp.concatenate(stream.uniforms(this.year, draws)))
    recruitment, uptake, for_curves = jnp.split(normals, [1, 1 + fleets])
    state, selectivity = _selectivity(scenario, start, stream, state, this, for_curves)

    quota = tac * this.split
    allowed = quota + state.carried
    used = scenario.uptake * jnp.exp(scenario.uptake_sd * uptake - scenario.uptake_sd**2 / 2)
    intended = jnp.where(allowed < 0, 0.0, allowed) * used * scenario.unaccounted
    half_year_survival = jnp.exp(-start.mortality * this.mortality / 2)
    fishery = Fishing(selectivity.fleets, start.weight * this.weight, intended)
    numbers, demands, taken = _fish_seasons(scenario, fishery, state.numbers, half_year_survival)
    left = allowed - taken / scenario.unaccounted
    carried = jnp.where(
        left < 0, scenario.pays_back * left, jnp.minimum(left, scenario.carry_over * quota)
    )

    output, next_output = (start.output * start.output_change[this.index + k] for k in (0, 1))
    older = grow_older(numbers[2], jnp.zeros(()))
    deviation = start.rho * state.deviation + _innovation_sd(start) * recruitment[0]
    mean = scenario.stock_recruit(older @ next_output, start.b0, start.r0, start.curve_scalars)
    recruits = this.next_recruit_multiplier * mean * jnp.exp(deviation - start.sigma_r**2 / 2)
    next_numbers = jnp.maximum(grow_older(numbers[2], recruits), _FEWEST_FISH)
    following = replace(state, numbers=next_numbers, deviation=deviation, carried=carried)

    season, rates = scenario.spawning_season, [cap(demand) for demand in demands]
    weighed = 1.0 * (scenario.is_longline | ~jnp.any(scenario.is_longline))
    events = Events(
        numbers=jnp.stack(numbers[:2]),
        survival=(1 - rates[0]) * (1 - rates[1]) * half_year_survival**2,
        spawning_catch=numbers[season] * selectivity.spawning * granted(demands[season]),
        cpue_curve=selectivity.cpue,
        cpue_weight=weighed @ fishery.weight / jnp.sum(weighed),
        output=output,
        aerial_weight=this.aerial_weight,
    )
    shortfall = jnp.sum(intended - taken)
    paths = {
        "tro": state.numbers @ output,
        "recruits": state.numbers[0],
        "adult_biomass": state.numbers @ (start.adult_weight * this.adult_weight),
        "tac": tac,
        "catch": jnp.sum(taken),
        "reported_catch": jnp.sum(taken / scenario.unaccounted),
        "shortfall": jnp.where(shortfall > _ROUNDING * jnp.sum(intended), shortfall, 0.0),
        "f": summary_f(start.f_weight, state.numbers, jnp.stack(rates)),
        "selectivity": jnp.vstack([selectivity.fleets, selectivity.cpue]),
    }
    return following, events, paths


def open_loop(
    scenario: Scenario,
    start: Start,
    stream: Stream,
    is_point_estimate: Bool[Array, ""],
    tacs: Float[Array, "year"],
) -> Paths:
    """One replicate under TACs that are known beforehand. It can be differentiated."""

    def year(state: State, this: tuple[Yearly, Scalar]) -> tuple[State, Paths]:
        following, _, paths = live_a_year(scenario, start, stream, state, *this)
        return following, paths

    first = first_state(scenario, start, stream, is_point_estimate)
    return lax.scan(year, first, (scenario.yearly, tacs))[1]
