"""The future stock, a year at a time, on the conditioning model's own season."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from sbt_jax.model.arrays import Scalar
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
    curves: Float[Array, "3 age"]  # as in `Start`


class Events(eqx.Module):
    """What monitoring can observe of one year."""

    numbers: Float[Array, "2 age"]  # at the start of each season
    survival: Float[Array, "age"]
    spawning_catch: Float[Array, "age"]  # up to a factor, and so defined at a TAC of 0 too
    cpue_curve: Float[Array, "age"]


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
    return State(numbers, start.deviation + error, start.curves)


def stepped_curves(
    scenario: Scenario, curves: Float[Array, "3 age"], normals: Float[Array, "age"]
) -> Float[Array, "3 age"]:
    younger = jnp.pad(curves[:, :-1], ((0, 0), (1, 0)))
    drifted = scenario.drift * younger + (1 - scenario.drift) * curves
    moved = drifted * jnp.exp(scenario.step_loading @ normals)[None, :]
    top = jnp.sum(moved * scenario.oldest_stepped[None, :], axis=1, keepdims=True)
    return jnp.where(scenario.stepped[None, :], moved, jnp.where(scenario.flat_above, top, curves))


def live_a_year(
    scenario: Scenario, start: Start, stream: Stream, state: State, this: Yearly, tac: Scalar
) -> tuple[State, Events, Paths]:
    ages = len(state.numbers)
    draws = {Process.RECRUITMENT: 1, Process.LONGLINE: ages, Process.SURFACE: ages}
    normals = standard_normal(jnp.concatenate(stream.uniforms(this.year, draws)))
    recruitment, longline, surface = jnp.split(normals, [1, 1 + ages])

    curves = jnp.where(
        this.curves_step, stepped_curves(scenario, state.curves, longline), state.curves
    )
    longline_curve = jnp.where(this.alternated, curves[1], curves[0])
    selectivity = jnp.where(
        scenario.is_longline[:, None], longline_curve[None, :], start.selectivity
    )
    selectivity *= jnp.exp(scenario.surface_sd * surface[None, :])

    intended = tac * this.split * scenario.unaccounted
    half_year_survival = jnp.exp(-start.mortality / 2)
    numbers, demands, taken = [state.numbers], [], jnp.zeros_like(intended)
    for fleets in map(np.array, scenario.seasons):
        demand = jnp.zeros(ages)
        if len(fleets):
            fishing = Fishing(selectivity[fleets], start.weight[fleets], intended[fleets])
            effort = raised_effort(fishing, numbers[-1])
            demand = fishing.demand(numbers[-1], effort)
            available = fishing.selectivity * fishing.weight @ (numbers[-1] * granted(demand))
            taken = taken.at[fleets].set(effort * available)
        demands.append(demand)
        numbers.append(survivors(numbers[-1], cap(demand), half_year_survival))

    older = grow_older(numbers[2], jnp.zeros(()))
    deviation = start.rho * state.deviation + _innovation_sd(start) * recruitment[0]
    mean = scenario.stock_recruit(older @ start.output, start.b0, start.r0, start.curve_scalars)
    recruits = this.next_recruit_multiplier * mean * jnp.exp(deviation - start.sigma_r**2 / 2)
    following = State(
        jnp.maximum(grow_older(numbers[2], recruits), _FEWEST_FISH), deviation, curves
    )

    season = scenario.spawning_season
    events = Events(
        numbers=jnp.stack(numbers[:2]),
        survival=(1 - cap(demands[0])) * (1 - cap(demands[1])) * half_year_survival**2,
        spawning_catch=numbers[season] * start.spawning_curve * granted(demands[season]),
        cpue_curve=jnp.where(scenario.cpue_is_longline, longline_curve, curves[2]),
    )
    shortfall = jnp.sum(intended - taken)
    paths = {
        "tro": state.numbers @ start.output,
        "recruits": state.numbers[0],
        "adult_biomass": state.numbers @ start.adult_weight,
        "tac": tac,
        "catch": jnp.sum(taken),
        "reported_catch": jnp.sum(taken / scenario.unaccounted),
        "shortfall": jnp.where(shortfall > _ROUNDING * jnp.sum(intended), shortfall, 0.0),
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
