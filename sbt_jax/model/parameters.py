"""From the optimiser's unconstrained vector to the model's parameters, and their priors."""

from dataclasses import dataclass
from math import inf, isfinite

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sbt_jax.model.arrays import Scalar, Scalars, static
from sbt_jax.model.likelihoods.densities import normal


class Parameters(eqx.Module):
    scalars: Scalars  # fixed and free alike, in natural units
    log_recruits: Float[Array, "recruit_year"]
    fields: Float[Array, "cell"]
    mean_curves: Float[Array, "mean_cell"]


@dataclass(frozen=True)
class FreeScalar:
    """An estimated scalar: the range that it may take, and its prior."""

    name: str
    lower: float
    upper: float
    scale: str  # that the prior is a density on: natural, log or logit
    mean: float = 0.0
    sd: float = inf  # infinite for a flat or uniform prior
    log_width: float = 0.0  # a uniform prior's constant
    logit_range: tuple[float, float] = (0.0, 1.0)
    above: str | None = None  # a scalar that this one must exceed
    below: str | None = None  # and one that it must stay under
    reach: float = 1.0  # how far from `above` towards `below` it may go

    @property
    def is_two_sided(self) -> bool:
        return isfinite(self.upper) or self.below is not None

    def between_others(self, known: dict) -> tuple:
        """The range that other scalars leave it. Works on floats and on JAX values."""
        low = self.lower if self.above is None else known[self.above]
        if self.below is None:
            return low, self.upper
        return low, low + self.reach * (known[self.below] - low)

    def logit_ends(self, known: dict) -> tuple:
        return self.between_others(known) if self.above and self.below else self.logit_range

    def natural(self, coordinate: Scalar, known: Scalars) -> tuple[Scalar, Scalar]:
        """Its value at an unconstrained coordinate, and the log of the slope there."""
        low, high = self.between_others(known)
        low, high = jnp.maximum(low, self.lower), jnp.minimum(high, self.upper)
        if not self.is_two_sided:
            return low + jnp.exp(coordinate), coordinate
        log_slope = jnp.log(high - low) - coordinate + 2 * jax.nn.log_sigmoid(coordinate)
        return low + (high - low) * jax.nn.sigmoid(coordinate), log_slope

    def on_prior_scale(self, known: Scalars) -> tuple[Scalar, Scalar]:
        """Its value on the prior's scale, and the log of that scale's slope."""
        value = known[self.name]
        if self.scale == "natural":
            return value, jnp.zeros(())
        if self.scale == "log":
            return jnp.log(value), -jnp.log(value)
        low, high = self.logit_ends(known)
        above, below = jnp.log(value - low), jnp.log(high - value)
        return above - below, jnp.log(high - low) - above - below


class Layout(eqx.Module):
    """The vector holds the free scalars, log recruits, selectivity fields and mean curves."""

    fixed: Float[Array, "fixed_scalar"]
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
        scalars = self.fixed_scalars()
        for i, scalar in enumerate(self.free):
            scalars[scalar.name] = scalar.natural(vector[i], scalars)[0]
        return Parameters(
            scalars,
            log_recruits=vector[self.recruit_slice],
            fields=vector[self.field_slice],
            mean_curves=vector[self.field_slice.stop :],
        )

    def prior(self, scalars: Scalars) -> Scalar:
        """The negative log of the scalars' priors, each on its own scale."""
        total = jnp.asarray(sum((scalar.log_width for scalar in self.free), 0.0))
        for scalar in self.free:
            if isfinite(scalar.sd):
                total += normal(scalar.on_prior_scale(scalars)[0], scalar.mean, scalar.sd)
        return total

    def log_jacobian(self, vector: Float[Array, "parameter"]) -> Scalar:
        """What turns the priors into a density on the vector. Sampling needs it; a fit does not."""
        scalars = self.unpack(vector).scalars
        total = jnp.zeros(())
        for i, scalar in enumerate(self.free):
            total += scalar.natural(vector[i], scalars)[1] + scalar.on_prior_scale(scalars)[1]
        return total
