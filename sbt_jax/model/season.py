"""One half-year: a pulse of fishing, then natural mortality.

Conditioning, reference points and projections all take their seasons from here. Every function
accepts leading axes, such as years.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sbt_jax.model.arrays import soft_cap

CAP_KNEE = 0.9
CAP_CEILING = 0.98
BIOMASS_FLOOR = 1e-6


class Fishing(eqx.Module):
    """What the fleets of one season ask of the stock."""

    selectivity: Float[Array, "*year fleet age"]
    weight: Float[Array, "*year fleet age"]
    catch: Float[Array, "*year fleet"]
    removals: Float[Array, "*year age"] | None = None  # fish that direct fleets take


class Harvest(eqx.Module):
    """What they get."""

    biomass: Float[Array, "*year fleet"]  # exploitable
    effort: Float[Array, "*year fleet"]  # a fleet's rate u is its effort times its selectivity
    demand: Float[Array, "*year age"]  # U, the rates summed over fleets
    rate: Float[Array, "*year age"]  # H, which is U after the cap

    @property
    def granted(self) -> Float[Array, "*year age"]:
        """H/U: the share of its demand that each fleet is left with."""
        capped = self.demand > CAP_KNEE
        return jnp.where(capped, self.rate / jnp.where(capped, self.demand, 1.0), 1.0)


def cap(demand: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return soft_cap(demand, CAP_KNEE, CAP_CEILING)


def harvest(numbers: Float[Array, "*year age"], fishing: Fishing) -> Harvest:
    weighted = fishing.selectivity * fishing.weight
    biomass = jnp.sum(weighted * numbers[..., None, :], axis=-1) + BIOMASS_FLOOR
    effort = fishing.catch / biomass
    demand = summed_over_fleets(effort, fishing.selectivity)
    if fishing.removals is not None:
        demand += fishing.removals / numbers
    return Harvest(biomass, effort, demand, cap(demand))


def summed_over_fleets(
    factor: Float[Array, "*year fleet"], by_age: Float[Array, "*year fleet age"]
) -> Float[Array, "*year age"]:
    # Written out, the sum fuses with its neighbours; as a reduction it would not.
    terms = (factor[..., f, None] * by_age[..., f, :] for f in range(factor.shape[-1]))
    return sum(terms, jnp.zeros((*by_age.shape[:-2], by_age.shape[-1])))


def survivors(
    numbers: Float[Array, "*year age"],
    rate: Float[Array, "*year age"],
    half_year_survival: Float[Array, "age"],
) -> Float[Array, "*year age"]:
    return numbers * (1 - rate) * jnp.broadcast_to(half_year_survival, numbers.shape)


def grow_older(numbers: Float[Array, "*year age"]) -> Float[Array, "*year age"]:
    """Every fish a year older, the plus group keeping its own. The youngest age is left empty."""
    leading = [(0, 0)] * (numbers.ndim - 1)
    oldest = numbers.shape[-1] - 1
    moved = jnp.pad(numbers[..., :-1], [*leading, (1, 0)])
    return moved + jnp.where(jnp.arange(oldest + 1).reshape(-1) == oldest, numbers, 0.0)
