"""Kernels for a dense matrix A whose rows are contiguous.

Row i starts at `address + i·stride` and holds elements of the type of `like`. Each kernel works on rows [lo, hi) and
subtracts `shift` from every row as it reads it. `sqrt_weights` is √w, or empty if every weight is 1.

The reductions read four rows at once, a quarter of the range apart: one core needs several streams to draw its share
of the memory bandwidth. A variable with a suffix 0 to 3 belongs to one of those streams.
"""

from ..core.arrays import Array
from .compiler import kernel, strict_kernel
from .layout import NARROW
from .registers import add_products, filled, get, get_doubles, put, register_lanes, zeros
from .simd import (
    LANES,
    load,
    magnitude,
    pointer,
    prefetch,
    prefetch_four,
    splat,
    start,
    store,
    total,
    wide,
)

#: How far to prefetch: in rows for a strip of columns, and in elements along whole rows.
_AHEAD = 32
_STREAM_AHEAD = 128
#: Steps summed apart before they join the total, which keeps the rounding error from growing with n.
_RUN = 64
_TRANSPOSED_ROWS = 32


@kernel
def _weight(sqrt_weights: Array, i: int, hi: int) -> float:
    """√wᵢ, or 0 past the end, so that a stream which has run out adds nothing."""
    if i >= hi:
        return 0.0
    return sqrt_weights[i] if sqrt_weights.size else 1.0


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
    """With V = √w·(A − shift), add the column sums Σ √w·V·scale, Σ (V·scale)² and Σ |V| to the rows of `out` (3×d)."""
    d = shift.size
    quarter = (hi - lo + 3) // 4
    last = hi - 1
    mu = start(shift)
    s = start(scale)
    sums = start(out[0])
    squares = start(out[1])
    magnitudes = start(out[2])
    for i in range(lo, lo + quarter):
        i1 = i + quarter
        i2 = i + 2 * quarter
        i3 = i + 3 * quarter
        p0 = pointer(address + i * stride, like)
        p1 = pointer(address + min(i1, last) * stride, like)
        p2 = pointer(address + min(i2, last) * stride, like)
        p3 = pointer(address + min(i3, last) * stride, like)
        w0 = splat(_weight(sqrt_weights, i, hi))
        w1 = splat(_weight(sqrt_weights, i1, hi))
        w2 = splat(_weight(sqrt_weights, i2, hi))
        w3 = splat(_weight(sqrt_weights, i3, hi))
        for j in range(0, d, LANES):
            prefetch_four(p0, p1, p2, p3, j + _STREAM_AHEAD)
            m = load(mu, j, d)
            sj = load(s, j, d)
            v0 = (wide(load(p0, j, d)) - m) * w0
            v1 = (wide(load(p1, j, d)) - m) * w1
            v2 = (wide(load(p2, j, d)) - m) * w2
            v3 = (wide(load(p3, j, d)) - m) * w3
            store(
                magnitudes, j, d, load(magnitudes, j, d) + magnitude(v0) + magnitude(v1) + magnitude(v2) + magnitude(v3)
            )
            v0 = v0 * sj
            v1 = v1 * sj
            v2 = v2 * sj
            v3 = v3 * sj
            store(sums, j, d, load(sums, j, d) + v0 * w0 + v1 * w1 + v2 * w2 + v3 * w3)
            store(squares, j, d, load(squares, j, d) + v0 * v0 + v1 * v1 + v2 * v2 + v3 * v3)


@kernel
def pack(
    address: int,
    stride: int,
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
    """out[slots[i]·pitch + j] = (A[lo + i, first + j] − shift[j])·row_scales[i]·scale[j], for j < len(shift)."""
    width = shift.size
    mu = start(shift)
    s = start(scale)
    target = start(out)
    corner = address + lo * stride + first * like.itemsize
    if width <= NARROW:
        for j in range(width):
            for i in range(hi - lo):
                target[slots[i] * pitch + j] = (pointer(corner + i * stride, like)[j] - mu[j]) * row_scales[i] * s[j]
        return
    for i in range(hi - lo):
        p = pointer(corner + i * stride, like)
        f = splat(row_scales[i])
        at = slots[i] * pitch
        if width <= LANES:
            # The hardware cannot foresee a narrow strip of long rows, nor scattered slots.
            ahead = pointer(corner + (i + _AHEAD) * stride, like)
            prefetch(ahead, 0)
            prefetch(ahead, 8)
            prefetch(ahead, 15)
            later = slots[min(i + _AHEAD, hi - lo - 1)] * pitch
            prefetch(target, later)
            prefetch(target, later + 8)
        for j in range(0, width, LANES):
            store(target, at + j, at + width, (wide(load(p, j, width)) - load(mu, j, width)) * f * load(s, j, width))


@strict_kernel
def pack_transposed(
    address: int, stride: int, like: Array, lo: int, hi: int, shift: Array, scale: Array, row_scales: Array, out: Array
) -> None:
    """out[j, i] = (A[lo + i, j] − shift[j])·row_scales[i]·scale[j]. A few rows at a time are read down each column."""
    for top in range(lo, hi, _TRANSPOSED_ROWS):
        rows = min(_TRANSPOSED_ROWS, hi - top)
        w = start(row_scales[top - lo :])
        for j in range(shift.size):
            corner = address + top * stride + j * like.itemsize
            # Eight columns share a cache line, so each fetches every eighth of the next rows.
            for i in range(_TRANSPOSED_ROWS + j % 8, 2 * _TRANSPOSED_ROWS, 8):
                prefetch(pointer(corner + i * stride, like), 0)
            m = shift[j]
            s = scale[j]
            column = start(out[j, top - lo :])
            for i in range(rows):
                column[i] = (pointer(corner + i * stride, like)[0] - m) * w[i] * s


@kernel
def gather(
    address: int, stride: int, like: Array, rows: Array, shift: Array, scale: Array, row_scales: Array, lines: Array
) -> None:
    """lines[i] = (A[rows[i]] − shift)·row_scales[i]·scale, for the 16 columns or fewer that `shift` has."""
    width = shift.size
    out = start(lines)
    m = load(start(shift), 0, width)
    s = load(start(scale), 0, width)
    for i in range(rows.size):
        ahead = pointer(address + rows[min(i + _AHEAD, rows.size - 1)] * stride, like)
        prefetch(ahead, 0)
        prefetch(ahead, 8)
        prefetch(ahead, 15)
        row = wide(load(pointer(address + rows[i] * stride, like), 0, width))
        store(out, i * LANES, (i + 1) * LANES, (row - m) * splat(row_scales[i]) * s)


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
    """The fused gradient: the residual and Aᵀ times it, in one read of A instead of two.

    For each row i in [lo, hi), with aᵢ = A[i] − shift:

    1. r[i] ← √wᵢ·(r[i] − aᵢ·x). On entry r holds b.
    2. g[0] += tᵢ·aᵢ, where tᵢ = √wᵢ·r[i].

    x has d entries and r has n. g has two rows of at least d, and g[1] is scratch that starts and ends as zero.

    The steps are pipelined, so that memory never idles. While step 1 reads rows p0…p3 from memory into the dot products
    s0…s3, step 2 adds the previous rows q0…q3, times t0…t3, from cache. So the loop takes one more turn at the end.
    """
    d = shift.size
    quarter = (hi - lo + 3) // 4
    last = hi - 1
    mu = start(shift)
    v = start(x)
    partial_g = start(g[1])
    full_width = d // LANES * LANES
    q0 = q1 = q2 = q3 = pointer(address + lo * stride, like)
    t0 = t1 = t2 = t3 = 0.0
    # A shift of zeros is always read at index 0, which spares the cache.
    shift_mask = -1 if shift.any() else 0
    for i in range(lo, lo + quarter + 1):
        i1 = i + quarter
        i2 = i + 2 * quarter
        i3 = i + 3 * quarter
        p0 = pointer(address + min(i, last) * stride, like)
        p1 = pointer(address + min(i1, last) * stride, like)
        p2 = pointer(address + min(i2, last) * stride, like)
        p3 = pointer(address + min(i3, last) * stride, like)
        s0 = s1 = s2 = s3 = zeros(v)
        u0 = filled(t0)
        u1 = filled(t1)
        u2 = filled(t2)
        u3 = filled(t3)
        for left in range(0, full_width, LANES):
            prefetch_four(p0, p1, p2, p3, left + _STREAM_AHEAD)
            for j in range(left, left + LANES, register_lanes(v)):
                m = get(mu, j & shift_mask)
                xj = get(v, j)
                s0 = s0 + (get_doubles(p0, j) - m) * xj
                s1 = s1 + (get_doubles(p1, j) - m) * xj
                s2 = s2 + (get_doubles(p2, j) - m) * xj
                s3 = s3 + (get_doubles(p3, j) - m) * xj
                half_sum = get(partial_g, j) + (get_doubles(q0, j) - m) * u0 + (get_doubles(q1, j) - m) * u1
                put(partial_g, j, half_sum + (get_doubles(q2, j) - m) * u2 + (get_doubles(q3, j) - m) * u3)
        if full_width < d:
            j = full_width
            prefetch_four(p0, p1, p2, p3, j + _STREAM_AHEAD)
            ms = load(mu, j, d)
            xs = load(v, j, d)
            s0 = add_products(s0, wide(load(p0, j, d)) - ms, xs)
            s1 = add_products(s1, wide(load(p1, j, d)) - ms, xs)
            s2 = add_products(s2, wide(load(p2, j, d)) - ms, xs)
            s3 = add_products(s3, wide(load(p3, j, d)) - ms, xs)
            upper = (wide(load(q0, j, d)) - ms) * splat(t0) + (wide(load(q1, j, d)) - ms) * splat(t1)
            lower = (wide(load(q2, j, d)) - ms) * splat(t2) + (wide(load(q3, j, d)) - ms) * splat(t3)
            store(partial_g, j, d, load(partial_g, j, d) + (upper + lower))
        if i < lo + quarter:
            t0 = _finish_row(r, sqrt_weights, i, hi, total(s0))
            t1 = _finish_row(r, sqrt_weights, i1, hi, total(s1))
            t2 = _finish_row(r, sqrt_weights, i2, hi, total(s2))
            t3 = _finish_row(r, sqrt_weights, i3, hi, total(s3))
            q0 = p0
            q1 = p1
            q2 = p2
            q3 = p3
        if (lo + quarter - i) % _RUN == 0:
            for j in range(d):
                g[0, j] += partial_g[j]
                partial_g[j] = 0.0


@kernel
def _finish_row(r: Array, sqrt_weights: Array, i: int, hi: int, fitted: float) -> float:
    """Write the residual of row i, and return tᵢ, that row's multiplier in the gradient, or 0 past the end."""
    if i >= hi:
        return 0.0
    w = _weight(sqrt_weights, i, hi)
    r[i] = w * (r[i] - fitted)
    return float(w * r[i])
