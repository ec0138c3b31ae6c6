"""Kernels on a strip of 16 columns, held as `lines`: a C-ordered array with one vector in each row."""

from typing import Any

import numpy as np

from solver.core.arrays import Array
from solver.kernels.compiler import kernel
from solver.kernels.simd import LANES, load, prefetch, splat, start, store

#: Lines that fit the first and the second level of cache.
_NEAR, _FAR = 2**8, 2**12


def empty_lines(count: int, dtype: Any) -> Array:
    """Uninitialised lines, aligned so that none straddles more cache lines than it must."""
    size = count * LANES * np.dtype(dtype).itemsize
    raw = np.empty(size + 128, np.uint8)
    skip = -raw.ctypes.data % 128
    return np.ndarray((count, LANES), dtype, raw, skip)


@kernel
def _butterflies(lines: Array, lo: int, count: int, gap: int) -> None:
    """The levels of the transform on lines [lo, lo + count) that pair lines `gap` or more apart."""
    p, h, stop = start(lines), gap * LANES, (lo + count) * LANES
    while 4 * h <= count * LANES:
        for group in range(lo * LANES, stop, 4 * h):
            for i in range(group, group + h, LANES):
                j, k, m = i + h, i + 2 * h, i + 3 * h
                a, b = load(p, i, i + LANES), load(p, j, j + LANES)
                c, d = load(p, k, k + LANES), load(p, m, m + LANES)
                store(p, i, i + LANES, (a + b) + (c + d))
                store(p, j, j + LANES, (a - b) + (c - d))
                store(p, k, k + LANES, (a + b) - (c + d))
                store(p, m, m + LANES, (a - b) - (c - d))
        h *= 4
    if h < count * LANES:
        for i in range(lo * LANES, lo * LANES + h, LANES):
            j = i + h
            a, b = load(p, i, i + LANES), load(p, j, j + LANES)
            store(p, i, i + LANES, a + b)
            store(p, j, j + LANES, a - b)


@kernel
def hadamard(lines: Array) -> None:
    """The unnormalised Walsh-Hadamard transform down the lines, in place. Their number is a power of two."""
    count = lines.shape[0]
    near, far = min(count, _NEAR), min(count, _FAR)
    for outer in range(0, count, far):
        for inner in range(outer, outer + far, near):
            _butterflies(lines, inner, near, 1)
        _butterflies(lines, outer, far, near)
    _butterflies(lines, 0, count, far)


@kernel
def add_picked(lines: Array, picks: Array, factor: Array, corner: Array, down: int, across: int, width: int) -> None:
    """out[k] += factor[k]·lines[picks[k]], for as many columns as the `strided` out has."""
    out = start(corner)
    for lo in range(0, picks.size, _NEAR):
        hi = min(lo + _NEAR, picks.size)
        for k in range(lo, hi):
            prefetch(start(lines), picks[k] * LANES)
        for j in range(width):
            for k in range(lo, hi):
                out[k * down + j * across] += factor[k] * lines[picks[k], j]


@kernel
def add_scattered(lines: Array, rows: Array, signs: Array, out: Array) -> None:
    """out[rows[s, i]] += signs[s, i]·lines[i], for every s. `out` is lines too."""
    p, q = start(lines), start(out)
    for s in range(rows.shape[0]):
        for i in range(rows.shape[1]):
            at, sign = rows[s, i] * LANES, splat(lines.dtype.type(signs[s, i]))
            store(q, at, at + LANES, load(q, at, at + LANES) + sign * load(p, i * LANES, (i + 1) * LANES))
