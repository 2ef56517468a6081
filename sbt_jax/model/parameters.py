"""From the optimiser's unconstrained vector to the model's parameters, and their priors."""

from math import isfinite

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sbt_jax.model.arrays import Scalar, Scalars, static
from sbt_jax.model.free_scalar import FreeScalar
from sbt_jax.model.likelihoods.densities import normal


class Parameters(eqx.Module):
    scalars: Scalars  # fixed and free alike, in natural units
    log_recruits: Float[Array, "recruit_year"]
    fields: Float[Array, "cell"]
    mean_curves: Float[Array, "mean_cell"]
    log_jacobian: Scalar  # of the scales of the priors, with respect to the vector


def natural(scalar: FreeScalar, coordinate: Scalar, known: Scalars) -> tuple[Scalar, Scalar]:
    """Its value at an unconstrained coordinate, and the log of the slope there."""
    if scalar.fills_stationary_range:
        return _stationary(coordinate, *(known[name] for name in scalar.stationary_with))
    low, high = scalar.between_others(known)
    low, high = jnp.maximum(low, scalar.lower), jnp.minimum(high, scalar.upper)
    if not isfinite(scalar.lower):  # only an extension's scalars can be so
        return (
            (high - jnp.exp(coordinate), coordinate)
            if isfinite(scalar.upper)
            else (coordinate, jnp.zeros(()))
        )
    if not scalar.is_two_sided:
        return low + jnp.exp(coordinate), coordinate
    log_slope = jnp.log(high - low) - coordinate + 2 * jax.nn.log_sigmoid(coordinate)
    return low + (high - low) * jax.nn.sigmoid(coordinate), log_slope


def _stationary(coordinate: Scalar, first: Scalar, second: Scalar) -> tuple[Scalar, Scalar]:
    """The ρ with ln[((1 + ρ)² − (first − second)²) / ((1 − ρ)² − (first + second)²)] = coordinate.

    It has the same range as a logit between the stationary ends, and unlike that it has no kink
    where the other two correlations are equal.
    """
    gap, total = (first - second) ** 2, (first + second) ** 2
    constant = jax.nn.sigmoid(-coordinate) * (1 - gap) - jax.nn.sigmoid(coordinate) * (1 - total)
    rho = -constant / (1 + jnp.sqrt(1 + jnp.tanh(coordinate / 2) * constant))
    inverse_slope = 2 * (1 + rho) / ((1 + rho) ** 2 - gap) + 2 * (1 - rho) / (
        (1 - rho) ** 2 - total
    )
    return rho, -jnp.log(inverse_slope)


def on_prior_scale(scalar: FreeScalar, known: Scalars) -> tuple[Scalar, Scalar]:
    """Its value on the prior's scale, and the log of that scale's slope."""
    value = known[scalar.name]
    if scalar.scale == "natural":
        return value, jnp.zeros(())
    if scalar.scale == "log":
        return jnp.log(value), -jnp.log(value)
    low, high = scalar.logit_ends(known)
    above, below = jnp.log(value - low), jnp.log(high - value)
    return above - below, jnp.log(high - low) - above - below


class Layout(eqx.Module):
    """The vector holds the free scalars, log recruits, selectivity fields and mean curves."""

    fixed: Float[Array, "fixed_scalar"]
    with_jacobian: Bool[Array, ""]  # makes the objective a density on the vector, as sampling needs
    fixed_names: tuple[str, ...] = static()
    free: tuple[FreeScalar, ...] = static()  # each after the scalars that bound it
    recruit_years: int = static()
    cells: int = static()
    mean_cells: int = static()

    @property
    def free_names(self) -> list[str]:
        return [scalar.name for scalar in self.free]

    @property
    def recruit_slice(self) -> slice:
        return slice(len(self.free), len(self.free) + self.recruit_years)

    @property
    def field_slice(self) -> slice:
        return slice(self.recruit_slice.stop, self.recruit_slice.stop + self.cells)

    @property
    def size(self) -> int:
        return self.field_slice.stop + self.mean_cells

    def fixed_scalars(self) -> Scalars:
        return {name: self.fixed[i] for i, name in enumerate(self.fixed_names)}

    def unpack(self, vector: Float[Array, "parameter"]) -> Parameters:
        scalars, log_jacobian = self.fixed_scalars(), jnp.zeros(())
        for i, scalar in enumerate(self.free):
            scalars[scalar.name], log_slope = natural(scalar, vector[i], scalars)
            log_jacobian += log_slope + on_prior_scale(scalar, scalars)[1]
        return Parameters(
            scalars,
            log_recruits=vector[self.recruit_slice],
            fields=vector[self.field_slice],
            mean_curves=vector[self.field_slice.stop :],
            log_jacobian=log_jacobian,
        )

    def prior(self, parameters: Parameters) -> Scalar:
        """The negative log of the scalars' priors, each on its own scale."""
        total = jnp.where(self.with_jacobian, -parameters.log_jacobian, 0.0)
        for scalar in self.free:
            total += scalar.log_width
            if isfinite(scalar.sd):
                value = on_prior_scale(scalar, parameters.scalars)[0]
                total += normal(value, scalar.mean, scalar.sd)
        return total
