"""One half-year: a pulse of fishing, then natural mortality.

Conditioning, reference points and projections all take their seasons from here.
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

    selectivity: Float[Array, "fleet age"]
    weight: Float[Array, "fleet age"]
    catch: Float[Array, "fleet"]
    removals: Float[Array, "age"] | None = None  # the fish that direct fleets take

    def biomass(self, numbers: Float[Array, "age"]) -> Float[Array, "fleet"]:
        """The tonnes that each fleet can exploit."""
        return jnp.sum(self.selectivity * self.weight * numbers[None, :], axis=1) + BIOMASS_FLOOR

    def effort(self, numbers: Float[Array, "age"]) -> Float[Array, "fleet"]:
        """A fleet's rate u is its effort times its selectivity."""
        return self.catch / self.biomass(numbers)

    def demand(
        self, numbers: Float[Array, "age"], effort: Float[Array, "fleet"]
    ) -> Float[Array, "age"]:
        """Equation 8. U: the rates of all fleets together, before the cap."""
        standard = summed_over_fleets(effort, self.selectivity)
        return standard if self.removals is None else standard + self.removals / numbers


def summed_over_fleets(
    factor: Float[Array, "fleet"], by_age: Float[Array, "fleet age"]
) -> Float[Array, "age"]:
    # Written out, the sum fuses with its neighbours; as a reduction it would not.
    return sum((factor[f] * by_age[f] for f in range(len(factor))), jnp.zeros(by_age.shape[1]))


def cap(demand: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Equation 9. H: the harvest rate that is really taken."""
    return soft_cap(demand, CAP_KNEE, CAP_CEILING)


def granted(demand: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """H/U: the share of its demand that each fleet is left with."""
    return jnp.where(demand > CAP_KNEE, cap(demand) / jnp.maximum(demand, CAP_KNEE), 1.0)


def survivors(
    numbers: Float[Array, "age"], rate: Float[Array, "age"], half_year_survival: Float[Array, "age"]
) -> Float[Array, "age"]:
    """Equation 10."""
    return numbers * (1 - rate) * half_year_survival


def grow_older(numbers: Float[Array, "age"], recruits: Float[Array, ""]) -> Float[Array, "age"]:
    """Every fish a year older, the plus group keeping its own."""
    return jnp.concatenate([jnp.reshape(recruits, 1), numbers[:-2], numbers[-2:-1] + numbers[-1:]])
