"""Length and age compositions.

Rows of all fleets are handled together: one term for those that pass through an age-length key,
and one for those of ages.
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, checked_index, static, take
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.densities import log_gamma, log_rising
from sbt_jax.model.stock import Stock

FLOOR = 1e-6
_ROWS_PER_KEY = 3  # rows that share a key pass through it together, which saves memory traffic


class Pooling(eqx.Module):
    """Gathers the bins before a row's first, and after its last, into those two."""

    first: Int[Array, "row 1"]
    last: Int[Array, "row 1"]
    pools_upper_end: bool = static()

    def used(self, bins: int) -> Array:
        position = np.arange(bins)[None, :]
        return (position >= self.first) & (position <= self.last)

    def __call__(self, values: Float[Array, "row bin"]) -> Float[Array, "row bin"]:
        position = np.arange(values.shape[1])[None, :]
        pooled = jnp.where(self.used(values.shape[1]), values, 0.0)
        ends = [(self.first, position < self.first), (self.last, position > self.last)]
        for end, beyond in ends[: 1 + self.pools_upper_end]:
            outside = jnp.sum(jnp.where(beyond, values, 0.0), axis=1, keepdims=True)
            pooled += jnp.where(position == end, outside, 0.0)
        return pooled


class Compositions(Likelihood):
    numbers_row: Int[Array, "row"]  # into the four tables that `predict` stacks
    block: Int[Array, "row"]
    keys: Float[Array, "key age bin"] | None
    pooling: Pooling
    observed: Float[Array, "row bin"]  # ln o for the Dirichlet, else the counts N·o
    size: Float[Array, "row"]  # N, weighted; 0 in the rows that pad a key's group
    constant: Float[Array, "row"]
    fleet: Int[Array, "row"]
    fleet_rows: dict[str, Int[Array, "year"]]
    form: str = static()

    @classmethod
    def build(
        cls,
        fleets: Mapping[str, Rows],
        block_of_year: Mapping[str, np.ndarray],
        keys: np.ndarray | None,
        form: str,
    ) -> "Compositions":
        names = sorted(fleets)

        def column(name: str) -> np.ndarray:
            return np.concatenate([fleets[fleet][name] for fleet in names])

        years = len(block_of_year[names[0]])
        fleet = np.concatenate([np.full(len(fleets[n]["year"]), i) for i, n in enumerate(names)])
        block = np.concatenate([block_of_year[n][fleets[n]["year"]] for n in names])
        table = 2 * column("after_cap") + column("season")
        order, real = np.arange(len(fleet)), np.ones(len(fleet), dtype=bool)
        if keys is not None:
            order, real = _group_by_key(column("key"))
            keys = keys[column("key")[order[::_ROWS_PER_KEY]]]
        place = np.flatnonzero(real)[np.argsort(order[real])]
        size, shares = column("size")[order] * real, column("shares")[order]
        first, last = (column(end)[order, None].astype(np.int32) for end in ("first", "last"))
        pooling = Pooling(first, last, bool(np.any(last < shares.shape[1] - 1)))
        observed, constant = _sufficient(shares, size, pooling.used(shares.shape[1]), form)
        return cls(
            weight=np.ones(()),  # a fleet's weight is already in its N
            numbers_row=checked_index((table * years + column("year"))[order], 4 * years),
            block=block[order],
            keys=keys,
            pooling=pooling,
            observed=observed,
            size=size,
            constant=constant,
            fleet=checked_index(fleet[order], len(names)),
            fleet_rows={name: place[fleet == i] for i, name in enumerate(names)},
            form=form,
        )

    def predict(self, stock: Stock) -> Float[Array, "row bin"]:
        present = [stock.season_numbers(season) for season in (0, 1)]
        caught = [n * taken.granted for n, taken in zip(present, stock.harvest, strict=True)]
        numbers = take(jnp.concatenate([*present, *caught]), self.numbers_row)
        # A fleet's effort would only scale its row, so it is left out.
        expected = numbers * take(stock.curves, self.block)
        expected /= jnp.sum(expected, axis=1, keepdims=True)
        if self.keys is not None:
            grouped = expected.reshape(len(self.keys), _ROWS_PER_KEY, -1)
            expected = jnp.einsum("kra,kab->krb", grouped, self.keys).reshape(self.observed.shape)
        bins = self.pooling.last - self.pooling.first + 1
        return (self.pooling(expected) + FLOOR) * (1 / (1 + FLOOR * bins))

    def pointwise(self, stock: Stock) -> Float[Array, "row"]:
        shares = self.predict(stock)
        if self.form == "multinomial":
            return self.constant - jnp.sum(self.observed * jnp.log(shares), axis=1)
        thetas = [composition_theta(stock.scalars, name) for name in sorted(self.fleet_rows)]
        total = take(jnp.stack(thetas), self.fleet) * jnp.where(self.size > 0, self.size, 1.0)
        alpha = total[:, None] * shares
        if self.form == "dirichlet":
            by_bin, by_row = lgamma(alpha) - (alpha - 1) * self.observed, -lgamma(total)
        else:
            by_bin, by_row = -log_rising(alpha, self.observed), log_rising(total, self.size)
        by_bin = jnp.where(self.pooling.used(shares.shape[1]), by_bin, 0.0)
        return jnp.where(self.size > 0, self.constant + by_row + jnp.sum(by_bin, axis=1), 0.0)

    def by_component(self, name: str, stock: Stock) -> dict[str, Float[Array, "year"]]:
        return self._by_fleet(self.pointwise(stock))

    def predictions(self, name: str, stock: Stock) -> dict[str, Float[Array, "year bin"]]:
        return self._by_fleet(self.predict(stock) * self.pooling.used(self.observed.shape[1]))

    def _by_fleet(self, values: Float[Array, "row ..."]) -> dict[str, Array]:
        return {f"composition.{name}": take(values, rows) for name, rows in self.fleet_rows.items()}


def composition_theta(scalars: Mapping, fleet: str) -> Array:
    own = f"composition_theta.{fleet}"
    return scalars[own if own in scalars else "composition_theta"]


def _group_by_key(key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of the rows in which each group shares a key, and which rows are not padding."""
    order, real = [], []
    for value in np.unique(key):
        rows = np.flatnonzero(key == value).tolist()
        padding = -len(rows) % _ROWS_PER_KEY
        order += rows + rows[:1] * padding
        real += [True] * len(rows) + [False] * padding
    return np.array(order), np.array(real)


def _sufficient(
    shares: np.ndarray, size: np.ndarray, used: np.ndarray, form: str
) -> tuple[np.ndarray, np.ndarray]:
    """The observations in the form that the density takes them, and its constant for each row."""
    if form == "dirichlet":
        floored = (shares + FLOOR) / (1 + FLOOR * used.sum(axis=1, keepdims=True))
        return np.log(floored) * used, np.zeros_like(size)
    counts = size[:, None] * shares
    if form == "multinomial":
        return counts, np.sum(counts * np.log(np.where(shares > 0, shares, 1.0)), axis=1)
    return counts, log_gamma(counts + 1).sum(axis=1) - log_gamma(size + 1)
