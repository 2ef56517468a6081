"""Statistics and their slopes by a procedure's parameters, on one batch of replicates.

JAX gives the slope of each replicate's own values, in reverse mode. The estimators then weigh
those on the host, where a quantile can see the whole batch.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy import ndarray

from sbt_jax import limits
from sbt_jax.compute.programs import Program
from sbt_jax.compute.workers import Workers, usable_devices
from sbt_jax.errors import InputError
from sbt_jax.projection.design.goals import Goal, Space, UnitPoint
from sbt_jax.projection.future.references import ReferenceLevels
from sbt_jax.projection.future.start import Start
from sbt_jax.projection.loop.chunks import default_chunk
from sbt_jax.projection.loop.closed_loop import Loop, run_replicate
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.procedures.base import Constant
from sbt_jax.projection.results.estimators import Estimator, Parts
from sbt_jax.projection.results.measures import Yardstick
from sbt_jax.projection.results.outcomes import statistics_of
from sbt_jax.projection.results.performance import Statistic, yardstick

Stocks = tuple[Start, ReferenceLevels]


def values_with_slopes(
    loop: Loop, measure: Yardstick, stocks: Stocks, replicates: Int[Array, "replicate"]
) -> tuple[dict[str, Float[Array, "replicate part ..."]], list[Float[Array, "replicate part"]]]:
    def values(parameters: dict[str, Array], stock: Stocks, replicate: Array) -> tuple[Array, list]:
        own = replace(loop, procedure=replace(loop.procedure, parameters=parameters))
        start, levels = stock
        parts = measure(levels.with_ratios(run_replicate(own, start, replicate)))
        return jnp.concatenate(parts), parts

    slopes = jax.jacrev(values, has_aux=True)
    return jax.vmap(slopes, (None, 0, 0))(loop.procedure.parameters, stocks, replicates)


slopes_program = Program(values_with_slopes)


@dataclass(frozen=True)
class _Test:
    loop: Loop
    statistics: tuple[Statistic, ...]
    measure: Yardstick
    stocks: Stocks
    member_of_replicate: Int[ndarray, "replicate"]

    @classmethod
    def of(cls, experiment: Experiment, names: Iterable[str]) -> "_Test":
        defined, loop = statistics_of(experiment), experiment.loop
        if isinstance(loop.procedure, Constant):
            loop = replace(loop, plan=None)  # data would change nothing
        chosen = tuple(defined[name] for name in dict.fromkeys(names))
        measure = yardstick(chosen, experiment.timetable)
        stocks = experiment.starts, experiment.references.levels
        return cls(loop, chosen, measure, stocks, experiment.member_of_replicate)


def _run(tests: Mapping[str, _Test], task: tuple[str, dict[str, Any], range]) -> Any:
    test, parameters, numbers = tests[task[0]], task[1], np.array(task[2])
    procedure = test.loop.procedure
    procedure = replace(procedure, parameters=procedure.parameters | parameters)
    members = test.member_of_replicate[numbers % len(test.member_of_replicate)]
    stocks = jax.tree.map(lambda each: each[members], test.stocks)
    # No projection has replicates with these numbers, so results are measured on fresh ones.
    unseen = limits.REPLICATES + numbers
    return slopes_program(replace(test.loop, procedure=procedure), test.measure, stocks, unseen)


def _estimated(
    estimator: Estimator, parts: Parts, slopes: Float[ndarray, "replicate part number"]
) -> tuple[float, float, Float[ndarray, "number"]]:
    value = estimator.estimate(parts)
    error = np.nan if np.isnan(value) else estimator.error(parts)
    return value, error, np.einsum("rp,rpn->n", estimator.slopes(parts), slopes)


class Slopes:
    """Of these goals. Each step has replicates of its own, the same under every test."""

    def __init__(
        self,
        by_test: Mapping[str, Experiment],
        goals: Sequence[Goal],
        space: Space,
        workers: Workers,
        chunk: int | None,
    ) -> None:
        self._goals, self._space, self._workers = goals, space, workers
        self._tests = {
            test: _Test.of(by_test[test], (goal.statistic for goal in goals if goal.test == test))
            for test in dict.fromkeys(goal.test for goal in goals)
        }
        self.batch = by_test[goals[0].test].settings.design.batch
        loop = self._tests[goals[0].test].loop
        usual = default_chunk(loop, self.batch, usable_devices(), with_slopes=True)
        self._chunk = min(chunk or usual, self.batch)

    def __call__(self, point: UnitPoint, step: int) -> dict[str, ndarray]:
        """By goal: `values`, `errors` and `slopes`; and `lost`, the replicates without a slope."""
        parameters = {n: np.array(value) for n, value in self._space.parameters(point).items()}
        firsts = range(step * self.batch, (step + 1) * self.batch, self._chunk)
        tasks = [(t, parameters, range(i, i + self._chunk)) for t in self._tests for i in firsts]
        done = {
            (t, own[0]): found for (t, _, own), found in self._workers.map(_run, self._tests, tasks)
        }
        rows, lost = {}, 0
        for name, test in self._tests.items():
            slopes, parts = jax.tree.map(
                lambda *each: np.concatenate(each)[: self.batch], *(done[name, i] for i in firsts)
            )
            ends = np.cumsum([own.shape[1] for own in parts])
            flat = self._space.flat(slopes, (self.batch, ends[-1]))
            self._check(parts, flat, point)
            is_lost = ~np.isfinite(flat).all(axis=(1, 2))
            flat[is_lost], lost = 0.0, lost + is_lost.sum()
            for statistic, *own in zip(
                test.statistics, parts, np.split(flat, ends[:-1], 1), strict=True
            ):
                rows[name, statistic.name] = _estimated(statistic.estimator, *own)
        by_goal = [rows[goal.test, goal.statistic] for goal in self._goals]
        values, errors, slopes = map(np.array, zip(*by_goal, strict=True))
        slopes *= self._space.upper - self._space.lower
        return {"values": values, "errors": errors, "slopes": slopes, "lost": np.array(lost)}

    def _check(self, parts: list[ndarray], slopes: ndarray, point: UnitPoint) -> None:
        at = f"at {self._space.parameters(point)}"
        if not all(np.isfinite(own).all() for own in parts):
            raise InputError(f"The projection overflowed {at}. Narrow design.parameters.")
        is_broken = np.mean(~np.isfinite(slopes).all(axis=1), axis=0) > 0.5
        if is_broken.any():
            names = ", ".join(np.array(self._space.names)[is_broken][:5])
            raise InputError(
                f"The procedure's slope by {names} is NaN or infinite in most replicates, {at}. "
                "jnp.where does not shield a slope: keep zeros out of each division, logarithm "
                "and root, also in the branch that is not used."
            )
