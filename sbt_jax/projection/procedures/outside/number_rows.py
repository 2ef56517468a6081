"""Tables of whole numbers as text. A run writes a hundred million rows, so NumPy makes them."""

import numpy as np
from jaxtyping import Bool, Int, UInt32
from numpy import ndarray

_BASE = 10_000  # four characters are one 32-bit word


def _as_words(texts: list[str]) -> UInt32[ndarray, "word"]:
    return np.frombuffer("".join(texts).encode(), np.uint32)


_INNER = [f"{number:04d}" for number in range(_BASE)]
_LEADING = [f"{number:4d}" for number in range(_BASE)]
_LAST, _EARLIER = _as_words(_INNER + _LEADING), _as_words([*_INNER, "    ", *_LEADING[1:]])
_NEWLINE = _as_words(["   \n"])


def _words(values: Int[ndarray, "*row"], largest: int) -> UInt32[ndarray, "*row word"]:
    """Each number to the right of a field that has room for `largest` and a space."""
    words = np.empty((*values.shape, len(str(largest)) // 4 + 1), np.uint32)
    left = values.astype(np.uint32 if largest < 2**32 else np.int64)
    for position in range(1, words.shape[-1] + 1):
        higher = left // _BASE
        index = np.where(higher, left - higher * _BASE, left + _BASE)
        words[..., -position], left = (_LAST if position == 1 else _EARLIER).take(index), higher
    return words


def rows_as_text(*columns: Int[ndarray, "row"]) -> bytes:
    parts = [_words(np.asarray(own), int(np.max(own, initial=0))) for own in columns]
    return np.hstack([*parts, np.broadcast_to(_NEWLINE, (len(parts[0]), 1))]).tobytes()


class GrowingRows:
    """Each replicate's rows of keys, pairs and comparisons. A row is made once, when first seen."""

    def __init__(self, keys: UInt32[ndarray, "row word"], replicates: int, largest: int) -> None:
        self._largest, self._keys = largest, keys
        width = keys.shape[1] + 2 * _words(np.zeros(1), largest).size + 1
        self._rows = np.empty((replicates, len(keys)), f"V{4 * width}")
        self._is_shown: Bool[ndarray, "replicate row"] = np.zeros(self._rows.shape, bool)

    @staticmethod
    def keys(*columns: Int[ndarray, "row"]) -> UInt32[ndarray, "row word"]:
        lines = [" ".join(map(str, row)) for row in np.column_stack(columns).tolist()]
        width = -(-max(map(len, lines), default=1) // 4)
        return _as_words([line.ljust(4 * width) for line in lines]).reshape(-1, width)

    def add(
        self,
        rows: Int[ndarray, "new"],
        pairs: Int[ndarray, "replicate new"],
        comparisons: Int[ndarray, "replicate new"],
    ) -> None:
        counts = [_words(own, self._largest) for own in (pairs, comparisons)]
        keys, ends = (
            np.broadcast_to(own, (*pairs.shape, own.shape[-1]))
            for own in (self._keys[rows], _NEWLINE)
        )
        whole = np.concatenate([keys, *counts, ends], axis=-1)
        self._rows[:, rows] = whole.view(self._rows.dtype)[..., 0]
        self._is_shown[:, rows] = comparisons > 0

    def text(self, replicate: int) -> tuple[int, memoryview]:
        """How many rows have comparisons, and those rows."""
        rows = self._rows[replicate].take(np.flatnonzero(self._is_shown[replicate]))
        return len(rows), rows.view(np.uint8).data
