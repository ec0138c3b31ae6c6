"""The kernels of `by_rows`, for rows too short to be worth a vector. They go down the columns of a tile instead."""

import numpy as np

from ..core.arrays import Array
from .by_rows import pack, pack_transposed
from .compiler import kernel
from .simd import pointer

__all__ = ["gradient", "moments", "pack", "pack_transposed"]

_TILE = 512


@kernel
def _read_tile(address: int, stride: int, like: Array, top: int, rows: int, shift: Array, tile: Array) -> None:
    """tile[j, i] = a[top + i, j] − shift[j]."""
    for j in range(shift.size):
        corner = address + top * stride + j * like.itemsize
        m = shift[j]
        column = tile[j]
        for i in range(rows):
            column[i] = pointer(corner + i * stride, like)[0] - m


@kernel
def moments(
    address: int,
    stride: int,
    like: Array,
    lo: int,
    hi: int,
    shift: Array,
    scale: Array,
    sqrt_weights: Array,
    out: Array,
) -> None:
    """As `by_rows.moments`."""
    tile = np.empty((shift.size, _TILE))
    ones = np.ones(_TILE)
    for top in range(lo, hi, _TILE):
        rows = min(_TILE, hi - top)
        _read_tile(address, stride, like, top, rows, shift, tile)
        w = sqrt_weights[top:] if sqrt_weights.size else ones
        for j in range(shift.size):
            sums = squares = magnitudes = 0.0
            for i in range(rows):
                v = tile[j, i] * w[i]
                sums += v * scale[j] * w[i]
                squares += (v * scale[j]) * (v * scale[j])
                magnitudes += abs(v)
            out[0, j] += sums
            out[1, j] += squares
            out[2, j] += magnitudes


@kernel
def gradient(
    address: int,
    stride: int,
    like: Array,
    lo: int,
    hi: int,
    shift: Array,
    x: Array,
    sqrt_weights: Array,
    r: Array,
    g: Array,
) -> None:
    """As `by_rows.gradient`."""
    tile = np.empty((shift.size, _TILE))
    ones = np.ones(_TILE)
    for top in range(lo, hi, _TILE):
        rows = min(_TILE, hi - top)
        _read_tile(address, stride, like, top, rows, shift, tile)
        w = sqrt_weights[top:] if sqrt_weights.size else ones
        residual = r[top:]
        for j in range(shift.size):
            for i in range(rows):
                residual[i] -= tile[j, i] * x[j]
        for i in range(rows):
            residual[i] *= w[i]
        for j in range(shift.size):
            dot = 0.0
            for i in range(rows):
                dot += tile[j, i] * (w[i] * residual[i])
            g[0, j] += dot
