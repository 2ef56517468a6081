"""Selectivity curves from their fields.

The blocks of all curves are stacked in one matrix over the model's ages, so that one operation
serves every fleet.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import checked_index, static, take, windows


@dataclass(frozen=True)
class CurveShape:
    name: str
    blocks: int
    youngest: int
    oldest: int
    flat_top: bool
    form: str
    marginal: bool
    has_mean: bool

    @property
    def ages(self) -> int:
        return self.oldest - self.youngest + 1

    @property
    def cells(self) -> int:
        return self.blocks * self.ages


def cell_slices(shapes: Sequence[CurveShape]) -> dict[str, slice]:
    """Where each curve's field lies in the flat vector of all fields."""
    return _slices({shape.name: shape.cells for shape in shapes})


def block_slices(shapes: Sequence[CurveShape]) -> dict[str, slice]:
    return _slices({shape.name: shape.blocks for shape in shapes})


def mean_slices(shapes: Sequence[CurveShape]) -> dict[str, slice]:
    return _slices({shape.name: shape.ages for shape in shapes if shape.has_mean})


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
    return {name: slice(end - n, end) for (name, n), end in zip(sizes.items(), ends, strict=True)}


class Selectivity(eqx.Module):
    start: Int[Array, "block"]  # where a block's age 0 would lie in the vector of fields
    last_cell: Int[Array, "block"]
    block_before: Int[Array, "cell"]  # the cell of the same age a block earlier
    in_range: Float[Array, "block age"]
    flat_top: Float[Array, "block age"]
    block_of_year: dict[str, Int[Array, "year"]]
    shapes: tuple[CurveShape, ...] = static()

    @classmethod
    def build(
        cls, shapes: Sequence[CurveShape], block_of_year: Mapping[str, np.ndarray], ages: int
    ) -> "Selectivity":
        each_block = [shape for shape in shapes for _ in range(shape.blocks)]
        youngest, oldest, flat = (
            np.array([getattr(shape, key) for shape in each_block], dtype=int)
            for key in ("youngest", "oldest", "flat_top")
        )
        age, last_cell = np.arange(ages), np.cumsum(oldest - youngest + 1) - 1
        width = np.repeat(oldest - youngest + 1, oldest - youngest + 1)
        return cls(
            block_before=checked_index(np.maximum(np.arange(len(width)) - width, 0), len(width)),
            start=(last_cell - oldest).astype(np.int32),
            last_cell=last_cell.astype(np.int32),
            in_range=(age >= youngest[:, None]) * (age <= oldest[:, None]) * 1.0,
            flat_top=(age > oldest[:, None]) * flat[:, None] * 1.0,
            block_of_year={
                name: checked_index(rows.start + block_of_year[name], rows.stop)
                for name, rows in block_slices(shapes).items()
            },
            shapes=tuple(shapes),
        )

    def by_curve(self, fields: Any, mean_curves: Any) -> dict[str, dict[str, Any]]:
        """The flat vectors as `selectivity`, by block and age, and `selectivity_mean` if any."""
        cells, means = cell_slices(self.shapes), mean_slices(self.shapes)
        named = {
            "selectivity": {
                s.name: fields[cells[s.name]].reshape(s.blocks, s.ages) for s in self.shapes
            }
        }
        return named | (
            {"selectivity_mean": {n: mean_curves[own] for n, own in means.items()}} if means else {}
        )

    def curves(self, fields: Float[Array, "cell"]) -> Float[Array, "block age"]:
        """Equation 6. S = eˣ over its mean in the curve's range, and above that flat or 0."""
        if not self.shapes:
            return self.in_range
        unscaled = jnp.exp(fields)
        in_range = windows(unscaled, self.start, self.in_range.shape[1]) * self.in_range
        scale = jnp.sum(self.in_range, axis=1) / jnp.sum(in_range, axis=1)
        return (in_range + self.flat_top * take(unscaled, self.last_cell)[:, None]) * scale[:, None]
