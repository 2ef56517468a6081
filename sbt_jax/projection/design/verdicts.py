"""A design on fresh replicates: whether it keeps to its constraints, and what to doubt in it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.projection.design.goals import Goal, Goals, Space
from sbt_jax.projection.design.search import Search
from sbt_jax.projection.results.comparison import Replicates, with_error
from sbt_jax.projection.results.estimators import mean_of

ByTest = Mapping[str, Replicates]
_TAIL = "low_tro_all"
_ERRORS = 2  # Monte Carlo errors, beyond which a difference counts
_LAST_YEARS = 5  # which are watched even if a constraint covers them
_MATERIAL_GAIN = 0.005  # of the aim
_MATERIAL_FALL = 0.02  # in ln TRO


def measured_goal(goal: Goal, own: ByTest) -> dict[str, Any]:
    case = own[goal.test]
    estimate, error = case.estimate(goal.statistic), case.error(goal.statistic)
    row = {"statistic": goal.statistic, "test": goal.test, "estimate": estimate, "error": error}
    if goal.level is None:
        return row | {"kind": "minimise" if goal.sign > 0 else "maximise"}
    excess = goal.sign * (estimate - goal.level)
    met = bool(excess <= _ERRORS * np.nan_to_num(error) + 1e-12 * abs(goal.level))
    return row | {
        "kind": "at_most" if goal.sign > 0 else "at_least",
        "level": goal.level,
        "met": met,
    }


@dataclass(frozen=True)
class Designed:
    goals: Goals
    space: Space
    search: Search
    cases: ByTest

    @property
    def parameters(self) -> dict[str, Any]:
        return self.space.parameters(self.search.point)

    @property
    def missed(self) -> list[str]:
        return [
            f"{goal.words} (it is {row['estimate']:.4g}, with a Monte Carlo error of "
            f"{row['error']:.2g})"
            for goal in self.goals.constraints
            if not (row := measured_goal(goal, self.cases))["met"]
        ]

    def beside(self, start: ByTest) -> list[dict[str, Any]]:
        """The aim and then each constraint, with the start's value and the paired difference."""
        rows = []
        for goal, price in zip(self.goals.all, [None, *self.search.prices], strict=True):
            own, old = (cases[goal.test].draws(goal.statistic) for cases in (self.cases, start))
            difference, error = with_error(own - old)
            paired = {"start": old[0], "difference": difference, "difference_error": error}
            rows.append(measured_goal(goal, self.cases) | paired | {"price": price})
        return rows

    def parameter_table(self, start: Mapping[str, Any]) -> pd.DataFrame:
        space, point = self.space, self.search.point
        return pd.DataFrame({
            "parameter": space.names,
            "start": space.flat(start),
            "designed": space.numbers(point),
            "lower": space.lower,
            "upper": space.upper,
            "at_bound": (point < 0.005) | (point > 0.995),
        })  # fmt: skip

    def search_table(self) -> pd.DataFrame:
        steps, goals = np.indices(self.search.values.shape).reshape(2, -1)
        labels = pd.DataFrame(map(vars, self.goals.all)).drop(columns="sign").iloc[goals]
        found = {"estimate": self.search.values.ravel(), "error": self.search.errors.ravel()}
        return labels.assign(step=steps + 1, **found)

    def doubts(self, start: ByTest | None = None) -> Iterator[str]:
        """Of the search; and of the design, if it is given a start that met the same future."""
        search, aim = self.search, measured_goal(self.goals.aim, self.cases)
        has_slope = self.space.split(search.slopes.any(axis=(0, 1)))
        if flat := [name for name, own in has_slope.items() if not own.any()]:
            yield (
                f"Nothing that was asked for had a slope by {', '.join(flat)}, so that was not "
                "designed. A parameter that only sets a threshold in jnp.where has none."
            )
        if search.lost:
            yield f"{search.lost:,} replicates of the search had no finite slope to follow."
        if self.missed:
            return
        if search.gain_left > max(_ERRORS * aim["error"], _MATERIAL_GAIN * abs(aim["estimate"])):
            yield (
                f"The search was still gaining in {aim['statistic']} when it ended. Raise "
                "design.steps, or design again from its file."
            )
        if start is None:
            return
        paired = self.beside(start)[0]
        gain = -self.goals.aim.sign * paired["difference"]
        if gain > 0:
            yield from self._run_down(start)
            yield from self._worse_tail(start)
        elif -gain > _ERRORS * paired["difference_error"] and all(
            goal.sign * (start[goal.test].estimate(goal.statistic) - goal.level) <= 0
            for goal in self.goals.constraints
        ):
            yield (
                f"The design is worse in {aim['statistic']} than the start, which met the "
                "constraints too. Raise design.steps or design.batch, or check the bounds."
            )

    def labelled_doubts(self, label: str, start: ByTest | None = None) -> list[str]:
        return [f"{label} under {self.goals.aim.test}: {text}" for text in self.doubts(start)]

    def _worse_tail(self, start: ByTest) -> Iterator[str]:
        """A chance of falling below a limit says nothing of how far."""
        own, old = self.cases[self.goals.aim.test], start[self.goals.aim.test]
        if _TAIL not in own.statistics or any(g.statistic == _TAIL for g in self.goals.all):
            return
        change, error = with_error(own.draws(_TAIL) - old.draws(_TAIL))
        if change < -max(_ERRORS * error, 0.1 * old.estimate(_TAIL)):
            yield (
                "The design makes the worst futures worse: in one of ten, relative TRO falls below "
                f"{own.estimate(_TAIL):.2g}, against {old.estimate(_TAIL):.2g} at the start. To "
                f"prevent that, constrain {_TAIL}."
            )

    def _run_down(self, start: ByTest) -> Iterator[str]:
        own, old = self.cases[self.goals.aim.test], start[self.goals.aim.test]
        watched = [own.statistics.get(goal.statistic) for goal in self.goals.all]
        ends = [max(s.measure.positions) for s in watched if s is not None and s.is_of_the_stock]
        last, years = max(ends, default=0), own.years
        since = max(min(last, len(years) - 1 - _LAST_YEARS), 0)
        rise, old_rise = (
            np.log(tro[:, -1] / tro[:, since])
            for tro in (case.series["relative_tro"].astype(float).clip(1e-3) for case in (own, old))
        )
        worse, error = mean_of(rise - old_rise)
        if np.median(rise) < -_MATERIAL_FALL and worse < -max(_MATERIAL_FALL, _ERRORS * error):
            when = f"after {years[last]}, the last year in which it is constrained"
            advice = "Constrain it to the end too, with p_below_limit_all or final_tro_all."
            if since < last:
                when = "at the end of the projection"
                advice = "Project further, or constrain final_tro_all."
            yield (
                f"The design gains by running the stock down {when if ends else 'unchecked'}: from "
                f"{years[since]} to {years[-1]} TRO changes by {np.expm1(np.median(rise)):+.0%} in "
                f"the median, against {np.expm1(np.median(old_rise)):+.0%} at the start. {advice}"
            )
