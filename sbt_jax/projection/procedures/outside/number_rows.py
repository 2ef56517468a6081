"""Tables of whole numbers as text. A run writes tens of millions of rows, so NumPy makes them."""

import numpy as np
from jaxtyping import Int, UInt32
from numpy import ndarray

_BASE = 10_000  # four characters are one 32-bit word


def _as_words(texts: list[str]) -> UInt32[ndarray, "word"]:
    return np.frombuffer("".join(texts).encode(), np.uint32)


_INNER = [f"{number:04d}" for number in range(_BASE)]
_LEADING = [f"{number:4d}" for number in range(_BASE)]
_LAST, _EARLIER = _as_words(_INNER + _LEADING), _as_words([*_INNER, "    ", *_LEADING[1:]])
_NEWLINE = _as_words(["   \n"])


def _words(values: Int[ndarray, "row"]) -> UInt32[ndarray, "row word"]:
    """Each number to the right of a field that has room for the largest and a space."""
    largest = int(values.max(initial=0))
    words = np.empty((*values.shape, len(str(largest)) // 4 + 1), np.uint32)
    left = values.astype(np.uint32 if largest < 2**32 else np.int64)
    for position in range(1, words.shape[-1] + 1):
        higher = left // _BASE
        index = np.where(higher, left - higher * _BASE, left + _BASE)
        words[..., -position], left = (_LAST if position == 1 else _EARLIER).take(index), higher
    return words


def _joined(parts: list[UInt32[ndarray, "row _"]]) -> UInt32[ndarray, "row word"]:
    return np.column_stack([*(c for part in parts for c in part.T), _NEWLINE.repeat(len(parts[0]))])


def rows_as_text(*columns: Int[ndarray, "row"]) -> bytes:
    return _joined([_words(own) for own in columns]).tobytes()


def key_words(*columns: Int[ndarray, "row"]) -> UInt32[ndarray, "row word"]:
    lines = [" ".join(map(str, row)) for row in np.column_stack(columns).tolist()]
    width = -(-max(map(len, lines), default=1) // 4)
    return _as_words([line.ljust(4 * width) for line in lines]).reshape(-1, width)


def pair_rows(
    keys: UInt32[ndarray, "row word"],
    pairs: Int[ndarray, "replicate row"],
    comparisons: Int[ndarray, "replicate row"],
) -> list[tuple[int, bytes]]:
    """For each replicate, how many rows have comparisons, and those rows."""
    shown = np.flatnonzero(comparisons)
    counts = [own.ravel().take(shown) for own in (pairs, comparisons)]
    rows = _joined([keys.take(shown % max(len(keys), 1), axis=0), *map(_words, counts)])
    ends = np.cumsum(np.count_nonzero(comparisons, axis=1))
    return [(len(own), own.tobytes()) for own in np.split(rows, ends[:-1])]
