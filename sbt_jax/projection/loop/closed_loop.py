"""One replicate's whole future, and the compiled program that runs a chunk of them."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.model.arrays import Scalar
from sbt_jax.projection.future.dynamics import State, first_state, live_a_year, open_loop
from sbt_jax.projection.future.randomness import Stream
from sbt_jax.projection.future.scenario import Scenario
from sbt_jax.projection.future.start import Past, Start
from sbt_jax.projection.monitoring import samples
from sbt_jax.projection.monitoring.close_kin_indices import close_kin_indices
from sbt_jax.projection.monitoring.samples import Record, Truth
from sbt_jax.projection.monitoring.sampling_plan import Effort, SamplingPlan
from sbt_jax.projection.procedures.base import Constant, Procedure, decide

Results = dict[str, Any]
INDICES = ("pop", "hsp", "combined")


class Loop(eqx.Module):
    """All that replicates have in common."""

    scenario: Scenario
    plan: SamplingPlan | None  # None where nothing is monitored
    procedure: Procedure
    seed: Int[Array, ""]
    is_point_estimate: Bool[Array, ""]


class _Management(NamedTuple):
    tacs: Float[Array, "year"]
    current_tac: Scalar
    memory: Any
    log: dict[str, Float[Array, "decision"]]


class _Carry(NamedTuple):
    state: State
    management: _Management
    record: Record
    tro: Float[Array, "cohort"]
    tagged: Float[Array, "cohort"]
    parents_alive: Float[Array, "age cohort"]
    cpue_error: Scalar


def run_chunk(loop: Loop, starts: Start, replicates: Int[Array, "replicate"]) -> Results:
    return jax.vmap(run_replicate, (None, 0, 0))(loop, starts, replicates)


def run_replicate(loop: Loop, start: Start, replicate: Int[Array, ""]) -> Results:
    stream, scenario = Stream(loop.seed, replicate), loop.scenario
    tacs = loop.procedure.opening_tacs(scenario.tacs, scenario.is_set)
    if loop.plan is None or start.past is None:
        return open_loop(scenario, start, stream, loop.is_point_estimate, tacs)
    return _closed_loop(loop, loop.plan, start, start.past, stream, tacs)


def _closed_loop(
    loop: Loop, plan: SamplingPlan, start: Start, past: Past, stream: Stream, tacs: Array
) -> Results:
    scenario, years, conditioned = loop.scenario, len(plan.juveniles), len(past.tro)
    truth, decides = Truth.so_far(past, years), not isinstance(loop.procedure, Constant)

    def early_year(alive: Array, this: tuple[Effort, Truth]) -> tuple[Array, Array]:
        return samples.follow_parents(alive, this[1], this[0].index, past.hsp_detection)

    def year(carry: _Carry, this: tuple[Effort, Truth]) -> tuple[_Carry, Any]:
        effort, management = this[0], carry.management
        if decides:
            management = lax.cond(
                effort.decision >= 0,  # the same in all replicates, so only one branch is run
                lambda: _decide(loop, plan, carry.record, effort.decision, carry.management),
                lambda: carry.management,
            )
        # Samples that the files lack are drawn in past years too; the stock then stands still.
        ahead = jnp.maximum(effort.index - conditioned, 0)
        yearly = jax.tree.map(lambda each: each[ahead], scenario.yearly)
        state, events, paths = live_a_year(
            scenario, start, stream, carry.state, yearly, management.tacs[ahead]
        )
        lived = state, Truth.of(events, start.output, past, plan.tagged_age)
        state, now = jax.tree.map(
            lambda new, old: jnp.where(effort.is_future, new, old), lived, (carry.state, this[1])
        )
        tro, tagged = _put((carry.tro, carry.tagged), (now.tro, now.tagged), effort.index)
        alive, hsp_chance = early_year(carry.parents_alive, (effort, now))
        so_far = replace(truth, tro=tro, tagged=tagged)
        row, error = samples.sample_year(
            plan, past, stream, effort, events, so_far, hsp_chance, carry.cpue_error
        )
        record = _put(carry.record, row, effort.index)
        return _Carry(state, management, record, tro, tagged, alive, error), (paths, hsp_chance)

    by_year = plan.effort, truth
    early = jax.tree.map(lambda each: each[: plan.first_simulated], by_year)
    alive, early_chance = lax.scan(early_year, jnp.zeros_like(truth.parents.T), early)
    record = samples.blank_record(*truth.parents.shape)
    first = _Carry(
        state=first_state(scenario, start, stream, loop.is_point_estimate),
        management=_first_management(loop, plan, tacs)
        if decides
        else _Management(tacs, tacs[0], (), {}),
        record=record,
        tro=truth.tro,
        tagged=truth.tagged,
        parents_alive=alive,
        cpue_error=jnp.zeros(()) if past.cpue is None else past.cpue.residual,
    )
    late = jax.tree.map(lambda each: each[plan.first_simulated :], by_year)
    last, (paths, late_chance) = lax.scan(year, first, late)

    results = {name: path[conditioned - plan.first_simulated :] for name, path in paths.items()}
    results |= last.record | last.management.log
    results |= {"hsp_chance": jnp.concatenate([early_chance, late_chance]), "output": truth.output}
    results |= {"gene_tag_truth": last.tagged, "gene_tag_q": samples.gene_tag_q(plan, past)}
    return results | {"cohort_tro": last.tro, "index_correlation": _correlations(plan, last)}


def _put(arrays: Any, rows: Any, index: Int[Array, ""]) -> Any:
    return jax.tree.map(
        lambda a, row: lax.dynamic_update_index_in_dim(a, row, index, 0), arrays, rows
    )


def _entry(advice: Any) -> dict[str, Scalar]:
    terms = {f"decision_{name}": value for name, value in advice.terms.items()}
    return terms | {"decision_tac": advice.tac, "decision_outcome": advice.outcome}


def _first_management(loop: Loop, plan: SamplingPlan, tacs: Array) -> _Management:
    memory, data = loop.procedure.first_memory(), plan.for_procedure(plan.known_at(0))
    shapes = jax.eval_shape(lambda: _entry(decide(loop.procedure, data, plan.current_tac, memory)))
    log = {name: jnp.zeros(len(plan.change_years), like.dtype) for name, like in shapes.items()}
    return _Management(tacs, plan.current_tac, memory, log)


def _decide(
    loop: Loop, plan: SamplingPlan, record: Record, decision: Int[Array, ""], before: _Management
) -> _Management:
    data = plan.for_procedure(samples.available(plan, record, decision))
    advice = decide(loop.procedure, data, before.current_tac, before.memory)
    holds = loop.scenario.yearly.year >= plan.change_years[decision]
    tacs = jnp.where(holds, advice.tac, before.tacs)
    return _Management(tacs, advice.tac, advice.memory, _put(before.log, _entry(advice), decision))


def _correlations(plan: SamplingPlan, last: _Carry) -> Float[Array, "smoothing index"]:
    """Of the empirical indices with true TRO over the cohorts sampled: plain, then smoothed."""
    data = samples.available(plan, last.record, len(plan.change_years))
    both = [close_kin_indices(data, smoothing) for smoothing in (1, plan.index_smoothing)]
    index = jnp.stack([jnp.stack([indices[name] for name in INDICES]) for indices in both])
    used = index > 0

    def centred(values: Array) -> Array:
        total = jnp.sum(used * values, axis=2, keepdims=True)
        return used * (values - total / jnp.maximum(jnp.sum(used, axis=2, keepdims=True), 1))

    x, y = centred(index), centred(last.tro[None, None, :])
    return jnp.sum(x * y, axis=2) / jnp.sqrt(jnp.sum(x**2, axis=2) * jnp.sum(y**2, axis=2) + 1e-300)
