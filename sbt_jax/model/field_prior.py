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

from sbt_jax.model.arrays import Scalar, Scalars, take
from sbt_jax.model.likelihoods.densities import HALF_LOG_TWO_PI, normal
from sbt_jax.model.selectivity import CurveShape, Selectivity, cell_slices, mean_slices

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
    # Newton's iteration inverts a unit triangle exactly, and unlike LAPACK fits in `one_kernel`.
    undo = jnp.eye(impulse.shape[1])
    for _ in range(impulse.shape[1].bit_length()):
        undo = 2 * undo - undo @ spread[0] @ undo

    def block(owed: Array, _: None) -> tuple[Array, Array]:
        variance = undo @ owed[0]
        return jnp.roll(owed - spread @ variance, -1, axis=0), variance

    return lax.scan(block, jnp.ones_like(impulse), length=len(impulse))[1]


def recursion(shape: CurveShape, scalars: Scalars) -> Recursion:
    """Equation 7."""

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
    """All curves' recursions, as the standardised innovation of each cell of the flat vector."""

    # Of a cell and its three neighbours; 0 where a neighbour, or the cell's whole term, is absent.
    coefficients: Float[Array, "4 cell"]
    constant: Scalar

    @classmethod
    def at(cls, selectivity: Selectivity, scalars: Scalars) -> "FieldPrior":
        coefficients, constant = [jnp.zeros((4, 0))], jnp.zeros(())
        for shape in selectivity.shapes:
            curve, is_density = recursion(shape, scalars), shape.form != "random-walk"
            later, older = np.indices((shape.blocks, shape.ages)).reshape(2, -1) > 0
            present = np.stack([later | is_density, later, older, later & older])
            terms = jnp.stack([1.0, -curve.year, -curve.age, -curve.cohort])
            coefficients.append(present * terms[:, None] / curve.sd.reshape(1, -1))
            if is_density:
                constant += jnp.sum(jnp.log(curve.sd)) + shape.cells * HALF_LOG_TWO_PI
        return cls(jnp.concatenate(coefficients, axis=1), constant)

    def innovations(
        self, selectivity: Selectivity, deviations: Float[Array, "cell"]
    ) -> Float[Array, "cell"]:
        if not selectivity.shapes:
            return deviations
        own, by_year, by_age, by_cohort = self.coefficients
        earlier = take(deviations, selectivity.block_before)
        younger, both = (jnp.pad(cells[:-1], (1, 0)) for cells in (deviations, earlier))
        return own * deviations + by_year * earlier + by_age * younger + by_cohort * both


def fields_from_innovations(
    selectivity: Selectivity, scalars: Scalars, standard: Float[Array, "cell"]
) -> Float[Array, "cell"]:
    """The inverse of `FieldPrior.innovations`: standard normals give a draw from the prior."""
    cells = cell_slices(selectivity.shapes)
    return jnp.concatenate([
        recursion(s, scalars).field(standard[cells[s.name]].reshape(s.blocks, s.ages)).ravel()
        for s in selectivity.shapes
    ])  # fmt: skip


def mean_fields(selectivity: Selectivity, mean_curves: Float[Array, "mean_cell"]) -> Array:
    """Each cell's value on its mean curve, or 0 where there is none."""
    means = mean_slices(selectivity.shapes)
    return jnp.concatenate([
        jnp.tile(mean_curves[means[s.name]], s.blocks) if s.has_mean else jnp.zeros(s.cells)
        for s in selectivity.shapes
    ])  # fmt: skip


def selectivity_prior(
    selectivity: Selectivity,
    prior: FieldPrior,
    fields: Float[Array, "cell"],
    mean_curves: Float[Array, "mean_cell"],
    scalars: Scalars,
) -> Scalar:
    deviations, total = fields, prior.constant
    if len(mean_curves):
        deviations -= mean_fields(selectivity, mean_curves)
        total += jnp.sum(normal(mean_curves, 0.0, MEAN_CURVE_SD))
    for shape, cells in zip(
        selectivity.shapes, cell_slices(selectivity.shapes).values(), strict=True
    ):
        if shape.form == "random-walk":
            field = deviations[cells].reshape(shape.blocks, shape.ages)
            roughness = jnp.diff(field, n=3) / scalars[f"selectivity.{shape.name}.smooth"]
            level = jnp.log(jnp.mean(jnp.exp(field[0])))
            total += 0.5 * jnp.sum(roughness**2) + _LEVEL_PENALTY * level**2
    return total + 0.5 * jnp.sum(prior.innovations(selectivity, deviations) ** 2)
