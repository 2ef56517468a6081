"""Maximum sustainable yield, at one year's selectivity, weights and shares of the catch."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.model.arrays import Scalar, Scalars, static
from sbt_jax.model.biology import StockRecruit, numbers_per_recruit
from sbt_jax.model.season import cap, granted, survivors
from sbt_jax.model.stock import Stock

_LOG_EFFORTS = np.linspace(np.log(1e-3), np.log(3.0), 17)  # of all fleets, each with peak S = 1
_REFINEMENTS = np.array([1 / 4, 1 / 16, 1 / 128, 1 / 1024]) * (_LOG_EFFORTS[1] - _LOG_EFFORTS[0])
_SHARE_ITERATIONS = 12
_SHARE_TOLERANCE = 1e-3


def summary_f(
    weight: Float[Array, "age"], numbers: Float[Array, "age"], rates: Float[Array, "season age"]
) -> Scalar:
    """Equation 20."""
    biomass = numbers * weight
    return -jnp.sum(biomass * jnp.log((1 - rates[0]) * (1 - rates[1]))) / jnp.sum(biomass)


class StockState(eqx.Module):
    """All that the reference points take from a fitted stock."""

    selectivity: Float[Array, "fleet age"]
    mortality: Float[Array, "age"]
    output: Float[Array, "age"]
    numbers: Float[Array, "age"]
    rates: Float[Array, "season age"]
    b0: Scalar
    r0: Scalar
    curve_scalars: Scalars  # of the stock-recruit curve
    next_tro: Scalar  # at the start of the year after


class Equilibrium(eqx.Module):
    catch: Scalar  # negative where the stock cannot replace itself
    tro: Scalar
    f: Scalar
    effort: Float[Array, "fleet"]  # on selectivity scaled to a peak of 1
    share: Float[Array, "fleet"]


class ReferenceYear(eqx.Module):
    share: Float[Array, "fleet"]
    weight: Float[Array, "fleet age"]
    in_season: Float[Array, "season fleet"]
    f_weight: Float[Array, "age"]  # tonnes a fish at the ages that the summary F covers, else 0
    year: Int[Array, ""]
    stock_recruit: StockRecruit
    fleets: tuple[str, ...] = static()

    def state(self, stock: Stock, selectivity: dict[str, Array] | None = None) -> StockState:
        """Works on a stock of NumPy arrays too, and then compiles nothing."""
        selectivity = selectivity or {n: stock.selectivity[n][self.year] for n in self.fleets}
        stack = stock.tro.__array_namespace__().stack
        return StockState(
            selectivity=stack([selectivity[name] for name in self.fleets]),
            mortality=stock.mortality,
            output=stock.output[self.year],
            numbers=stock.numbers[self.year],
            rates=stack([season.rate[self.year] for season in stock.seasons]),
            b0=stock.scalars["B0"],
            r0=stock.unfished_recruits,
            curve_scalars=self.stock_recruit.own(stock.scalars),
            next_tro=stock.tro[self.year + 1],
        )

    def equilibrium(self, state: StockState, effort: Float[Array, "fleet"]) -> Equilibrium:
        peak = jnp.max(state.selectivity, axis=1)
        by_fleet = (effort / jnp.where(peak > 0, peak, 1.0))[:, None] * state.selectivity
        demand = self.in_season @ by_fleet
        rates = cap(demand)
        start = numbers_per_recruit(state.mortality - jnp.log((1 - rates[0]) * (1 - rates[1])))
        middle = survivors(start, rates[0], jnp.exp(-state.mortality / 2))
        exposed = self.in_season.T @ (jnp.stack([start, middle]) * granted(demand))
        catch = jnp.sum(by_fleet * exposed * self.weight, axis=1)

        tro_per_recruit = jnp.sum(start * state.output)
        recruits = self.stock_recruit.equilibrium(
            tro_per_recruit, state.b0, state.r0, state.curve_scalars
        )
        total, f = jnp.sum(catch), summary_f(self.f_weight, start, rates)
        return Equilibrium(recruits * total, recruits * tro_per_recruit, f, effort, catch / total)

    def at_shares(self, state: StockState, log_effort: Scalar) -> Equilibrium:
        """The equilibrium at this total effort, split so that each fleet has its share."""

        def rebalance(split: Array, _: None) -> tuple[Array, Equilibrium]:
            found = self.equilibrium(state, split * jnp.exp(log_effort))
            split = split * self.share / jnp.where(found.share > 0, found.share, 1.0)
            return split / jnp.sum(split), found

        tries = lax.scan(rebalance, jnp.asarray(self.share), length=_SHARE_ITERATIONS + 1)[1]
        return jax.tree.map(lambda each: each[-1], tries)

    def has_shares(self, equilibrium: Equilibrium) -> Bool[Array, ""]:
        """Far beyond MSY, the fleets that take old fish cannot have their shares at any effort."""
        return jnp.max(jnp.abs(equilibrium.share - self.share)) < _SHARE_TOLERANCE

    def at_msy(self, state: StockState) -> Equilibrium:
        """A coarse search over effort, then parabolas through ever closer points."""

        @jax.vmap
        def catches(log_effort: Scalar) -> Scalar:
            found = self.at_shares(state, log_effort)
            return jnp.where(self.has_shares(found), found.catch, 0.0)

        def refine(best: Scalar, spacing: Scalar) -> tuple[Scalar, None]:
            below, here, above = catches(best + spacing * np.array([-1.0, 0.0, 1.0]))
            bend = jnp.maximum(2 * here - below - above, 1e-300)
            return best + spacing * jnp.clip((above - below) / (2 * bend), -4.0, 4.0), None

        coarse = jnp.asarray(_LOG_EFFORTS)[jnp.argmax(catches(_LOG_EFFORTS))]
        return self.at_shares(state, lax.scan(refine, coarse, _REFINEMENTS)[0])

    def reference_points(self, state: StockState) -> dict[str, Scalar]:
        """All NaN if no equilibrium gives the fleets their shares."""
        msy = self.at_msy(state)
        points = {
            "msy": msy.catch,
            "f_msy": msy.f,
            "tromsy_over_b0": msy.tro / state.b0,
            "f_over_fmsy": summary_f(self.f_weight, state.numbers, state.rates) / msy.f,
            "tro_over_tromsy": state.next_tro / msy.tro,
        }
        return {k: jnp.where(self.has_shares(msy), v, np.nan) for k, v in points.items()}
