"""The gradient Aᵀ·W·(b − Ax) past double precision, in plain NumPy. `kernels.wide_sums` is the compiled form.

Both functions add Aᵀ·W·r to g, for r = b − Ax, and return rᵀWr. x and g are expansions of shape (3, width).
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..core.accurate import two_sum
from ..core.arrays import Array, ceil_div
from ..kernels.expansions import product, summed

#: About as many rows and stored entries together as `sparse_gradient` is given at a time.
SPARSE_RUN = 2**14
#: `_matrix_product` leaves room in its sums for this many slices. It never needs more.
_MOST_SLICES = 16


@np.errstate(all="ignore")
def dense_gradient(A: Array, b: Array, weights: Array, x: Array, g: Array, doubles: int) -> float:
    """Products and sums have at least the accuracy of so many `doubles`."""
    A = np.array(A, order="F")
    if weights.size:
        A[weights == 0] = 0  # such a row may hold anything
    used = A.any(axis=0)  # the rest are padding
    A = A[:, used]
    multipliers, rss = _weighted_residual(b, _matrix_product(A, x[:doubles, used], doubles), weights)
    g[:, used] = summed(g[:, used], _matrix_product(A.T, multipliers, doubles))
    return rss


@np.errstate(all="ignore")
def sparse_gradient(rows: Array, columns: Array, values: Array, b: Array, weights: Array, x: Array, g: Array) -> float:
    """A[rows[p], columns[p]] = values[p]. Products are exact, and sums have the accuracy of three doubles."""
    if weights.size:
        values = np.where(weights[rows] > 0, values, 0.0)
    fitted = _sums_by(rows, product(values, x[:, columns]), len(b))
    multipliers, rss = _weighted_residual(b, fitted, weights)
    g[:] = summed(g, _sums_by(columns, product(values, multipliers[:, rows]), g.shape[1]))
    return rss


def _weighted_residual(b: Array, fitted: Array, weights: Array) -> tuple[Array, float]:
    """W·r as an expansion, and rᵀWr, where r = b − fitted and `fitted` is an expansion."""
    r = _compensated_sum(b, -fitted)
    multipliers = r
    if weights.size:
        # A weight's exponent is kept apart, as splitting it could overflow.
        r = np.where(weights > 0, r, 0.0)
        fractions, exponents = np.frexp(weights)
        weighted = product(fractions, r)
        multipliers = np.ldexp(_compensated_sum(weighted[0], weighted[1:]), exponents)
    return multipliers, float(multipliers.sum(axis=0) @ r.sum(axis=0))


def _compensated_sum(first: Array, others: Array) -> Array:
    """first + Σ others in three doubles, of which each gathers the rounding errors of the one before."""
    high = first
    middle = np.zeros_like(first)
    low = np.zeros_like(first)
    for term in others:
        high, error = two_sum(high, term)
        middle, error = two_sum(middle, error)
        low += error
    return np.array([high, middle, low])


def _matrix_product(M: Array, v: Array, doubles: int) -> Array:
    """M·v, where v and the result are expansions. Each entry is good to so many `doubles` of its largest term.

    1. Scale by powers of two, so that each entry of v and the largest in each row of M are just under 1.
    2. Cut both into slices, M = ΣMᵢ and v = Σvⱼ, with so few bits that BLAS makes no rounding error in Mᵢvⱼ.
    3. Term k of the result is the sum of the Mᵢvⱼ with i + j = k. They share a last place, so that is exact too.

    Source: the error-free matrix product of Ozaki, Ogita, Oishi and Rump (2012).
    """
    v_peaks = np.abs(v).max(axis=0)
    v_units = _power_of_two_above(v_peaks)
    M = M * np.where(v_peaks == 0, 0.0, v_units)
    row_units = _power_of_two_above(np.abs(M).max(axis=1, initial=0.0))
    M *= 1 / row_units[:, None]

    sum_bits = math.ceil(math.log2(max(v.size, 1) * _MOST_SLICES))
    bits = (53 - sum_bits) // 2
    count = ceil_div(53 * doubles + sum_bits, bits)
    v_slices = np.array([piece.sum(axis=0) for piece in islice(_slices(v / v_units, bits), count)])
    terms = np.zeros((count, len(M)))
    for i, M_slice in enumerate(islice(_slices(M, bits), count)):
        reach = min(len(v_slices), count - i)
        terms[i : i + reach] += v_slices[:reach] @ M_slice.T
    return np.asarray(terms * row_units)


def _power_of_two_above(sizes: Array) -> Array:
    """The least that is above each size, and has a reciprocal."""
    _, exponents = np.frexp(sizes)
    return np.asarray(np.ldexp(1.0, np.maximum(exponents, -1022)))


def _slices(values: Array, bits: int) -> Iterator[Array]:
    """Take slices off `values`, which are under 1, until none is left. The k-th is in multiples of 2^(−k·bits)."""
    rounder = 1.5 * 2.0**52
    while True:
        rounder /= 2**bits
        piece = values + rounder
        piece -= rounder
        yield piece
        values -= piece
        if not values.any():
            return


def _sums_by(index: Array, terms: Array, count: int) -> Array:
    """For each k < count, the sum of terms[:, index == k], as an expansion.

    Let σ be a power of two above twice the sum of the terms' magnitudes. Then (σ + t) − σ is t rounded to a multiple of
    σ's last place, and these leading parts add up without error in any order. Each round takes them off, which gains
    30 bits or more. What is left at the end is summed as it is.

    Source: the error-free extraction of Rump, Ogita and Oishi, "Accurate Floating-Point Summation" (2008).
    """
    sums = []
    for _ in range(4):
        _, exponents = np.frexp(np.bincount(index, np.abs(terms).sum(axis=0), count))
        sigma = np.ldexp(4.0, exponents)[index]
        leading = (sigma + terms) - sigma
        sums.append(np.bincount(index, leading.sum(axis=0), count))
        terms = terms - leading
    sums.append(np.bincount(index, terms.sum(axis=0), count))
    return np.array(sums, np.float64)
