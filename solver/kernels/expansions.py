"""Floating-point expansions: numbers held as unevaluated sums of doubles, for arithmetic past double precision.

The terms of an expansion lie along an array's first axis. Two terms make a double-double, of about 106 bits. All rests
on two error-free transformations, which give a result and its rounding error: `two_sum` and `product`.

Source: Ogita, Rump and Oishi, "Accurate Sum and Dot Product" (2005).
"""

import math

import numpy as np

from ..core.accurate import two_sum
from ..core.arrays import Array

#: The doubles that are kept of a sum.
TERMS = 3


def summed(*expansions: Array) -> Array:
    """The sum of the expansions in `TERMS` terms, largest first. Each term is what those before it leave out."""
    padding = np.zeros((TERMS - 1, *expansions[0].shape[1:]))
    terms = np.ascontiguousarray(np.concatenate([padding, *expansions]))
    _distil(terms.reshape(len(terms), -1))
    return terms[::-1][:TERMS]


@np.errstate(all="ignore")
def _distil(terms: Array) -> None:
    """Rewrite each column of `terms`, keeping its exact sum, so that its last `TERMS` entries hold nearly all of that.

    A sweep of `two_sum` carries the rounded sum to the end, and leaves the errors behind. Cancellation takes one more
    sweep for each double that it costs. The last entry is then kept, and the rest are swept for the next.
    """
    for kept in range(TERMS):
        swept = terms[: len(terms) - kept]
        for _ in range(TERMS + 1):
            running_sums = np.add.accumulate(swept)
            _, errors = two_sum(swept[1:], running_sums[:-1])
            swept[:-1] = errors
            swept[-1] = running_sums[-1]


def product(factor: Array, expansion: Array) -> Array:
    """factor·expansion without error, in twice as many terms, by Dekker's product."""
    rounded = factor * expansion
    a_high, a_low = _split(factor)
    b_high, b_low = _split(expansion)
    error = ((a_high * b_high - rounded) + a_high * b_low + a_low * b_high) + a_low * b_low
    return np.concatenate([rounded, error])


def _split(value: Array) -> tuple[Array, Array]:
    """Veltkamp's splitting into two halves of 26 bits, whose products are exact."""
    scaled = (2.0**27 + 1) * value
    high = scaled - (scaled - value)
    return high, value - high


def column_sums(expansion: Array) -> Array:
    """Sum an expansion of shape (terms, rows, k) over its rows, to one of (`TERMS`, k). NaN where it is not finite."""
    out = np.full((TERMS, expansion.shape[2]), np.nan)
    is_finite = np.isfinite(np.abs(expansion).sum(axis=(0, 1)))
    for k in np.flatnonzero(is_finite):
        values = expansion[:, :, k].ravel().tolist()
        for term in range(TERMS):
            out[term, k] = math.fsum(values)
            values.append(-out[term, k])
    return out
