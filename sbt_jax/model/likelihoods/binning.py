"""From catch at age to the bins of a composition.

A row's bins are linear in the catch at age. One matrix therefore does the age-length key, the
pooling and the floor of 1e-6, and its first column gives the total to divide by. Rows that share
a key pass through one matrix together, whatever their fleet.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, checked_index, take

FLOOR = 1e-6
_FEW_ROWS, _MANY_ROWS = 3, 9  # to a matrix: where growth changes yearly, and where it does not

Matrices = tuple[Float[Array, "matrix age column"], Float[Array, "matrix column age"]]


@jax.custom_vjp
def _through(ages: Float[Array, "matrix row age"], matrices: Matrices) -> Array:
    return ages @ matrices[0]


# The gradient uses a stored transpose, because XLA's transposed product is three times as slow.
_through.defvjp(
    lambda ages, matrices: (ages @ matrices[0], matrices),
    lambda matrices, worth: (worth @ matrices[1], None),
)


class Batch(eqx.Module):
    numbers_row: Int[Array, "matrix row"]  # into `Stock.exposed`, its first two axes as one
    block: Int[Array, "matrix row"]
    matrices: Matrices
    counts: Float[Array, "matrix row column"]  # N·o, and −N in the column of the total


def binned(
    batches: Sequence[Batch], exposed: Float[Array, "year 4 age"], curves: Float[Array, "block age"]
) -> list[Float[Array, "matrix row column"]]:
    """Each batch's columns. A fleet's effort would only scale its row, so it is left out."""
    numbers_row = jnp.concatenate([batch.numbers_row.ravel() for batch in batches])
    block = jnp.concatenate([batch.block.ravel() for batch in batches])
    caught = take(exposed.reshape(-1, exposed.shape[-1]), numbers_row) * take(curves, block)
    by_batch = jnp.split(caught, np.cumsum([batch.block.size for batch in batches])[:-1])
    return [
        _through(own.reshape(*batch.block.shape, -1), batch.matrices)
        for own, batch in zip(by_batch, batches, strict=True)
    ]


@dataclass(frozen=True)
class BinnedRow:
    key: Float[np.ndarray, "age bin"]
    bins: slice  # those that are left after pooling
    shares: Float[np.ndarray, "used_bin"]
    size: float
    numbers_row: int
    block: int

    @classmethod
    def of(cls, fleet: Rows, i: int, block_of_year: np.ndarray) -> "BinnedRow":
        years, bins = len(block_of_year), slice(fleet["first"][i], fleet["last"][i] + 1)
        year = checked_index(fleet["year"][i], years)
        table = 2 * fleet["after_cap"][i] + fleet["season"][i]
        shares, size = fleet["shares"][i, bins], fleet["size"][i]
        return cls(fleet["key"][i], bins, shares, size, 4 * year + table, block_of_year[year])

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The key's bins that each of the row's own bins gathers."""
        cuts = [0, *range(self.bins.start + 1, self.bins.stop), self.key.shape[1]]
        return list(pairwise(cuts))


def grouped(rows: Sequence[BinnedRow]) -> list[list[list[int]]]:
    """The rows' positions, by batch and matrix."""
    sharing = defaultdict(list)
    for i, row in enumerate(rows):
        # Ages have the identity as their key; pooled differently, they share few columns.
        pooling = (row.bins.start, row.bins.stop) if row.key[0, 0] == row.key[-1, -1] == 1 else None
        sharing[row.key.tobytes(), pooling].append(i)
    batches: dict[int, list[list[int]]] = defaultdict(list)
    for members in sharing.values():
        size = _MANY_ROWS if len(members) >= _MANY_ROWS else _FEW_ROWS
        batches[size] += [members[i : i + size] for i in range(0, len(members), size)]
    return list(batches.values())


def batch_of(groups: Sequence[Sequence[BinnedRow]]) -> tuple[Batch, list[np.ndarray]]:
    """The batch, and where each row's bins lie among its flattened columns."""
    spans = [sorted({span for row in group for span in row.spans}) for group in groups]
    columns = 4 * (max(map(len, spans)) // 4 + 1)  # with the total, in whole vectors
    shape = len(groups), max(map(len, groups)), columns
    matrices, counts = np.ones((shape[0], len(groups[0][0].key), shape[2])), np.zeros(shape)
    numbers_row, block = np.zeros((2, *shape[:2]), dtype=np.int32)
    places = []
    for m, group in enumerate(groups):
        column = {span: 1 + i for i, span in enumerate(spans[m])}
        for (first, stop), c in column.items():
            matrices[m, :, c] = group[0].key[:, first:stop].sum(axis=1) + FLOOR
        numbers_row[m], block[m] = group[0].numbers_row, group[0].block  # for the padding
        for r, row in enumerate(group):
            own = np.array([column[span] for span in row.spans])
            numbers_row[m, r], block[m, r] = row.numbers_row, row.block
            counts[m, r, own], counts[m, r, 0] = row.size * row.shares, -row.size
            places.append((m * shape[1] + r) * shape[2] + own)
    return Batch(numbers_row, block, (matrices, matrices.swapaxes(1, 2).copy()), counts), places
