"""The kernels of `by_rows`, for a matrix whose columns are contiguous: Fortran order, or Arrow's chunks.

Chunk c holds rows [bounds[c], bounds[c + 1]), and its column j starts at the address table[c, j].
"""

import numpy as np

from solver.arrays import Array
from solver.kernels.simd import LANES, kernel, load, magnitude, pointer, prefetch, splat, start, store, total, wide

_TILE = 256


@kernel
def _tile(bounds: Array, chunk: int, lo: int, hi: int, most: int) -> tuple[int, int, int]:
    """The chunk that holds row lo, that row's place in it, and how many rows to take from there."""
    while bounds[chunk + 1] <= lo:
        chunk += 1
    return chunk, lo - bounds[chunk], min(hi, bounds[chunk + 1], lo + most) - lo


@kernel
def moments(
    table: Array, bounds: Array, like: Array, lo: int, hi: int, shift: Array, scale: Array, root: Array, out: Array
) -> None:
    weights = np.ones(16 * _TILE)
    w, chunk = start(weights), 0
    while lo < hi:
        chunk, offset, rows = _tile(bounds, chunk, lo, hi, weights.size)
        for i in range(rows if root.size else 0):
            weights[i] = root[lo + i]
        for j in range(shift.size):
            p, m, s = pointer(table[chunk, j] + offset * like.itemsize, like), splat(shift[j]), splat(scale[j])
            first = second = size = splat(0.0)
            for i in range(0, rows, LANES):
                v = (wide(load(p, i, rows)) - m) * load(w, i, rows)
                first += v * s * load(w, i, rows)
                second += (v * s) * (v * s)
                size += magnitude(v)
            out[0, j] += total(first)
            out[1, j] += total(second)
            out[2, j] += total(size)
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
    factor: Array,
    slots: Array,
    out: Array,
    pitch: int,
) -> None:
    top, chunk = lo, 0
    turned = np.zeros(_TILE * LANES)
    t, mu, s, target = start(turned), start(shift), start(scale), start(out)
    while lo < hi:
        chunk, offset, rows = _tile(bounds, chunk, lo, hi, _TILE)
        for left in range(0, shift.size, LANES):
            right = min(left + LANES, shift.size)
            for j in range(left, right):
                p = pointer(table[chunk, first + j] + offset * like.itemsize, like)
                for i in range(0, rows, 8):
                    prefetch(p, _TILE + i)
                for i in range(rows):
                    t[i * LANES + j - left] = p[i]
            for i in range(rows):
                k = lo - top + i
                prefetch(target, slots[min(k + 16, hi - top - 1)] * pitch + left)
                row = (load(t, i * LANES, (i + 1) * LANES) - load(mu, left, right)) * splat(factor[k])
                store(target, slots[k] * pitch + left, slots[k] * pitch + right, row * load(s, left, right))
        lo += rows
    turned[0] = 0.0  # keeps the array alive while t points into it


@kernel
def gradient(
    table: Array, bounds: Array, like: Array, lo: int, hi: int, shift: Array, x: Array, root: Array, r: Array, g: Array
) -> None:
    d, chunk, before = shift.size, 0, 0
    height = max(LANES, min(1024, 2**18 // d // LANES * LANES))
    # Each tile is copied as it is read, since columns a power of two apart share cache sets and it would not stay.
    # Its share of g is taken from the copy while the next tile is read, so that memory never idles.
    work, padded, sums = np.zeros((d + 5) * height + LANES), np.zeros(d + 3), np.zeros(d + 3)
    padded[:d] = x
    aligned = work[-(np.int64(work.ctypes.data) // 8) % 8 :]
    fit, share, copy = start(aligned), start(aligned[height:]), start(aligned[2 * height :])
    while lo < hi or before:
        chunk, offset, rows = _tile(bounds, chunk, lo, hi, height) if lo < hi else (chunk, 0, 0)
        skip = offset * like.itemsize
        for j in range(0, d, 4):
            j1, j2, j3 = min(j + 1, d - 1), min(j + 2, d - 1), min(j + 3, d - 1)
            p0, p1 = pointer(table[chunk, j] + skip, like), pointer(table[chunk, j1] + skip, like)
            p2, p3 = pointer(table[chunk, j2] + skip, like), pointer(table[chunk, j3] + skip, like)
            m0, m1, m2, m3 = splat(shift[j]), splat(shift[j1]), splat(shift[j2]), splat(shift[j3])
            x0, x1, x2, x3 = splat(padded[j]), splat(padded[j + 1]), splat(padded[j + 2]), splat(padded[j + 3])
            s0 = s1 = s2 = s3 = splat(0.0)
            for i in range(0, max(rows, before), LANES):
                t, at = load(share, i, before), j * height + 4 * i
                s0 += load(copy, at, at + LANES) * t
                s1 += load(copy, at + LANES, at + 2 * LANES) * t
                s2 += load(copy, at + 2 * LANES, at + 3 * LANES) * t
                s3 += load(copy, at + 3 * LANES, at + 4 * LANES) * t
                v0, v1 = wide(load(p0, i, rows)) - m0, wide(load(p1, i, rows)) - m1
                v2, v3 = wide(load(p2, i, rows)) - m2, wide(load(p3, i, rows)) - m3
                store(fit, i, rows, load(fit, i, rows) + ((v0 * x0 + v1 * x1) + (v2 * x2 + v3 * x3)))
                store(copy, at, at + LANES, v0)
                store(copy, at + LANES, at + 2 * LANES, v1)
                store(copy, at + 2 * LANES, at + 3 * LANES, v2)
                store(copy, at + 3 * LANES, at + 4 * LANES, v3)
            sums[j] += total(s0)
            sums[j + 1] += total(s1)
            sums[j + 2] += total(s2)
            sums[j + 3] += total(s3)
        for i in range(rows):
            w = root[lo + i] if root.size else 1.0
            r[lo + i] = w * (r[lo + i] - fit[i])
            fit[i], share[i] = 0.0, w * r[lo + i]
        lo, before = lo + rows, rows
    for j in range(d):
        g[0, j] += sums[j]
    work[0] = 0.0  # keeps the array alive while the pointers point into it
