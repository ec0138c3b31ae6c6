"""The operations that the solver needs of a matrix in this process's memory, whatever its storage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import Array
from ..loops.plain import Loops


class LocalMatrix(ABC):
    """An n×d matrix A. Centring, scaling and weighting are applied as it is read, and never stored.

    shift           (d,)    subtracted from every row
    scale           (d,)    multiplies the columns
    row_scales              multiplies the rows that are read
    sqrt_weights    (n,)    √w, or an empty array if every weight is 1
    """

    shape: tuple[int, int]
    #: float64 or complex128: the type computed in, whatever the type stored.
    dtype: np.dtype[Any]
    #: The bytes that one pass reads.
    nbytes: int
    #: What runs its inner loops: plain NumPy, or the kernels.
    loops: Loops

    @abstractmethod
    def take(self, rows: Array) -> Array:
        """A[rows], dense."""

    def since(self, lo: int) -> "LocalMatrix":
        """A[lo:]."""
        raise TypeError("Only the matrix itself is cut.")

    @property
    def slab_rows(self) -> int:
        """If it is mostly zeros, the rows to take at a time by `sparse_slab`. Otherwise 0."""
        return 0

    def sparse_slab(self, lo: int, shift: Array, scale: Array, row_scales: Array) -> Any:
        """diag(row_scales)·(A[lo : lo + len(row_scales)] − shift)·diag(scale), as CSR with sorted indices."""
        raise TypeError("A dense matrix has no sparse slabs.")

    def sparse_slab_beside(self, lo: int, shift: Array, scale: Array, row_scales: Array, others: Array) -> Any:
        """`sparse_slab`, with the dense columns `others` after its own."""
        slab = self.sparse_slab(lo, shift, scale, row_scales)
        return scipy.sparse.hstack([slab, scipy.sparse.csr_array(others)], "csr")

    def row_layout(self) -> tuple[int, int, Array] | None:
        """The address, stride and type by which `kernels.by_rows` can read it where it lies, if it can."""
        return None

    def shiftable(self, sqrt_weights: Array) -> Array:
        """A mask of the columns from which a constant can be subtracted without filling in zeros."""
        return np.ones(self.shape[1], bool)

    @abstractmethod
    def moments(self, shift: Array, scale: Array, sqrt_weights: Array) -> Array:
        """The column sums [Σ √w·V·scale, Σ |V·scale|², Σ |V|] of V = √w·(A − shift), of shape (3, d)."""

    @abstractmethod
    def pack(
        self, lo: int, first: int, shift: Array, scale: Array, row_scales: Array, slots: Array, out: Array
    ) -> None:
        """out[slots[i], j] = (A[lo + i, first + j] − shift[j])·row_scales[i]·scale[j].

        Here `shift` and `scale` have only the columns that are packed. The rows of `out` are contiguous.
        """

    def pack_transposed(self, lo: int, shift: Array, scale: Array, row_scales: Array, out: Array) -> None:
        """out[j, i] = (A[lo + i, j] − shift[j])·row_scales[i]·scale[j]. It is for real data."""
        rows = len(row_scales)
        slab = np.empty((rows, self.shape[1]))
        self.pack(lo, 0, shift, scale, row_scales, np.arange(rows), slab)
        out[:, :rows] = slab.T

    def gradient(self, lo: int, hi: int, shift: Array, x: Array, sqrt_weights: Array, r: Array, g: Array) -> None:
        """r ← √w·(r − (A − shift)·x), and then g[0, :d] += (A − shift)ᵀ(√w·r), in one read of rows [lo, hi).

        It is for real data. x is (d,) and r is (n,). g has two rows, of which the second is scratch and must be zero.
        """
        raise TypeError("Complex data has no fused gradient.")

    @abstractmethod
    def first_not_finite(self, column: int) -> int | None:
        """The least i for which A[i, column] is NaN or infinite, if there is one."""


@dataclass(frozen=True)
class Part:
    """Some columns of the scaled problem, such as those of A or of b: (matrix − shift)·diag(scale)."""

    matrix: LocalMatrix
    shift: Array
    scale: Array

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def pack(self, lo: int, columns: tuple[int, int], row_scales: Array, slots: Array, out: Array) -> None:
        """`LocalMatrix.pack` of the range of `columns`."""
        first, last = columns
        self.matrix.pack(lo, first, self.shift[first:last], self.scale[first:last], row_scales, slots, out)


def first_not_finite(values: Array) -> int | None:
    """The index of the first value that is NaN or infinite, if there is one."""
    bad = ~np.isfinite(values)
    return int(bad.argmax()) if bad.any() else None
