"""The shapes in which the kernels want their arrays. Nothing here needs numba."""

import math
from typing import Any

import numpy as np

from ..core.arrays import Array

#: The floats in a vector, and so the columns in a strip.
LANES = 16
#: Up to this many columns, plain loops are quicker than a vector that is mostly empty.
NARROW = 4
#: The most pieces that `lines.add_picked` sums. Each costs it a cache miss for every row that is kept.
MOST_PIECES = 4
#: The rows of the compact copy that share a scale, and those that lie together.
TILE = 128
GROUP = 8
#: The rows that TSQR factors at a time, which stay in the nearest cache.
QR_TILE = 256
#: `cross_products` takes this many rows at a time, and columns in threes, so a slab is padded to these multiples.
GRAM_ROWS = 256
GRAM_COLUMNS = 3
#: `wide_sums` takes rows four at a time, and columns a register at a time, so a slab is padded to these multiples.
WIDE_ROWS = 4
WIDE_COLUMNS = 8


def strided(out: Array) -> tuple[Array, int, int, int]:
    """A 2-D array as its corner, its steps down and across, and its width, so that one kernel serves every layout."""
    corner = out[0, :1]
    down = out.strides[0] // out.itemsize
    across = out.strides[1] // out.itemsize
    return corner, down, across, out.shape[1]


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """An uninitialised array, placed so that no vector in it straddles more cache lines than it must."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 128, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % 128)


def empty_lines(count: int, dtype: Any) -> Array:
    """An uninitialised strip of `count` lines."""
    return aligned((count, LANES), dtype)
