"""The inner products of the columns of a thin, real matrix, in one read of it."""

import numpy as np

from ..core.arrays import Array, round_up
from ..core.context import checkpoint
from ..kernels import pool
from ..kernels.layout import GRAM_COLUMNS, GRAM_ROWS, aligned
from ..matrices.base import Part

#: Up to this many columns, a kernel on long columns is quicker than BLAS.
THIN_COLUMNS = 160
#: About as many doubles as stay in one core's cache.
_SLAB_VALUES = 2**16


def cross_products(parts: list[Part], sqrt_weights: Array) -> tuple[Array, Array]:
    """Return VᵀV and the column sums Σ |V|, where V has the weighted parts side by side.

    Each slab of V is written with contiguous columns, padded with zeros, and multiplied while it is still in cache.
    Overflow and NaN pass in silence, for the caller to find in the sums.
    """
    first = parts[0].matrix
    rows = first.shape[0]
    width = sum(part.width for part in parts)
    padded_width = round_up(width, GRAM_COLUMNS)
    height = round_up(min(rows, _SLAB_VALUES // padded_width), GRAM_ROWS)
    ones = np.ones(height)

    def sums_over(span: tuple[int, int]) -> tuple[Array, Array]:
        # The extra cache line puts the columns in different cache sets.
        columns = aligned((padded_width, height + 8), np.float64)
        columns[width:] = 0
        G = np.zeros((padded_width, padded_width))
        magnitudes = np.zeros(padded_width)
        for lo, hi in pool.spans(*span, height):
            checkpoint()
            row_scales = sqrt_weights[lo:hi] if sqrt_weights.size else ones[: hi - lo]
            _pack(parts, lo, row_scales, columns)
            slab_G, slab_magnitudes = first.loops.cross_products(columns, round_up(hi - lo, GRAM_ROWS))
            G += slab_G
            magnitudes += slab_magnitudes
        return G, magnitudes

    spans = pool.thread_spans(rows, least=4 * height, each=4)
    with np.errstate(over="ignore", invalid="ignore"):
        all_G, all_magnitudes = zip(*pool.run(sums_over, spans, work=rows * width * (1 + width / 16)), strict=True)
        upper = np.triu(np.sum(all_G, axis=0)[:width, :width])
        return upper + np.triu(upper, 1).T, np.sum(all_magnitudes, axis=0)[:width]


def _pack(parts: list[Part], lo: int, row_scales: Array, columns: Array) -> None:
    """Write the transpose of a slab, and zeros up to the next whole tile of rows."""
    left = 0
    for part in parts:
        part.matrix.pack_transposed(lo, part.shift, part.scale, row_scales, columns[left : left + part.width])
        left += part.width
    rows = len(row_scales)
    if rows % GRAM_ROWS:
        columns[:, rows : round_up(rows, GRAM_ROWS)] = 0
