"""Length and age compositions: multinomial, Dirichlet or Dirichlet-multinomial."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, Scalar, checked_index, static, take, vector_log
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.binning import FLOOR, Batch, BinnedRow, batch_of, binned, grouped
from sbt_jax.model.likelihoods.densities import log_gamma, log_rising
from sbt_jax.model.stock import Stock


class Compositions(Likelihood):
    batches: tuple[Batch, ...]
    counts: Float[Array, "cell"] | None  # N·o, and −N in the column of a row's total
    cell: Int[Array, "row bin"]
    used: Float[Array, "row bin"]  # 0 in the bins that are pooled into another
    observed: Float[Array, "row bin"]  # ln o for the Dirichlet, else the counts N·o
    size: Float[Array, "row"]  # N, weighted
    constant: Float[Array, "row"]
    total_constant: Scalar
    fleets: tuple[tuple[str, int, int], ...] = static()  # each one's name, rows and bins
    form: str = static()

    @classmethod
    def build(
        cls, fleets: Mapping[str, Rows], block_of_year: Mapping[str, np.ndarray], form: str
    ) -> "Compositions":
        rows = [
            BinnedRow.of(fleet, i, block_of_year[name])
            for name, fleet in fleets.items()
            for i in range(len(fleet["year"]))
        ]
        width = max(fleet["shares"].shape[1] for fleet in fleets.values())
        cell, used, shares = np.zeros((3, len(rows), width))
        for i, row in enumerate(rows):
            used[i, row.bins], shares[i, row.bins] = 1, row.shares
        batches, counts = [], np.zeros(0)
        for groups in grouped(rows):
            batch, own_counts, places = batch_of([[rows[i] for i in group] for group in groups])
            for i, place in zip((i for group in groups for i in group), places, strict=True):
                cell[i, rows[i].bins] = len(counts) + place
            batches.append(batch)
            counts = np.append(counts, own_counts)
        size = np.array([row.size for row in rows])
        observed, constant = _sufficient(shares, size, used, form, np, log_gamma)
        return cls(
            weight=np.ones(()),  # a fleet's weight is already in its N
            batches=tuple(batches),
            counts=counts,
            cell=checked_index(cell, len(counts)),
            used=used,
            observed=observed,
            size=size,
            constant=constant,
            total_constant=constant.sum() + size @ np.log1p(FLOOR * used.sum(axis=1)),
            fleets=tuple(
                (name, len(f["shares"]), f["shares"].shape[1]) for name, f in fleets.items()
            ),
            form=form,
        )

    def with_observed(self, values: Mapping[str, Float[Array, "year bin"]]) -> Self:
        """It takes every fleet's. Each row is scaled to sum to 1, as it is when it is read."""
        shares, first = jnp.zeros(self.used.shape), 0
        for name, rows, bins in self.fleets:
            own = values[name] * self.used[first : first + rows, :bins]
            shares = shares.at[first : first + rows, :bins].set(own / own.sum(1, keepdims=True))
            first += rows
        observed, constant = _sufficient(shares, self.size, self.used, self.form, jnp, lgamma)
        return replace(self, counts=None, observed=observed, constant=constant)

    def _columns(self, stock: Stock) -> Float[Array, "cell"]:
        return binned((stock.exposed.reshape(-1, len(stock.mortality)), stock.curves), self.batches)

    def predict(self, stock: Stock) -> Float[Array, "row bin"]:
        floored = take(self._columns(stock), self.cell) * self.used
        return floored / jnp.sum(floored, axis=1, keepdims=True)

    def pointwise(self, stock: Stock) -> Float[Array, "row"]:
        """Equation 12."""
        shares = self.predict(stock) + (1 - self.used)
        if self.form == "multinomial":
            return self.constant - jnp.sum(self.observed * jnp.log(shares), axis=1)
        thetas = [jnp.full(n, composition_theta(stock.scalars, name)) for name, n, _ in self.fleets]
        total = jnp.concatenate(thetas) * self.size
        alpha = total[:, None] * shares
        if self.form == "dirichlet":
            by_bin, by_row = lgamma(alpha) - (alpha - 1) * self.observed, -lgamma(total)
        else:
            by_bin, by_row = -log_rising(alpha, self.observed), log_rising(total, self.size)
        return self.constant + by_row + jnp.sum(self.used * by_bin, axis=1)

    def total(self, stock: Stock) -> Scalar:
        if self.form != "multinomial" or self.counts is None:
            return super().total(stock)
        return self.total_constant - jnp.sum(self.counts * vector_log(self._columns(stock)))

    def by_component(self, name: str, stock: Stock) -> dict[str, Float[Array, "year"]]:
        return self._by_fleet(self.pointwise(stock))

    def predictions(self, name: str, stock: Stock) -> dict[str, Float[Array, "year bin"]]:
        return self._by_fleet(self.predict(stock))

    def _by_fleet(self, values: Float[Array, "row ..."]) -> dict[str, Array]:
        split, first = {}, 0
        for name, rows, bins in self.fleets:
            own = values[first : first + rows]
            split[f"composition.{name}"] = own if own.ndim == 1 else own[:, :bins]
            first += rows
        return split


def composition_theta(scalars: Mapping, fleet: str) -> Array:
    own = f"composition_theta.{fleet}"
    return scalars[own if own in scalars else "composition_theta"]


def _sufficient(
    shares: Any, size: Any, used: Any, form: str, xp: Any, log_gamma: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """The observations in the form that the density takes them, and its constant for each row."""
    if form == "dirichlet":
        floored = (shares + FLOOR) / (1 + FLOOR * used.sum(axis=1, keepdims=True))
        return xp.log(floored) * used, xp.zeros_like(size)
    counts = size[:, None] * shares
    if form == "multinomial":
        return counts, xp.sum(counts * xp.log(xp.where(shares > 0, shares, 1.0)), axis=1)
    return counts, log_gamma(counts + 1).sum(axis=1) - log_gamma(size + 1)
