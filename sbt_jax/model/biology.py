"""Natural mortality, reproductive output and the stock-recruit curve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Scalar, Scalars, static, take

_LENGTH_POINTS = np.linspace(-1.98, 1.98, 15)


class Mortality(eqx.Module):
    """M at age. `knots` are the last age at m0, the age of m4, and the ends of the m10 plateau."""

    lengths: Float[Array, "age"]
    form: str = static()
    knots: tuple[int, ...] = static()

    def __call__(self, scalars: Scalars) -> Float[Array, "age"]:
        young, middle, mature, old = self.knots
        ages = np.arange(len(self.lengths))
        m10 = scalars["m10"]
        if self.form == "length":
            base = m10 * self.lengths[mature] / self.lengths[np.minimum(ages, old)]
        else:
            m0 = scalars["m0"]
            fall = np.clip((ages - young) / (mature - young), 0, 1)
            power = jnp.log((m0 - scalars["m4"]) / (m0 - m10)) / np.log(fall[middle])
            log_fall = np.log(np.where(fall > 0, fall, 1.0))
            base = m0 - (m0 - m10) * (fall > 0) * jnp.exp(power * log_fall)
        senescence = np.maximum(ages - old, 0) / (ages[-1] - old)
        return base + senescence * (scalars["m30"] - base)


class Reproduction(eqx.Module):
    """φ from length at age. Years with the same growth share one row of `mean_length`."""

    mean_length: Float[Array, "growth age"]
    sd_length: Float[Array, "age"]
    growth_of_year: Int[Array, "year"]
    l50: Scalar
    l95: Scalar

    def __call__(self, psi: Scalar) -> Float[Array, "year age"]:
        output = output_at_age(self.mean_length, self.sd_length, psi, self.l50, self.l95)
        return take(output, self.growth_of_year)


def output_at_age(
    mean_length: Float[Array, "growth age"],
    sd_length: Float[Array, "age"],
    psi: Scalar,
    l50: Scalar,
    l95: Scalar,
) -> Float[Array, "growth age"]:
    """Fecundity times maturity, averaged over length at age and scaled to 1 at the oldest age."""
    spread = _LENGTH_POINTS[:, None, None] * sd_length[None, None, :]
    length = jnp.maximum(mean_length[None] + spread, 1e-6)
    mature = jax.nn.sigmoid(np.log(19.0) * (length - l50) / (l95 - l50))
    density = np.exp(-0.5 * _LENGTH_POINTS**2)[:, None, None]
    output = jnp.sum(density * mature * jnp.exp(3 * psi * jnp.log(length / l50)), axis=0)
    return output / output[:, -1:]


def numbers_per_recruit(total_mortality: Float[Array, "age"]) -> Float[Array, "age"]:
    """The equilibrium of one recruit a year, the last age being a plus group."""
    ages = np.arange(len(total_mortality))
    # A product with a constant triangle is one operation; a cumulative sum is several.
    alive = jnp.exp(-((ages[:, None] > ages[None, :]).astype(float) @ total_mortality))
    return alive / jnp.where(ages == ages[-1], -jnp.expm1(-total_mortality[-1]), 1.0)


def beverton_holt(
    tro: Float[Array, "*year"], b0: Scalar, r0: Scalar, steepness: Scalar
) -> Float[Array, "*year"]:
    alpha, beta = beverton_holt_constants(b0, r0, steepness)
    return alpha * tro / (beta + tro)


def beverton_holt_constants(b0: Scalar, r0: Scalar, steepness: Scalar) -> tuple[Scalar, Scalar]:
    return 4 * steepness * r0 / (5 * steepness - 1), b0 * (1 - steepness) / (5 * steepness - 1)
