"""Selectivity curves from their fields.

The blocks of all curves are stacked in one matrix over the model's ages, so that one operation
serves every fleet.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import checked_index, static, take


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
    cell: Int[Array, "block age"]  # ages outside the range point at the nearest cell inside it
    in_range: Float[Array, "block age"]
    selected: Float[Array, "block age"]  # the range, and the flat top where there is one
    block_of_year: dict[str, Int[Array, "year"]]
    shapes: tuple[CurveShape, ...] = static()

    @classmethod
    def build(
        cls, shapes: Sequence[CurveShape], block_of_year: Mapping[str, np.ndarray], ages: int
    ) -> "Selectivity":
        cells, blocks, age = cell_slices(shapes), block_slices(shapes), np.arange(ages)
        cell, in_range, selected = np.zeros((3, sum(shape.blocks for shape in shapes), ages))
        for shape in shapes:
            rows = blocks[shape.name]
            first_cell = cells[shape.name].start + shape.ages * np.arange(shape.blocks)
            cell[rows] = first_cell[:, None] + np.clip(age - shape.youngest, 0, shape.ages - 1)
            in_range[rows] = (age >= shape.youngest) & (age <= shape.oldest)
            selected[rows] = age >= shape.youngest if shape.flat_top else in_range[rows]
        stacked = {
            name: checked_index(rows.start + block_of_year[name], rows.stop)
            for name, rows in blocks.items()
        }
        cell = checked_index(cell, sum(shape.cells for shape in shapes))
        return cls(cell, in_range, selected, stacked, tuple(shapes))  # type: ignore[arg-type]

    def stack(self, fields: Float[Array, "cell"]) -> Float[Array, "block age"]:
        return take(fields, self.cell) if self.shapes else jnp.zeros(self.cell.shape)

    def curves(self, stacked: Float[Array, "block age"]) -> Float[Array, "block age"]:
        """S = eˣ over its mean in the curve's range."""
        unscaled = jnp.exp(stacked)
        scale = jnp.sum(self.in_range, axis=1) / jnp.sum(unscaled * self.in_range, axis=1)
        return unscaled * self.selected * scale[:, None]
