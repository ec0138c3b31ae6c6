"""The array type used throughout, norms that are safe at any magnitude, and rounding of sizes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

#: The unit roundoff of float64.
ROUNDOFF = 2.0**-53


def squared_norms(M: Array) -> Array:
    """The squared norm of each column."""
    return np.asarray(np.einsum("ij,ij->j", M.conj(), M).real)


def abs_squared(values: Array) -> Array:
    """|values|², which may overwrite them."""
    if values.dtype.kind == "c":
        return np.asarray(np.abs(values) ** 2)
    return np.asarray(np.square(values, out=values))


def norms(M: Array) -> Array:
    """The norm of each column, without overflow or underflow."""
    if len(M) == 1:
        return np.asarray(np.abs(M[0]))
    peak = np.abs(M).max(axis=0, initial=0.0)
    scaled = M / np.where(peak > 0, peak, 1.0)
    return np.asarray(peak * np.sqrt(squared_norms(scaled)))


def safe_divide(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is 0."""
    if np.count_nonzero(bottom) == np.size(bottom):
        return np.asarray(top / bottom)
    is_zero = bottom == 0
    quotient = top / np.where(is_zero, 1.0, bottom)
    return np.asarray(np.where(is_zero, 0.0, quotient))


def next_power_of_two(n: int) -> int:
    """The least power of two that is at least n."""
    return 1 << (n - 1).bit_length()


def inner_products(U: Array, V: Array) -> Array:
    """Return Re uᴴv for each pair of columns."""
    return np.asarray(np.einsum("ij,ij->j", U.conj(), V).real)


def ceil_div(n: int, divisor: int) -> int:
    """⌈n / divisor⌉, exactly."""
    return -(-n // divisor)


def round_up(n: int, multiple: int) -> int:
    """The least multiple of `multiple` that is at least n."""
    return ceil_div(n, multiple) * multiple
