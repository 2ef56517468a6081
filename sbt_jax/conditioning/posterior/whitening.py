"""Coordinates for NUTS in which the posterior is near a standard normal.

The Hessian's own Cholesky factor would cost four gradients a step, just to read. Its structure
gives nearly the same for far less: the scalars and recruits are whitened together; each curve is
turned to its own patterns over years, and then whitened over ages pattern by pattern; and the few
directions that are still far from unit variance are corrected one by one.

No linear map can straighten a curved ridge, and mortality makes one: log recruits follow m4
itself, while m4 is sampled as a logit. So the other entries are also sheared to follow the natural
values of such scalars. A shear leaves volumes, and so the density, unchanged.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy import ndarray
from scipy.linalg import block_diag, eigh

from sbt_jax.compute.programs import Program
from sbt_jax.model.objective import Equations
from sbt_jax.model.parameters import Layout
from sbt_jax.model.tuned.custom_gradient import with_gradient
from sbt_jax.model.tuned.kernels import joined, stored

_CORRECTED_DIRECTIONS = 48
_ACT_LINEARLY = ("m10", "m0", "m4", "m30", "h", "psi")


def _linear_scalars(layout: Layout) -> np.ndarray:
    return np.flatnonzero([name in _ACT_LINEARLY for name in layout.free_names])


def _natural_values(layout: Layout, vector: Float[Array, "parameter"]) -> Float[Array, "linear"]:
    scalars = layout.unpack(vector).scalars
    return jnp.array([scalars[layout.free_names[i]] for i in _linear_scalars(layout)], dtype=float)


_natural_program = Program(_natural_values, optimise=False)


class Whitening(eqx.Module):
    """vector = centre + W·z, then sheared."""

    centre: Float[Array, "parameter"]
    leading: Float[Array, "leading leading"]  # scalars and recruits
    patterns: tuple[Float[Array, "block pattern"], ...]
    transposed_patterns: tuple[Float[Array, "pattern block"], ...]
    by_pattern: tuple[Float[Array, "pattern age age"], ...]
    trailing: Float[Array, "mean_cell mean_cell"]
    directions: Float[Array, "direction parameter"]
    stretch: Float[Array, "direction"]
    natural_centre: Float[Array, "linear"]
    natural_slopes: Float[Array, "linear linear"]
    shear: Float[Array, "linear parameter"]  # the other entries' response to the natural values

    def __call__(self, layout: Layout, z: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        move, linear = _times(z, self), _linear_scalars(layout)
        scalars = move[: len(layout.free)]
        straight = self.natural_centre + self.natural_slopes @ scalars[linear]
        bend = _natural_values(layout, self.centre[: len(scalars)] + scalars) - straight
        return stored(self.centre + move + bend @ self.shear)

    def corrected(self, z: Float[Array, "parameter"]) -> Float[Array, "parameter"]:
        """Along the few directions. This map is its own transpose."""
        return z + (self.stretch * (self.directions @ stored(z))) @ self.directions

    def parts(self, vector: Float[Array, "parameter"]) -> list[Array]:
        """The leading entries, each curve's field, and the trailing ones."""
        sizes = [len(self.leading), *(len(own) * own.shape[1] for own in self.by_pattern)]
        return jnp.split(stored(vector), np.cumsum(sizes))


def _plain_times(z: Float[Array, "parameter"], w: Whitening) -> Float[Array, "parameter"]:
    first, *fields, last = w.parts(w.corrected(z))
    fields = [
        (patterns @ jnp.sum(own * field.reshape(len(own), 1, -1), axis=2)).ravel()
        for field, patterns, own in zip(fields, w.patterns, w.by_pattern, strict=True)
    ]
    return joined([w.leading @ first, *fields, w.trailing @ last])


def _times_transposed(w: Whitening, cotangent: Float[Array, "parameter"]) -> Array:
    """Autodiff's version of this would take a quarter of a gradient's time."""
    first, *fields, last = w.parts(cotangent)
    fields = [
        ((patterns @ field.reshape(len(own), -1))[:, None, :] @ own).ravel()
        for field, patterns, own in zip(fields, w.transposed_patterns, w.by_pattern, strict=True)
    ]
    return w.corrected(joined([first @ w.leading, *fields, last @ w.trailing]))


_times = with_gradient(_plain_times, lambda z, w: (_plain_times(z, w), w), _times_transposed)


def _inverse_root(precision: Float[ndarray, "*n m m"]) -> Float[ndarray, "*n m m"]:
    return np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(-1, -2).copy()


def _year_patterns(field: Float[ndarray, "block age block age"]) -> Float[ndarray, "block pattern"]:
    """The eigenvectors of the year factor in the nearest Kronecker product."""
    over_years = np.eye(len(field))
    for _ in range(6):
        over_ages = np.einsum("bacd,bc->ad", field, np.linalg.inv(over_years)) / len(field)
        over_years = np.einsum("bacd,ad->bc", field, np.linalg.inv(over_ages)) / len(over_ages)
    return np.linalg.eigh(over_years)[1]


def carried_to(whitening: Whitening, layout: Layout, move: ndarray) -> Whitening:
    """The same shape about another centre, for a model with other values of its fixed scalars.

    The slopes stay, since W has them built in: the shear then follows this model's natural values.
    """
    centre = whitening.centre + move
    return replace(whitening, centre=centre, natural_centre=_natural_program(layout, centre))


def _shear(layout: Layout, centre: ndarray, precision: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    own, step = _linear_scalars(layout), 1e-6
    others = np.setdiff1d(np.arange(len(centre)), own)
    natural, slopes = _natural_program(layout, centre), np.zeros((len(own), len(own)))
    for column, i in enumerate(own):
        moved = centre + step * (np.arange(len(centre)) == i)
        slopes[:, column] = (_natural_program(layout, moved) - natural) / step
    response = -np.linalg.solve(precision[np.ix_(others, others)], precision[np.ix_(others, own)])
    shear = np.zeros((len(own), len(centre)))
    shear[:, others] = np.linalg.solve(slopes.T, response.T)
    return natural, slopes, shear


def whitening_for(model: Equations, centre: ndarray, precision: Float[ndarray, "n n"]) -> Whitening:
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
    natural_centre, natural_slopes, shear = _shear(model.layout, centre, precision)
    return Whitening(
        natural_centre=natural_centre,
        natural_slopes=natural_slopes,
        shear=shear,
        centre=centre,
        leading=leading,
        patterns=tuple(patterns),
        transposed_patterns=tuple(own.T.copy() for own in patterns),
        by_pattern=tuple(by_pattern),
        trailing=trailing,
        directions=vectors[:, worst].T.copy(),
        stretch=values[worst] ** -0.5 - 1,
    )
