"""Natural mortality, reproductive output and the stock-recruit curve."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Scalar, Scalars, static, take

_LENGTH_POINTS = np.linspace(-1.98, 1.98, 15)
_DEPLETIONS = np.geomspace(1e-6, 4.0, 64)  # at which a user's curve is searched for an equilibrium


class UserBiology(eqx.Module):
    """An extension's function, in the place of M, φ or the stock-recruit curve."""

    function: Callable[..., Array] = static()
    offered: tuple[str, ...] = static()
    names: tuple[str, ...] = static()  # the scalars that it uses

    def __call__(self, scalars: Scalars, *leading: Array) -> Array:
        return self.function(
            *leading, {n: scalars[n] if n in self.names else 0.0 for n in self.offered}
        )


class Mortality(eqx.Module):
    """M at age. `knots` are the last age at m0, the age of m4, and the ends of the m10 plateau.

    Equation 1.
    """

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

    names: ClassVar = ("psi",)

    def __call__(self, scalars: Scalars) -> Float[Array, "year age"]:
        output = output_at_age(self.mean_length, self.sd_length, scalars["psi"], self.l50, self.l95)
        return take(output, self.growth_of_year)


def output_at_age(
    mean_length: Float[Array, "growth age"],
    sd_length: Float[Array, "age"],
    psi: Scalar,
    l50: Scalar,
    l95: Scalar,
) -> Float[Array, "growth age"]:
    """Fecundity times maturity, averaged over length at age and scaled to 1 at the oldest age.

    Equation 2.
    """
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


class StockRecruit(eqx.Module):
    """Beverton and Holt's curve, or an extension's. `scalars` holds those of `names` at least.

    Equation 4.
    """

    user: UserBiology | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return ("h",) if self.user is None else self.user.names

    def own(self, scalars: Scalars) -> Scalars:
        return {name: scalars[name] for name in self.names}

    def __call__(
        self, tro: Float[Array, "*year"], b0: Scalar, r0: Scalar, scalars: Scalars
    ) -> Float[Array, "*year"]:
        """The mean recruitment."""
        if (user := self.user) is not None:
            return jnp.vectorize(lambda each: user(scalars, each, b0, r0))(tro)
        alpha, beta = _beverton_holt_constants(b0, r0, scalars["h"])
        return alpha * tro / (beta + tro)

    def equilibrium(
        self, tro_per_recruit: Scalar, b0: Scalar, r0: Scalar, scalars: Scalars
    ) -> Scalar:
        """The largest recruitment that replaces itself. Where there is none, it is not above 0."""
        if self.user is None:
            alpha, beta = _beverton_holt_constants(b0, r0, scalars["h"])
            return alpha - beta / tro_per_recruit

        def grows(tro: Array) -> Array:
            return self(tro, b0, r0, scalars) * tro_per_recruit > tro

        def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            is_below = grows(middle)
            return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

        levels = b0 * _DEPLETIONS
        low = jnp.max(jnp.where(grows(levels), levels, 0.0))
        ends = low, low * (_DEPLETIONS[1] / _DEPLETIONS[0])
        return lax.fori_loop(0, 52, halve, ends)[0] / tro_per_recruit


def _beverton_holt_constants(b0: Scalar, r0: Scalar, steepness: Scalar) -> tuple[Scalar, Scalar]:
    return 4 * steepness * r0 / (5 * steepness - 1), b0 * (1 - steepness) / (5 * steepness - 1)
