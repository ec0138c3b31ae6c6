"""The kernels of `by_rows`, for a matrix whose columns are contiguous: Fortran order, or Arrow's chunks.

Chunk c holds rows [bounds[c], bounds[c + 1]), and its column j starts at the address table[c, j].
"""

from typing import Any

import numpy as np

from ..core.arrays import Array
from .compiler import kernel
from .layout import NARROW
from .simd import (
    LANES,
    load,
    magnitude,
    pointer,
    prefetch,
    prefetch_four,
    spaced,
    splat,
    start,
    store,
    total,
    wide,
)

_TILE = 256
#: Not a power of two, so that the columns of a tile fall in different cache sets.
_PITCH = _TILE + 8


@kernel
def _next_tile(bounds: Array, chunk: int, lo: int, hi: int, most: int) -> tuple[int, int, int]:
    """The chunk that holds row lo, that row's place in it, and how many rows to take from there."""
    while bounds[chunk + 1] <= lo:
        chunk += 1
    return chunk, lo - bounds[chunk], min(hi, bounds[chunk + 1], lo + most) - lo


@kernel
def moments(
    table: Array,
    bounds: Array,
    like: Array,
    lo: int,
    hi: int,
    shift: Array,
    scale: Array,
    sqrt_weights: Array,
    out: Array,
) -> None:
    """As `by_rows.moments`."""
    weights = np.ones(4 * _TILE)
    w = start(weights)
    chunk = 0
    while lo < hi:
        chunk, offset, rows = _next_tile(bounds, chunk, lo, hi, weights.size)
        if sqrt_weights.size:
            for i in range(rows):
                weights[i] = sqrt_weights[lo + i]
        for j in range(shift.size):
            p = pointer(table[chunk, j] + offset * like.itemsize, like)
            m = splat(shift[j])
            s = splat(scale[j])
            ahead = pointer(table[chunk, min(j + 1, shift.size - 1)] + offset * like.itemsize, like)
            sums = squares = magnitudes = splat(0.0)
            for i in range(0, rows, LANES):
                prefetch(ahead, i)
                prefetch(ahead, i + 8)
                v = (wide(load(p, i, rows)) - m) * load(w, i, rows)
                sums += v * s * load(w, i, rows)
                squares += (v * s) * (v * s)
                magnitudes += magnitude(v)
            out[0, j] += total(sums)
            out[1, j] += total(squares)
            out[2, j] += total(magnitudes)
        lo += rows
    weights[0] = 0.0  # keeps the array alive while w points into it


@kernel
def pack(
    table: Array,
    bounds: Array,
    like: Array,
    lo: int,
    hi: int,
    first: int,
    shift: Array,
    scale: Array,
    row_scales: Array,
    slots: Array,
    out: Array,
    pitch: int,
) -> None:
    """As `by_rows.pack`. A tile of 16 columns is copied down its columns, and then read across its rows."""
    top = lo
    chunk = 0
    tile = np.zeros(_PITCH * LANES)
    t = start(tile)
    mu = start(shift)
    s = start(scale)
    target = start(out)
    while lo < hi and shift.size <= NARROW:
        chunk, offset, rows = _next_tile(bounds, chunk, lo, hi, _TILE)
        for j in range(shift.size):
            p = pointer(table[chunk, first + j] + offset * like.itemsize, like)
            for k in range(lo - top, lo - top + rows):
                target[slots[k] * pitch + j] = (p[k - (lo - top)] - mu[j]) * row_scales[k] * s[j]
        lo += rows
    while lo < hi:
        chunk, offset, rows = _next_tile(bounds, chunk, lo, hi, _TILE)
        for left in range(0, shift.size, LANES):
            right = min(left + LANES, shift.size)
            for j in range(left, right):
                p = pointer(table[chunk, first + j] + offset * like.itemsize, like)
                # Four columns on; past the end of a single strip, the same in the next tile.
                ahead_column = first + (j + 4) % shift.size
                ahead_row = offset + rows if j + 4 >= shift.size else offset
                ahead = pointer(table[chunk, ahead_column] + ahead_row * like.itemsize, like)
                at = (j - left) * _PITCH
                for i in range(0, rows, LANES):
                    prefetch(ahead, i)
                    prefetch(ahead, i + 8)
                    store(t, at + i, at + i + LANES, wide(load(p, i, rows)))
            for i in range(rows):
                k = lo - top + i
                prefetch(target, slots[min(k + 16, hi - top - 1)] * pitch + left)
                row = (spaced(t, i, _PITCH) - load(mu, left, right)) * splat(row_scales[k])
                store(target, slots[k] * pitch + left, slots[k] * pitch + right, row * load(s, left, right))
        lo += rows
    tile[0] = 0.0  # keeps the array alive while t points into it


@kernel
def pack_transposed(
    table: Array,
    bounds: Array,
    like: Array,
    lo: int,
    hi: int,
    shift: Array,
    scale: Array,
    row_scales: Array,
    out: Array,
) -> None:
    """As `by_rows.pack_transposed`."""
    top = lo
    chunk = 0
    while lo < hi:
        chunk, offset, rows = _next_tile(bounds, chunk, lo, hi, hi - lo)
        w = start(row_scales[lo - top :])
        for j in range(shift.size):
            p = pointer(table[chunk, j] + offset * like.itemsize, like)
            m = splat(shift[j])
            s = splat(scale[j])
            column = start(out[j, lo - top :])
            for i in range(0, rows, LANES):
                store(column, i, rows, (wide(load(p, i, rows)) - m) * load(w, i, rows) * s)
        lo += rows


@kernel
def _four_columns(starts: Array, j: int, skip: int, like: Array) -> tuple[Any, Any, Any, Any]:
    """Pointers `skip` bytes into columns j to j + 3. The last column stands in for any past it."""
    last = starts.size - 1
    p0 = pointer(starts[min(j, last)] + skip, like)
    p1 = pointer(starts[min(j + 1, last)] + skip, like)
    p2 = pointer(starts[min(j + 2, last)] + skip, like)
    p3 = pointer(starts[min(j + 3, last)] + skip, like)
    return p0, p1, p2, p3


@kernel
def gradient(
    table: Array,
    bounds: Array,
    like: Array,
    lo: int,
    hi: int,
    shift: Array,
    x: Array,
    sqrt_weights: Array,
    r: Array,
    g: Array,
) -> None:
    """As `by_rows.gradient`, a tile T of rows at a time, and four of its columns at once.

    1. Read T − shift from memory, sum fitted = (T − shift)·x, and keep a copy. T itself would not stay in cache, as
       columns a power of two apart share cache sets.
    2. Finish the tile's residuals, and their multipliers t = √w·r.
    3. Add copyᵀ·t to g. This is done during step 1 of the next tile, so that memory never idles.
    """
    d = shift.size
    chunk = 0
    previous_rows = 0
    height = max(LANES, min(1024, 400_000 // d // LANES * LANES))
    work = np.zeros((d + 5) * height + LANES)
    padded_x = np.zeros(d + 3)
    sums = np.zeros(d + 3)
    padded_x[:d] = x
    aligned = work[-(np.int64(work.ctypes.data) // 8) % 8 :]
    fitted = start(aligned)
    multipliers = start(aligned[height:])
    copy = start(aligned[2 * height :])
    while lo < hi or previous_rows:
        if lo < hi:
            chunk, offset, rows = _next_tile(bounds, chunk, lo, hi, height)
        else:  # only step 3 of the last tile is left
            offset = 0
            rows = 0
        skip = offset * like.itemsize
        for j in range(0, d, 4):
            j1 = min(j + 1, d - 1)
            j2 = min(j + 2, d - 1)
            j3 = min(j + 3, d - 1)
            p0, p1, p2, p3 = _four_columns(table[chunk], j, skip, like)
            m0 = splat(shift[j])
            m1 = splat(shift[j1])
            m2 = splat(shift[j2])
            m3 = splat(shift[j3])
            x0 = splat(padded_x[j])
            x1 = splat(padded_x[j + 1])
            x2 = splat(padded_x[j + 2])
            x3 = splat(padded_x[j + 3])
            q0, q1, q2, q3 = _four_columns(table[chunk], j + 4, skip, like)
            s0 = s1 = s2 = s3 = splat(0.0)
            for i in range(0, max(rows, previous_rows), LANES):
                prefetch_four(q0, q1, q2, q3, i)
                t = load(multipliers, i, previous_rows)
                at = j * height + 4 * i
                s0 += load(copy, at, at + LANES) * t
                s1 += load(copy, at + LANES, at + 2 * LANES) * t
                s2 += load(copy, at + 2 * LANES, at + 3 * LANES) * t
                s3 += load(copy, at + 3 * LANES, at + 4 * LANES) * t
                v0 = wide(load(p0, i, rows)) - m0
                v1 = wide(load(p1, i, rows)) - m1
                v2 = wide(load(p2, i, rows)) - m2
                v3 = wide(load(p3, i, rows)) - m3
                store(fitted, i, rows, load(fitted, i, rows) + ((v0 * x0 + v1 * x1) + (v2 * x2 + v3 * x3)))
                store(copy, at, at + LANES, v0)
                store(copy, at + LANES, at + 2 * LANES, v1)
                store(copy, at + 2 * LANES, at + 3 * LANES, v2)
                store(copy, at + 3 * LANES, at + 4 * LANES, v3)
            sums[j] += total(s0)
            sums[j + 1] += total(s1)
            sums[j + 2] += total(s2)
            sums[j + 3] += total(s3)
        for i in range(rows):
            w = sqrt_weights[lo + i] if sqrt_weights.size else 1.0
            r[lo + i] = w * (r[lo + i] - fitted[i])
            fitted[i] = 0.0
            multipliers[i] = w * r[lo + i]
        lo = lo + rows
        previous_rows = rows
    for j in range(d):
        g[0, j] += sums[j]
    work[0] = 0.0  # keeps the array alive while the pointers point into it
