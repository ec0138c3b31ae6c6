"""Threaded products with a wide matrix that may be stored in single precision."""

from functools import reduce
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.context import checkpoint
from ..kernels import lapack, pool
from ..loops.plain import Loops
from ..matrices.dense import dense
from ..problem.block import add_into

#: The entries of a panel that is converted to double precision and multiplied while it is in cache.
_CACHED_VALUES = 2**16
#: The columns of a panel that is added to a Gram matrix.
GRAM_PANEL = 768


class WideMatrix:
    """B, of shape (m, d), with contiguous columns. Its products with vectors are taken in double precision."""

    def __init__(self, values: Array, loops: Loops) -> None:
        """`loops` are those of the matrix that B is a sketch of."""
        self._loops = loops
        self.values = values
        self.rows, self.columns = values.shape
        self.dtype = np.result_type(values, np.float64)

    def times(self, x: Array) -> Array:
        """Return Bx, of shape (m, k)."""

        def sum_over(span: tuple[int, int]) -> Array:
            if self._is_fused(x):
                return self._fused(span, np.zeros(self.rows), x[:, 0].copy())[:, None]
            total = np.zeros((x.shape[1], self.rows), self.dtype)
            for lo, hi in pool.spans(*span, self._panel_width(x)):
                total += x[lo:hi].T @ self._panel(lo, hi).T
            return total.T

        return reduce(add_into, pool.run(sum_over, self._spans(), self.values.size * x.shape[1]))

    def adjoint_times(self, y: Array) -> Array:
        """Return Bᴴy, of shape (d, k)."""
        product = np.zeros((self.columns, y.shape[1]), self.dtype)

        def fill(span: tuple[int, int]) -> None:
            if self._is_fused(y):
                self._fused(span, -y[:, 0], product[:, 0])
                return
            conjugate = y.conj()
            for lo, hi in pool.spans(*span, self._panel_width(y)):
                product[lo:hi] = (self._panel(lo, hi).T @ conjugate).conj()

        pool.run(fill, self._spans(), self.values.size * y.shape[1])
        return product

    def gram(self, divisors: Array, dtype: Any) -> Array:
        """Return the upper triangle of CCᴴ above zeros, computed in `dtype`. C is B, its columns over `divisors`."""
        scales = (1 / divisors).astype(np.empty(0, dtype).real.dtype)

        def sum_over(span: tuple[int, int]) -> Array:
            G = np.zeros((self.rows, self.rows), dtype, order="F")
            for lo, hi in pool.spans(*span, GRAM_PANEL):
                checkpoint()
                panel = np.multiply(self.values[:, lo:hi], scales[lo:hi], dtype=dtype, order="F")
                lapack.add_gram(panel.T.conj(), G)
            return G

        return reduce(add_into, pool.run(sum_over, self._spans(), self.values.size * self.rows / 16))

    def _spans(self) -> list[tuple[int, int]]:
        return pool.thread_spans(self.columns, least=256)

    def _panel_width(self, vectors: Array) -> int:
        return max(16, _CACHED_VALUES // self.rows, min(8 * vectors.shape[1], GRAM_PANEL))

    def _panel(self, lo: int, hi: int) -> Array:
        return self.values[:, lo:hi].astype(self.dtype, copy=False)

    def _is_fused(self, vectors: Array) -> bool:
        """The gradient's kernel converts each entry as it reads it, which is quicker than converting a panel."""
        return self._loops.is_compiled and self.values.dtype == np.float32 and vectors.shape[1] == 1

    def _fused(self, span: tuple[int, int], y: Array, r: Array) -> Array:
        """Set r ← r − Bᵀy within a span of columns, and return that span's share of Br."""
        sums = np.zeros((2, self.rows))
        dense(self.values.T, loops=self._loops).gradient(*span, np.zeros(self.rows), y, np.empty(0), r, sums)
        return np.asarray(sums[0])
