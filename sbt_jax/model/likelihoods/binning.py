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
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sbt_jax.model.arrays import Rows, checked_index, take
from sbt_jax.model.tuned.custom_gradient import with_gradient
from sbt_jax.model.tuned.kernels import joined, product_backwards, stored

FLOOR = 1e-6
_LANES = 4  # doubles in a vector register
_FEW_ROWS = 3  # to a matrix, where growth changes from year to year
_MANY_ROWS = range(9, 129)  # these get a batch of their own; XLA's product is slow beyond 128 rows


class Batch(eqx.Module):
    numbers_row: Int[Array, "matrix row"]  # into `Stock.exposed`, its first two axes as one
    block: Int[Array, "matrix row"]
    matrices: Float[Array, "matrix age column"]
    transposed: Float[Array, "matrix column padded_age"]  # XLA's transposed product is slow

    def caught(self, exposed: Array, curves: Array) -> Float[Array, "matrix row age"]:
        """A fleet's effort would only scale its row, so it is left out."""
        return take(exposed, self.numbers_row) * take(curves, self.block)


def _binned(
    stock: tuple[Float[Array, "row age"], Float[Array, "block age"]], batches: Sequence[Batch]
) -> Float[Array, "cell"]:
    """The columns of all batches, flattened, from the exposed numbers and the curves."""
    return joined([(b.caught(*stock) @ b.matrices).ravel() for b in batches])


def _binned_backwards(given: tuple, cotangent: Float[Array, "cell"]) -> tuple[Array, Array]:
    (exposed, curves), batches = given
    shapes = [(*batch.block.shape, batch.matrices.shape[2]) for batch in batches]
    pieces = jnp.split(stored(cotangent), np.cumsum(np.prod(shapes, axis=1))[:-1])
    by_age = joined([
        (piece.reshape(shape) @ batch.transposed).reshape(batch.block.size, -1)
        for batch, piece, shape in zip(batches, pieces, shapes, strict=True)
    ])  # fmt: skip
    numbers_row = jnp.concatenate([batch.numbers_row.ravel() for batch in batches])
    block = jnp.concatenate([batch.block.ravel() for batch in batches])
    return product_backwards(by_age, exposed, numbers_row, curves, block)


binned = with_gradient(_binned, lambda *given: (_binned(*given), given), _binned_backwards)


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
    batches, few = [], []
    for members in sharing.values():
        is_many = len(members) in _MANY_ROWS or len(members) > _MANY_ROWS[-1]
        size = _MANY_ROWS[-1] if is_many else _FEW_ROWS
        groups = [members[i : i + size] for i in range(0, len(members), size)]
        batches += [[group] for group in groups if is_many]
        few += [group for group in groups if not is_many]
    return [*batches, few] if few else batches


def batch_of(groups: Sequence[Sequence[BinnedRow]]) -> tuple[Batch, np.ndarray, list[np.ndarray]]:
    """The batch; its flattened columns' counts, N·o with −N for the total; and each row's bins."""
    spans = [sorted({span for row in group for span in row.spans}) for group in groups]
    columns = _LANES * (max(map(len, spans)) // _LANES + 1)  # with the total, in whole vectors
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
    transposed = np.pad(matrices.swapaxes(1, 2), [(0, 0), (0, 0), (0, -matrices.shape[1] % _LANES)])
    return Batch(numbers_row, block, matrices, transposed), counts.ravel(), places
