"""Selectivity that goes on by the process that it was fitted with, a block at a time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.model.field_prior import Recursion, mean_fields, recursion
from sbt_jax.model.objective import Equations
from sbt_jax.model.parameters import Parameters
from sbt_jax.model.selectivity import cell_slices
from sbt_jax.settings import Settings
from sbt_jax.settings.model import CPUE

_RECENT_BLOCKS = 3


class FutureBlocks(eqx.Module):
    """Curves are the future fleets', then the spawning ground's and the CPUE series'."""

    starts: Bool[Array, "year curve"]
    noise: Int[Array, "curve"]  # the first curve with the same field, whose random numbers it has
    from_prior: Scalar  # 1 to return to the prior's mean, and 0 to the recent curve
    fields: tuple[str, ...] = static()


def future_blocks(problem: Problem, settings: Settings, years: np.ndarray) -> FutureBlocks:
    """Each curve's blocks go on at the length of its last few. One with a single block stays."""
    lender = dict(problem.unsettled.fishery.borrowed_curves)
    names = [lender.get(n, n) for n in (*settings.projection.fleets, settings.roles.spawning, CPUE)]
    starts = np.zeros((len(years), len(names)), bool)
    for i, name in enumerate(names):
        if len(past := problem.inputs.block_years.get(name, [])) > 1:
            length = int(np.median(np.diff(past)[-_RECENT_BLOCKS:]))
            first = max(past[-1] + length, years[0])
            starts[:, i] = (years >= first) & ((years - first) % length == 0)
    arrays: list[Any] = [starts, np.array([names.index(name) for name in names])]
    from_prior: Any = float(settings.projection.selectivity.centre == "prior")
    return FutureBlocks(*arrays, from_prior, tuple(names))  # type: ignore[call-arg]


class FittedProcess(eqx.Module):
    """Equation 7 over all ages. A curve without a field has no variance, and so stays."""

    starts: Bool[Array, "year curve"]
    noise: Int[Array, "curve"]
    correlations: Float[Array, "curve 3"]  # by year, age and cohort
    sd: Float[Array, "curve age"]  # 0 outside the curve's ages
    first: Float[Array, "curve age"]
    follows: Int[Array, "curve age"]  # the age whose change each takes: a flat top has the oldest's

    @classmethod
    def of(cls, model: Equations, parameters: Parameters, blocks: FutureBlocks) -> "FittedProcess":
        selectivity, ages = model.selectivity, np.arange(model.selectivity.in_range.shape[1])
        shapes, cells = {s.name: s for s in selectivity.shapes}, cell_slices(selectivity.shapes)
        deviations = parameters.fields - mean_fields(selectivity, parameters.mean_curves)

        def curve(name: str) -> tuple[Any, ...]:
            if name not in shapes:
                return jnp.zeros(3), jnp.zeros(len(ages)), jnp.zeros(len(ages)), ages
            shape = shapes[name]
            own, outside = (
                recursion(shape, parameters.scalars),
                (shape.youngest, ages[-1] - shape.oldest),
            )
            last = blocks.from_prior * deviations[cells[name]][-shape.ages :]
            return (
                jnp.stack([own.year, own.age, own.cohort]),
                jnp.pad(own.sd[-1], outside),
                jnp.pad(last, outside),
                np.minimum(ages, shape.oldest),
            )

        return cls(
            blocks.starts,
            blocks.noise,
            *map(jnp.stack, zip(*map(curve, blocks.fields), strict=True)),
        )

    def advance(
        self,
        fields: Float[Array, "curve age"],
        index: Int[Array, ""],
        normals: Float[Array, "curve age"],
    ) -> Float[Array, "curve age"]:
        def next_block(before: Array, rho: Array, innovation: Array) -> Array:
            inherited = rho[0] * before + rho[2] * jnp.pad(before[:-1], (1, 0))
            along_ages = Recursion(jnp.zeros(()), rho[1], jnp.zeros(()), jnp.ones(()))
            return along_ages.field((inherited + innovation)[None, :])[0]

        moved = jax.vmap(next_block)(fields, self.correlations, self.sd * normals[self.noise])
        return jnp.where(self.starts[index][:, None] & (self.sd > 0), moved, fields)

    def factors(self, fields: Float[Array, "curve age"]) -> Float[Array, "curve age"]:
        """On the curves that the projection started with."""
        return jnp.exp(jnp.take_along_axis(fields - self.first, self.follows, axis=1))
