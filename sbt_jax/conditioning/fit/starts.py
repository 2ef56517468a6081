"""Where a search starts: from generic values, or from another fit."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.results.description import Description, describe
from sbt_jax.conditioning.setup.extension import BIOLOGY, Extension
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalar_ranges import coordinates, starting_scalars
from sbt_jax.errors import InputError
from sbt_jax.model.arrays import Scalars
from sbt_jax.model.biology import numbers_per_recruit
from sbt_jax.model.objective import Equations, Vector

_BIOMASS_PER_CATCH = 25  # unfished biomass at the start, in units of the largest year's catch


def _per_recruit(model: Equations, vector: Vector) -> tuple:
    scalars = model.layout.unpack(vector).scalars
    return numbers_per_recruit(model.mortality(scalars)), model.output_at(scalars)[0]


_unfished = Program(_per_recruit, optimise=False)


def generic_start(problem: Problem) -> Point:
    """Flat selectivity, and steady recruitment to a stock large enough to bear the catches."""
    point, layout = np.zeros(problem.layout.size), problem.layout
    point[: len(layout.free)] = coordinates(
        layout.free, starting_scalars(problem.plan, problem.fixed, 1.0)
    )
    alive, output = _unfished(problem.model, point)
    weight = problem.frame.weight[problem.settings.roles.spawning][0]
    largest_catch = np.sum(list(problem.inputs.catch.values()), axis=0).max()
    recruits = _BIOMASS_PER_CATCH * largest_catch / (alive @ weight)
    scalars = starting_scalars(problem.plan, problem.fixed, recruits * (alive @ output))
    point[: len(layout.free)] = coordinates(layout.free, scalars)
    point[layout.recruit_slice] = np.log(max(recruits, scalars["B0"] / (alive @ output)))
    return point


def jittered(point: Point, rng: np.random.Generator, sd: float = 0.3) -> Point:
    return point + sd * rng.standard_normal(len(point))


def carried_over(source: Problem, point: Point, target: Problem) -> Point:
    """The source's vector in the target's layout, with generic values where it has none."""
    if source.names == target.names and source.layout.free == target.layout.free:
        return point
    known = dict(zip(source.names, point, strict=True))
    for scalar in set(target.layout.free) - set(source.layout.free):
        known.pop(scalar.name, None)  # another range, so another meaning
    # Fields start at 0, and only the entries before them need a program.
    needs_generic = not known.keys() >= set(target.names[: target.layout.field_slice.start])
    start = generic_start(target) if needs_generic else np.zeros(target.layout.size)
    return np.array(
        [known.get(name, value) for name, value in zip(target.names, start, strict=True)]
    )


def computable_start(problem: Problem) -> tuple[Point, Description]:
    """The generic start. If the model cannot be computed there, the cause is named."""
    extension = problem.frame.tables.extension
    if extension is not None:
        _check_biology(problem, extension)
    start = generic_start(problem)
    description = describe(problem, start)
    if broken := [name for name, value in description.components.items() if not np.isfinite(value)]:
        is_theirs = set(broken) <= set(problem.extension_components)
        place = extension.file.place("terms") if is_theirs else "Settings"
        raise InputError(f"{place}: at the starting values {', '.join(broken)} cannot be computed.")
    return start, description


def _biology(model: Equations, scalars: Scalars) -> dict[str, Array]:
    one = jnp.ones(())
    return {
        "natural_mortality": model.mortality(scalars),
        "reproductive_output": model.output_at(scalars),
        "stock_recruit": model.stock_recruit(
            1e7 * jnp.array([0.1, 0.5, 1.0]), 1e7 * one, 1e6 * one, scalars
        )
        / 1e6,
    }


_biology_program = Program(_biology, optimise=False)


def _check_biology(problem: Problem, extension: Extension) -> None:
    model = replace(problem.unsettled, likelihoods={}, user_terms=None)
    values = _biology_program(model, starting_scalars(problem.plan, problem.fixed, 1e7))
    mortality, output, recruits = (values[name] for name in BIOLOGY)
    needs = {
        "natural_mortality": (mortality.min() > 0, "above 0"),
        "reproductive_output": (
            output.min() >= 0 and output.any(axis=1).all(),
            "0 or more, and not all 0",
        ),
        "stock_recruit": (
            recruits.min() > 0 and abs(recruits[-1] - 1) < 1e-6,
            "above 0, and r0 where tro is b0",
        ),
    }
    for name, (holds, rule) in needs.items():
        if name in extension.functions and not (holds and np.isfinite(values[name]).all()):
            raise InputError(
                f"{extension.file.place(name)}: {name} must be finite and {rule}, but at the "
                "starting values it is not."
            )
