"""The closed loop a year at a time, so that a procedure outside JAX can make each decision."""

import tempfile
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy import ndarray

from sbt_jax.compute.listed_files import write_files
from sbt_jax.compute.processes import workplace
from sbt_jax.compute.programs import Program
from sbt_jax.errors import InputError
from sbt_jax.projection.future.randomness import Stream
from sbt_jax.projection.future.start import Start
from sbt_jax.projection.loop.closed_loop import Carry, Lived, Loop, Replicate, Results
from sbt_jax.projection.monitoring import samples
from sbt_jax.projection.procedures.base import Constant, Outcome
from sbt_jax.projection.procedures.outside.base import Answer, Decision, OutsideProcedure
from sbt_jax.projection.procedures.outside.failure import FIRST_FAILURE, Failure

_FEWEST_HANGS, _LONGEST_WAIT = 3, 120.0  # after both, with no answer yet, the run is given up


def _each(step: Any, loop: Loop, starts: Start, replicates: Array, *more: Any) -> Any:
    def one(start: Start, replicate: Array, *own: Any) -> Any:
        assert loop.plan is not None and start.past is not None
        stream = Stream(loop.seed, replicate)
        return step(Replicate(loop, loop.plan, start, start.past, stream), *own)

    return jax.vmap(one)(starts, replicates, *more)


def _begin(loop: Loop, starts: Start, replicates: Array) -> Any:
    return _each(lambda own: (*own.begin(), own.truth().output), loop, starts, replicates)


def _year(loop: Loop, starts: Start, replicates: Array, index: Array, *leaves: Array) -> Any:
    """It takes the TACs and then the leaves of a `Carry`, since a bound program takes no tree."""
    structure = jax.tree.structure(jax.eval_shape(_begin, loop, starts, replicates)[0])

    def step(own: Replicate, tacs: Array, carry: Carry) -> tuple[Carry, Lived]:
        return own.year(carry, jax.tree.map(itemgetter(index), own.simulated_years()), tacs)

    carry = jax.tree.unflatten(structure, leaves[1:])
    carry, lived = _each(step, loop, starts, replicates, leaves[0], carry)
    return jax.tree.leaves(carry), lived


def _observe(plan: Any, names: samples.Record, decision: Int[Array, ""], *leaves: Array) -> Any:
    record = dict(zip(sorted(names), leaves, strict=True))
    return jax.vmap(lambda own: plan.for_procedure(samples.available(plan, own, decision)))(record)


def _finish(loop: Loop, starts: Start, replicates: Array, *parts: Any) -> Results:
    return _each(Replicate.finish, loop, starts, replicates, *parts)


_begin_program, _year_program = Program(_begin), Program(_year)
_observe_program, _finish_program = Program(_observe), Program(_finish)


def run_stepped(
    loop: Loop, starts: Start, replicates: Int[ndarray, "replicate"], count: int, job: str
) -> Results:
    """As `run_chunk`. Only the first `count` replicates are decided; the others fill its shape."""
    procedure, plan = loop.procedure, loop.plan
    assert isinstance(procedure, OutsideProcedure) and plan is not None
    shared = replace(loop, procedure=Constant({})), starts, replicates  # one program serves all
    carry, early_chance, output = _begin_program(*shared)
    tacs = np.tile(np.asarray(loop.scenario.tacs, float), (len(replicates), 1))
    (leaves, structure), zero = jax.tree.flatten(carry), np.asarray(0)
    year = _year_program.bind(*shared, like=[zero, tacs, *leaves])
    names = dict.fromkeys(carry.record)
    observe = _observe_program.bind(plan, names, like=[zero, *jax.tree.leaves(carry.record)])
    log, lived = _Log(replicates[:count], plan.change_years, float(plan.current_tac)), []
    with workplace(job) as place:
        answers = procedure.answering(place, int(loop.seed), replicates[:count])
        for index, number in enumerate(plan.effort.decision[plan.first_simulated :].tolist()):
            if number >= 0:
                record = jax.tree.unflatten(structure, leaves).record
                seen = (
                    observe(np.asarray(number), *jax.tree.leaves(record)),
                    record | {"output": output},
                )
                data, record = jax.tree.map(itemgetter(slice(count)), seen)
                decision = Decision(number, data, log.tac.copy(), tacs[:count], record)
                for i, answer in enumerate(answers(decision)):
                    log.note(i, decision, answer)
                    log.check_hope(procedure.timeout)
                holds = loop.scenario.yearly.year >= plan.change_years[number]
                tacs = tacs.copy()  # JAX may still share the old one's memory
                tacs[:count, holds] = log.tac[:, None]
            leaves, one = year(np.asarray(index), tacs, *leaves)
            lived.append(one)
    stacked = jax.tree.map(lambda *each: np.stack(each, axis=1), *lived)
    return (
        _finish_program(*shared, jax.tree.unflatten(structure, leaves), early_chance, stacked)
        | log.results()
    )


class _Log:
    """What became of each answer. A term is NaN at a decision that did not give it."""

    def __init__(self, replicates: ndarray, decisions: Any, tac: float) -> None:
        self.tac: Float[ndarray, "replicate"] = np.full(len(replicates), tac)
        self._replicates, self._shape = replicates, (len(replicates), len(decisions))
        self._outcome = np.zeros(self._shape, int)
        self._values: dict[str, Float[ndarray, "replicate decision"]] = {}
        self._failure: Failure | None = None
        self._hangs, self._has_answered = 0, False

    def note(self, i: int, decision: Decision, answer: Answer) -> None:
        replicate, cell = int(self._replicates[i]), (i, decision.number)
        self._hangs += answer.has_hung
        self._has_answered |= not answer.failure
        if answer.failure:
            self._outcome[cell] = Outcome.PROCEDURE_FAILED
            if self._failure is None or replicate < self._failure.replicate:
                year = int(decision.data.year[i])
                self._failure = Failure(replicate, year, answer.failure, answer.evidence())
        elif 0 <= answer.values["tac"] < np.inf:
            self.tac[i] = answer.values["tac"]
        else:
            self._outcome[cell] = Outcome.INVALID_ADVICE
        for name, value in (answer.values | {"tac": self.tac[i]}).items():
            if name not in self._values:
                self._values[name] = np.full(self._shape, np.nan)
            self._values[name][cell] = value

    def check_hope(self, timeout: float) -> None:
        is_lost = self._hangs >= max(_FEWEST_HANGS, _LONGEST_WAIT / timeout)
        if is_lost and not self._has_answered and self._failure is not None:
            folder = Path(tempfile.mkdtemp(prefix="sbt-jax-failure-"))
            write_files(self._failure.files, folder)
            raise InputError(
                f"The procedure hung {self._hangs} times and never answered, so the run was "
                f"stopped. Its files are kept in {folder}. It first failed {self._failure}"
            )

    def results(self) -> Results:
        named = self._values | {"outcome": self._outcome}
        failure = {} if self._failure is None else {FIRST_FAILURE: self._failure.packed()}
        return {f"decision_{name}": values for name, values in named.items()} | failure
