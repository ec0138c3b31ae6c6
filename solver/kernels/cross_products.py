"""The Gram matrix of a few long columns. BLAS is slow on these, as it spends its time on packing them."""

from ..core.arrays import Array
from .compiler import kernel
from .layout import GRAM_ROWS
from .registers import get, register_lanes, zeros
from .simd import start, total


@kernel
def add(columns: Array, rows: int, G: Array, magnitudes: Array) -> None:
    """With V = columns[:, :rows]ᵀ, add VᵀV to the upper triangle of G, and Σ |V| to `magnitudes`.

    `rows` is a multiple of `GRAM_ROWS`, so that a tile of that many stays in cache for all its products. The number
    of columns is a multiple of three. Entries of G just under the diagonal are written too.
    """
    for top in range(0, rows, GRAM_ROWS):
        for j in range(len(columns)):
            tile = columns[j, top:]
            magnitude = 0.0
            for i in range(GRAM_ROWS):
                magnitude += abs(tile[i])
            magnitudes[j] += magnitude
        for j in range(0, len(columns), 3):
            for k in range(j, len(columns), 3):
                _add_nine_products(columns, top, j, k, G)


@kernel
def _add_nine_products(columns: Array, top: int, j: int, k: int, G: Array) -> None:
    """Add a tile's share of G[j : j + 3, k : k + 3]. Nine sums and six operands fit in sixteen registers."""
    p = start(columns)
    pitch = columns.shape[1]
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = zeros(p)
    for i in range(top, top + GRAM_ROWS, register_lanes(p)):
        a0 = get(p, j * pitch + i)
        a1 = get(p, (j + 1) * pitch + i)
        a2 = get(p, (j + 2) * pitch + i)
        b0 = get(p, k * pitch + i)
        b1 = get(p, (k + 1) * pitch + i)
        b2 = get(p, (k + 2) * pitch + i)
        s00 += a0 * b0
        s01 += a0 * b1
        s02 += a0 * b2
        s10 += a1 * b0
        s11 += a1 * b1
        s12 += a1 * b2
        s20 += a2 * b0
        s21 += a2 * b1
        s22 += a2 * b2
    G[j, k] += total(s00)
    G[j, k + 1] += total(s01)
    G[j, k + 2] += total(s02)
    G[j + 1, k] += total(s10)
    G[j + 1, k + 1] += total(s11)
    G[j + 1, k + 2] += total(s12)
    G[j + 2, k] += total(s20)
    G[j + 2, k + 1] += total(s21)
    G[j + 2, k + 2] += total(s22)
