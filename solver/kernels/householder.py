"""Householder QR: blocked and in parallel for a matrix in memory, and TSQR for one that is tall or comes in pieces."""

from functools import partial

import numpy as np

from ..core.arrays import Array, ceil_div
from . import lapack, pool

#: Blocking gains nothing on a matrix with no more columns and entries than these.
_UNBLOCKED_COLUMNS = 32
_UNBLOCKED_ENTRIES = 2**17


class Householder:
    """The blocked Householder QR factorization M = QR, of a Fortran-ordered m×n matrix, in place.

    For each panel of columns, from left to right:

    1. Factor the panel. Its reflectors multiply to I − VTVᴴ, the compact WY form, with V kept below M's diagonal.
    2. Apply (I − VTVᴴ)ᴴ to the trailing columns, in ranges that run in parallel.

    The task that updates the next panel also factors it (look-ahead), so that step 1, which is serial, hides behind
    the other updates. The cost is 2mn² − 2n³/3 operations.

    Source: Golub and Van Loan, Matrix Computations, section 5.2; Schreiber and Van Loan (1989) for the WY form.
    """

    def __init__(self, M: Array) -> None:
        self._M = M
        rows, columns = M.shape
        width = _panel_width(columns)
        self._width = width
        #: The T of each panel that has been factored.
        self._T = [lapack.reflectors(self._panel(0))]
        for lo in range(0, min(rows, columns - width), width):
            next_panel_end = min(lo + 2 * width, columns)
            columns_per_thread = ceil_div(columns - next_panel_end, pool.threads())
            columns_per_task = max(width, min(2 * width, columns_per_thread))
            spans = [(lo + width, next_panel_end), *pool.spans(next_panel_end, columns, columns_per_task)]
            pool.run(partial(self._update, lo), spans, work=M.size)

    def _panel(self, lo: int) -> Array:
        return self._M[lo:, lo : lo + self._width]

    def _update(self, lo: int, span: tuple[int, int]) -> None:
        """Apply the reflectors of the panel at column `lo` to the columns in `span`."""
        left, right = span
        lapack.reflect(self._panel(lo), self._T[lo // self._width], self._M[lo:, left:right])
        is_next_panel = left == lo + self._width
        if is_next_panel and left < len(self._M):
            self._T.append(lapack.reflectors(self._panel(left)))

    @property
    def nbytes(self) -> int:
        return self._M.nbytes

    def r_factor(self) -> Array:
        """R, of shape (min(m, n), n), in Fortran order."""
        top = self._M[: self._M.shape[1]]
        return np.tril(top.T).T

    def apply_qh(self, B: Array) -> Array:
        """QᴴB, for the thin Q. Rows that B lacks at the bottom are zero."""
        rows, columns = self._M.shape
        product = np.zeros((rows, B.shape[1]), self._M.dtype, order="F")
        product[: len(B)] = B
        for index, T in enumerate(self._T):
            lo = index * self._width
            lapack.reflect(self._panel(lo), T, product[lo:])
        return product[:columns]


def _panel_width(columns: int) -> int:
    if columns <= 256:
        return 32
    if columns <= 768:
        return 64
    return 128


def stacked_r_factor(*pieces: Array) -> Array:
    """The R factor of the pieces, stacked one on top of another. This is the merge step of TSQR."""
    rows = sum(len(piece) for piece in pieces)
    M = np.empty((rows, pieces[0].shape[1]), pieces[-1].dtype, order="F")
    if not M.size:
        return M[:0]
    if M.shape[1] <= _UNBLOCKED_COLUMNS and M.size <= _UNBLOCKED_ENTRIES:
        return lapack.small_r_factor(np.concatenate(pieces, out=M))
    top = 0
    for piece in pieces:
        # In bands, because transposing a large piece at once misses the cache on every element.
        for lo, hi in pool.spans(0, len(piece), 256):
            M[top + lo : top + hi] = piece[lo:hi]
        top += len(piece)
    return Householder(M).r_factor()
