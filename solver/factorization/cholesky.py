"""The factor R from the Cholesky factorization RᴴR = G + D² of a Gram matrix G, where D is the ridge rows' diagonal.

It takes half the operations of QR, at the speed of a matrix product. But G has the square of the condition number, so
the caller must check R against the limits in `routes`.
"""

from functools import reduce
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.context import checkpoint
from ..kernels import lapack, pool
from ..kernels.cholesky import blocked_cholesky
from ..preconditioners.triangular import TriangularFactor
from ..problem.block import add_into
from ..problem.scaling import ColumnScaling


def gram_of(M: Array, dtype: Any) -> Array:
    """Return the upper triangle of MᴴM, above zeros, computed in `dtype`."""
    width = M.shape[1]

    def span_gram(span: tuple[int, int]) -> Array:
        G = np.zeros((width, width), dtype, order="F")
        for lo, hi in pool.spans(*span, 2048):
            checkpoint()
            lapack.add_gram(M[lo:hi].astype(dtype, copy=False), G)
        return G

    grams = pool.run(span_gram, pool.thread_spans(len(M), 256), M.size * width / 16)
    return reduce(add_into, grams)


def cholesky_factor(G: Array, scaling: ColumnScaling) -> TriangularFactor | None:
    """Return the factor, computed in G's precision, or None if Cholesky breaks down.

    G is an upper triangle above zeros, and is overwritten.
    """
    G[np.diag_indices(len(G))] += scaling.damping**2
    if not blocked_cholesky(G):
        return None
    is_double = G.dtype == np.result_type(G, np.float64)
    R = np.divide(G, scaling.normalizers, out=G if is_double else None, order="F")
    return TriangularFactor(R, scaling.normalizers)
