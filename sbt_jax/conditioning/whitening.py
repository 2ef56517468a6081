"""Coordinates for NUTS in which the posterior is near a standard normal.

The Hessian's own Cholesky factor would cost four gradients a step, just to read. Its structure
gives nearly the same for far less: the scalars and recruits are whitened together; each curve is
turned to its own patterns over years, and then whitened over ages pattern by pattern; and the few
directions that are still far from unit variance are corrected one by one.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy import ndarray
from scipy.linalg import block_diag, eigh

from sbt_jax.model.objective import Model

_CORRECTED_DIRECTIONS = 48


class Whitening(eqx.Module):
    """vector = centre + W·z."""

    centre: Float[Array, "parameter"]
    leading: Float[Array, "leading leading"]  # scalars and recruits
    patterns: tuple[Float[Array, "block pattern"], ...]
    by_pattern: tuple[Float[Array, "pattern age age"], ...]
    trailing: Float[Array, "mean_cell mean_cell"]
    directions: Float[Array, "direction parameter"]
    stretch: Float[Array, "direction"]

    def __call__(self, z: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        z = z + (self.stretch * (self.directions @ z)) @ self.directions
        used = len(self.leading)
        parts = [self.leading @ z[:used]]
        for patterns, by_pattern in zip(self.patterns, self.by_pattern, strict=True):
            blocks, ages, _ = by_pattern.shape
            own = z[used : used + blocks * ages].reshape(blocks, 1, ages)
            parts.append((patterns @ jnp.sum(by_pattern * own, axis=2)).ravel())
            used += blocks * ages
        return self.centre + jnp.concatenate([*parts, self.trailing @ z[used:]])


def _inverse_root(precision: Float[ndarray, "*n m m"]) -> Float[ndarray, "*n m m"]:
    return np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(-1, -2).copy()


def _year_patterns(field: Float[ndarray, "block age block age"]) -> Float[ndarray, "block pattern"]:
    """The eigenvectors of the year factor in the nearest Kronecker product."""
    over_years = np.eye(len(field))
    for _ in range(6):
        over_ages = np.einsum("bacd,bc->ad", field, np.linalg.inv(over_years)) / len(field)
        over_years = np.einsum("bacd,ad->bc", field, np.linalg.inv(over_ages)) / len(over_ages)
    return np.linalg.eigh(over_years)[1]


def whitening_for(model: Model, centre: ndarray, precision: Float[ndarray, "n n"]) -> Whitening:
    first, last = model.layout.field_slice.start, model.layout.field_slice.stop
    leading, trailing = (
        _inverse_root(precision[:first, :first]),
        _inverse_root(precision[last:, last:]),
    )
    patterns, by_pattern, dense = [], [], [leading]
    for shape in model.selectivity.shapes:
        own = slice(first, first + shape.cells)
        field = precision[own, own].reshape(shape.blocks, shape.ages, shape.blocks, shape.ages)
        years = _year_patterns(field)
        ages = _inverse_root(np.einsum("bacd,bp,cp->pad", field, years, years, optimize=True))
        patterns.append(years)
        by_pattern.append(ages)
        dense.append(np.kron(years, np.eye(shape.ages)) @ block_diag(*ages))
        first = own.stop
    structured = block_diag(*dense, trailing)
    values, vectors = eigh(structured.T @ precision @ structured)
    worst = np.argsort(-np.abs(np.log(values)))[:_CORRECTED_DIRECTIONS]
    return Whitening(
        centre=centre,
        leading=leading,
        patterns=tuple(patterns),
        by_pattern=tuple(by_pattern),
        trailing=trailing,
        directions=vectors[:, worst].T.copy(),
        stretch=values[worst] ** -0.5 - 1,
    )
