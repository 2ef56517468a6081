"""The fitted objective with one of its estimated scalars held at a value, its prior included."""

from contextlib import suppress
from dataclasses import fields, replace
from math import isfinite

from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalar_ranges import coordinates, interval
from sbt_jax.conditioning.setup.scalars import random_groups, setting_key
from sbt_jax.errors import InputError
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.model.free_scalar import FreeScalar
from sbt_jax.model.likelihoods.densities import normal
from sbt_jax.model.parameters import Layout, Parameters, on_prior_scale

_INSIDE = 0.2  # how far into its range a start is put, if the fit's value has left it


class HeldLayout(Layout):
    """A prior cannot be added afterwards as a constant: that of m4 moves with m0 and m10."""

    held: FreeScalar = static()

    def prior(self, parameters: Parameters) -> Scalar:
        total = super().prior(parameters) + self.held.log_width
        if not isfinite(self.held.sd):
            return total
        value = on_prior_scale(self.held, parameters.scalars)[0]
        return total + normal(value, self.held.mean, self.held.sd)


def held_problem(base: Base, scalar: FreeScalar, value: float) -> Problem:
    fitted = base.problem
    held = {"estimate": False, "start": value, "bounds": None, "prior": None}
    random = random_groups(fitted.plan, fitted.settings)
    problem = base.variant({setting_key(scalar.name): held, "fit.random": random})
    own = {field.name: getattr(problem.layout, field.name) for field in fields(Layout)}
    model = replace(problem.unsettled, layout=HeldLayout(**own, held=scalar))
    return replace(problem, unsettled=model)


def held_start(base: Base, scalar: FreeScalar, problem: Problem) -> Point:
    """As near to the fit as the held value allows."""
    fitted, value = base.problem, problem.fixed[scalar.name]
    start = carried_over(fitted, base.point, problem)
    known = describe(fitted, base.point).scalars | {scalar.name: value}
    for i, other in enumerate(problem.layout.free):
        low, high = interval(other, known)
        if other.name == scalar.below and scalar.above:  # m0, which must leave m4 within reach
            low = known[scalar.above] + (value - known[scalar.above]) / scalar.reach
        if other.name == scalar.above and scalar.below in problem.fixed:  # and m10 likewise
            low = max(low, (value - scalar.reach * known[scalar.below]) / (1 - scalar.reach))
        if known[other.name] <= low:
            known[other.name] = low + _INSIDE * min(high - low, abs(low))
        elif known[other.name] >= high:
            known[other.name] = high - _INSIDE * min(high - low, abs(high))
        with suppress(InputError):
            start[i] = coordinates((other,), known)[0]
    return start
