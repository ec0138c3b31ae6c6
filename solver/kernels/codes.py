"""Kernels for a matrix held as small integers: a[i, j] ≈ middle[i // TILE, j] + step[i // TILE, j]·code.

`codes` is indexed [i // GROUP, j // 16, i % GROUP, j % 16]. So a group of rows is contiguous, for the gradient, and a
strip of 16 columns lies in runs of several cache lines, for the sketch. Rows and columns are padded to whole tiles.
"""

import numpy as np

from solver.core.arrays import Array
from solver.kernels.compiler import kernel
from solver.kernels.registers import add_products, decoded, encode, zeros
from solver.kernels.simd import LANES, greater, lesser, load, magnitude, prefetch, splat, start, store, total

TILE, GROUP = 128, 8
#: The codes of one group in one strip.
_CELL = GROUP * LANES
#: How far to prefetch: in bytes along the codes, and in groups down a strip.
_STREAM_AHEAD, _AHEAD = 8192, 6


@kernel
def digest(
    slab: Array, top: int, shift: Array, root: Array, sums: Array, codes: Array, middle: Array, step: Array, most: float
) -> None:
    """Encode `slab`, the rows from `top` on, with codes up to `most`, and add their `moments` about `shift` to `sums`.

    `top` is the start of a tile, and `slab`, `shift` and `sums` have the padded width.
    """
    strips, pitch = codes.shape[1], slab.shape[1]
    p, q, mu = start(slab), start(codes), start(shift)
    for lo in range(0, len(slab), TILE):
        hi, tile = min(lo + TILE, len(slab)), (top + lo) // TILE
        for j in range(0, strips * LANES, LANES):
            end = j + LANES
            m, low = load(mu, j, end), load(p, lo * pitch + j, lo * pitch + end)
            high = low
            for i in range(lo, hi):
                a = load(p, i * pitch + j, i * pitch + end)
                low, high = lesser(low, a), greater(high, a)
                prefetch(p, i * pitch + end)
                prefetch(p, i * pitch + end + 8)
            centre = low * splat(0.5) + high * splat(0.5)
            size = greater(high - centre, centre - low) / splat(most)
            inverse = splat(1.0) / greater(size, splat(1e-300))
            store(start(middle[tile]), j, end, centre)
            store(start(step[tile]), j, end, size)
            for i in range(lo, hi):
                at = (top + i) // GROUP * strips * _CELL + j * GROUP + i % GROUP * LANES
                encode(q, at, (load(p, i * pitch + j, i * pitch + end) - centre) * inverse)
            first = second = size = splat(0.0)
            for i in range(lo, hi):
                w = splat(root[top + i] if root.size else 1.0)
                v = (load(p, i * pitch + j, i * pitch + end) - m) * w
                first, second, size = first + v * w, second + v * v, size + magnitude(v)
            for row, more in enumerate((first, second, size)):
                store(start(sums[row]), j, end, load(start(sums[row]), j, end) + more)


@kernel
def pack(
    codes: Array,
    middle: Array,
    step: Array,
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
    """As `by_rows.pack`. `first` is a multiple of 16."""
    width, down = shift.size, codes.shape[1] * _CELL
    q, target, line = start(codes), start(out), 64 // codes.itemsize
    for tile in range(lo // TILE, (hi - 1) // TILE + 1):
        for j in range(0, width, LANES):
            column, s = first + j, load(start(scale), j, width)
            centre = (load(start(middle[tile]), column, column + LANES) - load(start(shift), j, width)) * s
            size = load(start(step[tile]), column, column + LANES) * s
            for table in (start(middle[tile]), start(step[tile])):
                prefetch(table, middle.shape[1] + column)
                prefetch(table, middle.shape[1] + column + line // 8)
            for i in range(max(lo, tile * TILE), min(hi, (tile + 1) * TILE)):
                at, k = i // GROUP * down + column * GROUP + i % GROUP * LANES, i - lo
                prefetch(q, at + _AHEAD * down)
                prefetch(target, slots[min(k + 24, hi - lo - 1)] * pitch + j)
                value = (decoded(q, at, start(scale)) * size + centre) * splat(factor[k])
                store(target, slots[k] * pitch + j, slots[k] * pitch + width, value)


@kernel
def gradient(
    codes: Array,
    middle: Array,
    step: Array,
    like: Array,
    lo: int,
    hi: int,
    shift: Array,
    x: Array,
    root: Array,
    r: Array,
    g: Array,
) -> None:
    """As `by_rows.gradient`, with the products taken in the type of `like`."""
    d, strips = shift.size, codes.shape[1]
    work, shares = np.zeros((2, strips * LANES), like.dtype), np.zeros(GROUP, like.dtype)
    for tile in range(lo // TILE, (hi - 1) // TILE + 1):
        top, bottom = max(lo, tile * TILE), min(hi, (tile + 1) * TILE)
        level, reach, heaviest, longest = 0.0, 0.0, 0.0, 0.0
        for j in range(d):
            level += (middle[tile, j] - shift[j]) * x[j]
            reach += abs(step[tile, j] * x[j])
        for i in range(top, bottom):
            heaviest += root[i] if root.size else 1.0
            longest += abs(r[i])
        # Both products are taken on numbers near 1, so that single precision has the range for them.
        reach = max(reach, 1e-300)
        unit, added = max(heaviest * (heaviest * (longest + abs(level) + reach)), 1e-300), 0.0
        for j in range(d):
            work[0, j], work[1, j] = step[tile, j] * x[j] / reach, 0.0
        for group in range(top // GROUP, (bottom - 1) // GROUP + 1):
            _fit(codes[group], work[0], shares)
            for k in range(GROUP):
                i, share = group * GROUP + k, 0.0
                if top <= i < bottom:
                    w = root[i] if root.size else 1.0
                    r[i] = w * (r[i] - (level + reach * shares[k]))
                    share = w * r[i]
                added += share
                shares[k] = share / unit
            _spread(codes[group], shares, work[1])
        for j in range(d):
            g[0, j] += (middle[tile, j] - shift[j]) * added + step[tile, j] * (unit * work[1, j])


@kernel
def _fetch(cells: Array, strip: int, half: int) -> None:
    """Start fetching a share of the next group. Both of its loops do, so that memory never idles."""
    line, count = 64 // cells.itemsize, cells.size
    for at in range(0, _CELL // 2, line):
        prefetch(start(cells), count + half * (count // 2) + strip * (_CELL // 2) + at)


@kernel
def _fit(cells: Array, x: Array, out: Array) -> None:
    """out = the group's rows times x."""
    q, v = start(cells), start(x)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros(v)
    for strip in range(len(cells)):
        _fetch(cells, strip, 0)
        at, xs = strip * _CELL, load(v, strip * LANES, (strip + 1) * LANES)
        s0, s1 = add_products(s0, decoded(q, at, v), xs), add_products(s1, decoded(q, at + 16, v), xs)
        s2, s3 = add_products(s2, decoded(q, at + 32, v), xs), add_products(s3, decoded(q, at + 48, v), xs)
        s4, s5 = add_products(s4, decoded(q, at + 64, v), xs), add_products(s5, decoded(q, at + 80, v), xs)
        s6, s7 = add_products(s6, decoded(q, at + 96, v), xs), add_products(s7, decoded(q, at + 112, v), xs)
    out[0], out[1], out[2], out[3] = total(s0), total(s1), total(s2), total(s3)
    out[4], out[5], out[6], out[7] = total(s4), total(s5), total(s6), total(s7)


@kernel
def _spread(cells: Array, shares: Array, out: Array) -> None:
    """out += the group's rows, each times its share."""
    q, v = start(cells), start(out)
    t0, t1, t2, t3 = splat(shares[0]), splat(shares[1]), splat(shares[2]), splat(shares[3])
    t4, t5, t6, t7 = splat(shares[4]), splat(shares[5]), splat(shares[6]), splat(shares[7])
    for strip in range(len(cells)):
        _fetch(cells, strip, 1)
        at, j = strip * _CELL, strip * LANES
        sums = load(v, j, j + LANES) + decoded(q, at, v) * t0 + decoded(q, at + 16, v) * t1
        sums = sums + decoded(q, at + 32, v) * t2 + decoded(q, at + 48, v) * t3
        sums = sums + decoded(q, at + 64, v) * t4 + decoded(q, at + 80, v) * t5
        store(v, j, j + LANES, sums + decoded(q, at + 96, v) * t6 + decoded(q, at + 112, v) * t7)
