"""What a design may change, what it aims at, and what it must keep to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.errors import InputError, suggest
from sbt_jax.formatting import is_share
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.results.comparison import Replicates
from sbt_jax.projection.results.outcomes import statistics_of
from sbt_jax.settings import Settings, load_settings
from sbt_jax.settings.aims import START
from sbt_jax.settings.management import CAPE_TOWN, CapeTown

UnitPoint: TypeAlias = Float[ndarray, "number"]
"""Every designed number, as a share of the way from its lower bound to its upper."""
_USUAL_AIM = "mean_tac_all"
_USUAL_LIMITS = {"p_below_limit_all": START, "aav": START}


@dataclass(frozen=True)
class Space:
    """The designed parameters, flattened. Bounds apply to each number of an array."""

    shapes: dict[str, tuple[int, ...]]
    lower: Float[ndarray, "number"]
    upper: Float[ndarray, "number"]

    @classmethod
    def of(cls, experiment: Experiment) -> "Space":
        experiment.loop.procedure.require_jax("A design")
        settings, known = experiment.settings, experiment.parameters
        bounds, is_cape_town = settings.design.parameters, settings.procedure.name == CAPE_TOWN
        bounds = bounds or (_usual_bounds(settings.cape_town) if is_cape_town else {})
        problems = [
            f"the procedure has no parameter '{name}'. {suggest(name, known)}"
            for name in bounds
            if name not in known
        ]
        if not bounds:
            problems.append(f"give bounds, as name = [0, 1], for some of {', '.join(known)}.")
        if problems := problems or list(_out_of_range(settings, bounds) if is_cape_town else []):
            raise InputError(f"Setting design.parameters: {problem}" for problem in problems)
        sizes = [np.size(known[name]) for name in bounds]
        lower, upper = np.repeat(list(bounds.values()), sizes, axis=0).T
        return cls({name: np.shape(known[name]) for name in bounds}, lower, upper)

    @property
    def names(self) -> list[str]:
        return [
            name + (str(list(index)) if index else "")
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def flat(self, values: Mapping[str, Any], leading: tuple[int, ...] = ()) -> ndarray:
        return np.concatenate([np.reshape(values[n], (*leading, -1)) for n in self.shapes], axis=-1)

    def point(self, parameters: Mapping[str, Any]) -> UnitPoint:
        """The nearest within the bounds."""
        return np.clip((self.flat(parameters) - self.lower) / (self.upper - self.lower), 0, 1)

    def numbers(self, point: UnitPoint) -> Float[ndarray, "number"]:
        return np.clip(self.lower + point * (self.upper - self.lower), self.lower, self.upper)

    def split(self, numbers: ndarray) -> dict[str, ndarray]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(numbers, ends[:-1]), strict=True)
        return {name: own.reshape(shape) for (name, shape), own in parts}

    def parameters(self, point: UnitPoint) -> dict[str, Any]:
        return {name: own.tolist() for name, own in self.split(self.numbers(point)).items()}


def _usual_bounds(rule: CapeTown) -> dict[str, list[float]]:
    bounds = {
        "rebuilding": [1.0, 3.0],
        "cpue_gain_below": [0.0, 2.0],
        "cpue_gain_above": [0.0, 1.0],
        "kin_gain_below": [0.0, 5.0],
        "kin_gain_above": [0.0, 5.0],
        "gene_tag_power_low": [0.0, 3.0],
        "gene_tag_power_high": [0.0, 1.0],
    }
    for source in ("cpue", "gene_tag"):
        low, high = (getattr(rule, f"{source}_{end}") for end in ("low", "high"))
        between = max(low, 0.9 * high)
        bounds |= {f"{source}_low": [low / 2, between], f"{source}_high": [between, 2 * high]}
    return bounds


def _out_of_range(settings: Settings, bounds: Mapping[str, list[float]]) -> Iterator[str]:
    """The rule's limits tie at most two parameters, so one at a time goes to its upper bound."""
    lowest = {name: low for name, (low, _) in bounds.items()}
    for corner in [lowest, *(lowest | {name: high} for name, (_, high) in bounds.items())]:
        try:
            load_settings({"cape_town": corner}, base=settings)
        except InputError as error:
            yield f"the bounds allow a rule that is not valid. {error}"
            return


@dataclass(frozen=True)
class Goal:
    """A statistic under a test, which is better the lower `sign` times it is."""

    test: str
    statistic: str
    sign: int
    level: Any = None  # a constraint's: a number, or START until that has been measured

    @property
    def words(self) -> str:
        side = "at most" if self.sign > 0 else "at least"
        return f"{self.statistic} {side} {self.level:.6g} under {self.test}"


@dataclass(frozen=True)
class Goals:
    aim: Goal
    constraints: tuple[Goal, ...]

    @classmethod
    def of(cls, by_test: Mapping[str, Experiment]) -> "Goals":
        first = next(iter(by_test))
        options = by_test[first].settings.design
        aim, at_most = options.maximise or options.minimise, options.at_most
        if not (aim or at_most or options.at_least):
            at_most = _USUAL_LIMITS
        constraints = tuple(
            Goal(test, name, sign, level)
            for test in by_test
            for sign, levels in [(-1, options.at_least), (1, at_most)]
            for name, level in levels.items()
        )
        goals = cls(Goal(first, aim or _USUAL_AIM, 1 if options.minimise else -1), constraints)
        problems = [
            f"Setting design: {name} is not a statistic of this projection. {suggest(name, known)}"
            for goal in goals.all
            if (name := goal.statistic) not in (known := statistics_of(by_test[goal.test]))
        ]
        problems += [
            f"Setting design: {name} is a share, from 0 to 1, so it cannot be held to {level:g}."
            for name, level in [*options.at_least.items(), *at_most.items()]
            + [(name, level) for name, levels in options.frontier.items() for level in levels]
            if is_share(name) and level != START and not 0 <= level <= 1
        ]
        problems += [
            f"Setting design.frontier: {name} must be in just one of at_least and at_most."
            for name in options.frontier
            if (name in at_most) == (name in options.at_least)
        ]
        if problems:
            raise InputError(dict.fromkeys(problems))
        return goals

    @property
    def all(self) -> tuple[Goal, ...]:
        return self.aim, *self.constraints

    def given_start(self, start: Mapping[str, Replicates]) -> "Goals":
        """With the starting procedure's own values as the levels that ask for them."""
        for goal in self.all:
            if np.isnan(start[goal.test].estimate(goal.statistic)):
                raise InputError(
                    f"Setting design: {goal.statistic} has no value at the start under "
                    f"{goal.test}, so there is no slope to follow. Start elsewhere."
                )
        constraints = [
            replace(own, level=start[own.test].estimate(own.statistic))
            if own.level == START
            else own
            for own in self.constraints
        ]
        return Goals(self.aim, tuple(constraints))

    def at_level(self, statistic: str, level: float) -> "Goals":
        moved = [
            replace(c, level=level) if c.statistic == statistic else c for c in self.constraints
        ]
        return Goals(self.aim, tuple(moved))
