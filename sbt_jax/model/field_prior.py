"""The prior on selectivity fields, through their innovations.

Every form is the recursion x(b,a) = ρ_year·x(b−1,a) + ρ_age·x(b,a−1) + ρ_cohort·x(b−1,a−1) + ε.
The separable AR(1) has ρ_cohort = −ρ_year·ρ_age and wider innovations along its first block and
age. The random walk has ρ_year = 1 alone, and no term for its first block.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from sbt_jax.model.arrays import Scalar, Scalars
from sbt_jax.model.likelihoods.densities import HALF_LOG_TWO_PI, normal
from sbt_jax.model.selectivity import CurveShape, Selectivity, block_slices, mean_slices

_LEVEL_PENALTY = 50.0
MEAN_CURVE_SD = 3.0  # wide enough to say little; it fixes the level, which S does not depend on


class Recursion(eqx.Module):
    """One curve's recursion."""

    year: Scalar
    age: Scalar
    cohort: Scalar
    sd: Float[Array, "block age"]

    def field(self, standard: Float[Array, "block age"]) -> Float[Array, "block age"]:
        """The field whose innovations, divided by their SDs, are `standard`."""
        ages = standard.shape[1]
        powers = jnp.cumprod(jnp.where(np.arange(ages) == 0, 1.0, self.age))
        along_ages = _lower_toeplitz(powers)

        def block(before: Array, innovation: Array) -> tuple[Array, Array]:
            inherited = self.year * before + self.cohort * jnp.pad(before[:-1], (1, 0))
            this = along_ages @ (inherited + innovation)
            return this, this

        return lax.scan(block, jnp.zeros(ages), standard * self.sd)[1]

    def squared_impulse(self) -> Float[Array, "block age"]:
        """The variance that a unit innovation gives the cell so many blocks and ages later."""
        unit = Recursion(self.year, self.age, self.cohort, jnp.ones_like(self.sd))
        return unit.field(jnp.zeros_like(self.sd).at[0, 0].set(1.0)) ** 2


def _lower_toeplitz(first_column: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    lag = np.subtract.outer(*[np.arange(first_column.shape[-1])] * 2)
    return jnp.where(lag >= 0, first_column[..., np.maximum(lag, 0)], 0.0)


def _equalising_variances(impulse: Float[Array, "block age"]) -> Float[Array, "block age"]:
    """The innovation variances that give every cell a variance of 1, found block by block."""
    spread = _lower_toeplitz(impulse)
    undo = jnp.linalg.inv(spread[0])

    def block(owed: Array, _: None) -> tuple[Array, Array]:
        variance = undo @ owed[0]
        return jnp.roll(owed - spread @ variance, -1, axis=0), variance

    return lax.scan(block, jnp.ones_like(impulse), length=len(impulse))[1]


def recursion(shape: CurveShape, scalars: Scalars) -> Recursion:
    def value(name: str) -> Scalar:
        return scalars[f"selectivity.{shape.name}.{name}"]

    sd = jnp.full((shape.blocks, shape.ages), value("sigma"))
    if shape.form == "random-walk":
        return Recursion(jnp.ones(()), jnp.zeros(()), jnp.zeros(()), sd)
    year, age = value("rho_year"), value("rho_age")
    if shape.form == "ar1":
        first_block = jnp.where(np.arange(shape.blocks) == 0, lax.rsqrt(1 - year**2), 1.0)
        first_age = jnp.where(np.arange(shape.ages) == 0, lax.rsqrt(1 - age**2), 1.0)
        return Recursion(year, age, -year * age, sd * first_block[:, None] * first_age[None, :])
    conditional = Recursion(year, age, value("rho_cohort"), sd)
    if not shape.marginal:
        return conditional
    scale = jnp.sqrt(_equalising_variances(conditional.squared_impulse()))
    return Recursion(year, age, conditional.cohort, sd * scale)


class FieldPrior(eqx.Module):
    """All curves' recursions, stacked like their blocks."""

    correlations: Float[Array, "block 3"]  # year, age and cohort; 0 where the neighbour is absent
    inverse_sd: Float[Array, "block age"]  # 0 where a cell has no term
    constant: Scalar

    @classmethod
    def at(cls, selectivity: Selectivity, scalars: Scalars) -> "FieldPrior":
        ages = selectivity.cell.shape[1]
        correlations, inverse_sd = [jnp.zeros((0, 3))], [jnp.zeros((0, ages))]
        constant = jnp.zeros(())
        for shape in selectivity.shapes:
            curve = recursion(shape, scalars)
            later = (np.arange(shape.blocks) > 0)[:, None]
            present = np.hstack([later, np.ones_like(later), later])
            correlations.append(present * jnp.stack([curve.year, curve.age, curve.cohort])[None])
            if shape.form == "random-walk":
                inverse_sd.append(_over_all_ages(later / curve.sd, shape, ages))
            else:
                inverse_sd.append(_over_all_ages(1 / curve.sd, shape, ages))
                constant += jnp.sum(jnp.log(curve.sd)) + shape.cells * HALF_LOG_TWO_PI
        return cls(jnp.concatenate(correlations), jnp.concatenate(inverse_sd), constant)

    def __call__(self, deviations: Float[Array, "block age"]) -> Scalar:
        padded = jnp.pad(deviations, [(1, 0), (1, 0)])
        year, age, cohort = (self.correlations[:, i, None] for i in range(3))
        expected = year * padded[:-1, 1:] + age * padded[1:, :-1] + cohort * padded[:-1, :-1]
        return 0.5 * jnp.sum(((deviations - expected) * self.inverse_sd) ** 2) + self.constant


def _over_all_ages(field: Float[Array, "block range"], shape: CurveShape, ages: int) -> Array:
    return jnp.pad(field, [(0, 0), (shape.youngest, ages - 1 - shape.oldest)])


def selectivity_prior(
    selectivity: Selectivity,
    prior: FieldPrior,
    stacked: Float[Array, "block age"],
    mean_curves: Float[Array, "mean_cell"],
    scalars: Scalars,
) -> Scalar:
    deviations = stacked * selectivity.in_range
    blocks, means = block_slices(selectivity.shapes), mean_slices(selectivity.shapes)
    total = jnp.sum(normal(mean_curves, 0.0, MEAN_CURVE_SD))
    for shape in selectivity.shapes:
        own = blocks[shape.name], slice(shape.youngest, shape.oldest + 1)
        if shape.has_mean:
            deviations = deviations.at[own].add(-mean_curves[None, means[shape.name]])
        if shape.form == "random-walk":
            roughness = jnp.diff(deviations[own], n=3) / scalars[f"selectivity.{shape.name}.smooth"]
            level = jnp.log(jnp.mean(jnp.exp(deviations[own][0])))
            total += 0.5 * jnp.sum(roughness**2) + _LEVEL_PENALTY * level**2
    return total + prior(deviations)
