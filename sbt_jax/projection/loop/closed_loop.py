"""One replicate's whole future, and the compiled program that runs a chunk of them."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.model.arrays import Scalar
from sbt_jax.projection.future.dynamics import Paths, State, first_state, live_a_year, open_loop
from sbt_jax.projection.future.randomness import Stream
from sbt_jax.projection.future.scenario import Scenario
from sbt_jax.projection.future.start import Past, Start
from sbt_jax.projection.monitoring import samples
from sbt_jax.projection.monitoring.close_kin_indices import close_kin_indices
from sbt_jax.projection.monitoring.samples import Record, Truth
from sbt_jax.projection.monitoring.sampling_plan import Effort, SamplingPlan
from sbt_jax.projection.procedures.base import Constant, Procedure, decide

Results = dict[str, Any]
Lived = tuple[Paths, Float[Array, "*year cohort"]]  # with the chances of an HSP
INDICES = ("pop", "hsp", "combined", "pop_with_pairs")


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


class Carry(NamedTuple):
    state: State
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
    return _closed_loop(Replicate(loop, loop.plan, start, start.past, stream), tacs)


def _closed_loop(replicate: "Replicate", tacs: Array) -> Results:
    loop, plan = replicate.loop, replicate.plan
    decides = not isinstance(loop.procedure, Constant)

    def year(both: tuple[Carry, _Management], this: tuple[Effort, Truth]) -> tuple[Any, Any]:
        (carry, before), decision = both, this[0].decision
        management = before
        if decides:
            management = lax.cond(
                decision >= 0,  # the same in all replicates, so only one branch is run
                lambda: _decide(loop, plan, carry.record, decision, before),
                lambda: before,
            )
        carry, lived = replicate.year(carry, this, management.tacs)
        return (carry, management), lived

    first, early_chance = replicate.begin()
    opening = _first_management(loop, plan, tacs) if decides else _Management(tacs, tacs[0], (), {})
    (last, management), lived = lax.scan(year, (first, opening), replicate.simulated_years())
    return replicate.finish(last, early_chance, lived) | management.log


class Replicate(NamedTuple):
    """One monitored future in its parts, for the scan above and for the loop in `stepped.py`."""

    loop: Loop
    plan: SamplingPlan
    start: Start
    past: Past
    stream: Stream

    def truth(self) -> Truth:
        return Truth.so_far(self.past, self.start.output_change[:-1])

    def simulated_years(self) -> tuple[Effort, Truth]:
        """What `year` is given, along a first axis."""
        by_year = self.plan.effort, self.truth()
        return jax.tree.map(lambda each: each[self.plan.first_simulated :], by_year)

    def begin(self) -> tuple[Carry, Float[Array, "early_year cohort"]]:
        """The state before the first simulated year, and the chances of an HSP until then."""
        (loop, plan, start, past, stream), truth = self, self.truth()

        def early_year(alive: Array, this: tuple[Effort, Truth]) -> tuple[Array, Array]:
            return samples.follow_parents(alive, this[1], this[0].index, past.hsp_detection)

        early = jax.tree.map(lambda each: each[: plan.first_simulated], (plan.effort, truth))
        alive, early_chance = lax.scan(early_year, jnp.zeros_like(truth.parents.T), early)
        first = Carry(
            state=first_state(loop.scenario, start, stream, loop.is_point_estimate),
            record=samples.blank_record(*truth.parents.shape),
            tro=truth.tro,
            tagged=truth.tagged,
            parents_alive=alive,
            cpue_error=jnp.zeros(()) if past.cpue is None else past.cpue.residual,
        )
        return first, early_chance

    def year(
        self, carry: Carry, this: tuple[Effort, Truth], tacs: Float[Array, "year"]
    ) -> tuple[Carry, Lived]:
        """A year's fishing and sampling, after its decision if it has one."""
        loop, plan, start, past, stream = self
        scenario, effort = loop.scenario, this[0]
        # Samples that the files lack are drawn in past years too; the stock then stands still.
        ahead = jnp.maximum(effort.index - len(past.tro), 0)
        yearly = jax.tree.map(lambda each: each[ahead], scenario.yearly)
        state, events, paths = live_a_year(
            scenario, start, stream, carry.state, yearly, tacs[ahead]
        )
        lived = state, Truth.of(events, past, plan.tagged_age)
        state, now = jax.tree.map(
            lambda new, old: jnp.where(effort.is_future, new, old), lived, (carry.state, this[1])
        )
        tro, tagged = _put((carry.tro, carry.tagged), (now.tro, now.tagged), effort.index)
        alive, hsp_chance = samples.follow_parents(
            carry.parents_alive, now, effort.index, past.hsp_detection
        )
        so_far = replace(self.truth(), tro=tro, tagged=tagged)
        row, error = samples.sample_year(
            plan, past, stream, effort, events, so_far, hsp_chance, carry.cpue_error
        )
        record = _put(carry.record, row, effort.index)
        return Carry(state, record, tro, tagged, alive, error), (paths, hsp_chance)

    def finish(self, last: Carry, early_chance: Array, lived: Lived) -> Results:
        """All results but those of the decisions. `lived` has a first axis of simulated years."""
        plan, past, (paths, late_chance) = self.plan, self.past, lived
        in_past = len(past.tro) - plan.first_simulated
        results = {name: path[in_past:] for name, path in paths.items()} | last.record
        del results[samples.WITH_PAIRS]
        results["hsp_chance"] = jnp.concatenate([early_chance, late_chance])
        results |= {"gene_tag_truth": last.tagged, "gene_tag_q": samples.gene_tag_q(plan, past)}
        results |= {"output": self.truth().output, "cohort_tro": last.tro}
        return results | {"index_correlation": _correlations(plan, last)}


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


def _correlations(plan: SamplingPlan, last: Carry) -> Float[Array, "smoothing index"]:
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
