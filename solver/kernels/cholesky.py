"""The Cholesky factorization on all the threads."""

from functools import partial

from ..core.arrays import Array
from . import lapack, pool

_BLOCK = 192
#: On a smaller matrix, LAPACK on one thread is as quick.
THREADED_ORDER = 1024


def blocked_cholesky(G: Array) -> bool:
    """Overwrite the upper triangle of G with R, where RᴴR = G. False if G is not positive definite.

    G has contiguous columns. For each block J of rows, from the top, with T for the rows and columns after it:

    1. R[J, J] = chol(G[J, J]).
    2. R[J, T] = R[J, J]⁻ᴴG[J, T], in ranges of columns that run in parallel.
    3. G[T, T] ← G[T, T] − R[J, T]ᴴR[J, T], likewise.

    Source: Golub and Van Loan, Matrix Computations, section 4.2.
    """
    order = len(G)
    if order < THREADED_ORDER:
        return lapack.cholesky(G)
    for lo, hi in pool.spans(0, order, _BLOCK):
        block = slice(lo, hi)
        if not lapack.cholesky(G[block, block]):
            return False
        spans = pool.spans(hi, order, _BLOCK)
        pool.run(partial(_solve_rows, G, block), spans)
        # The last columns have the most rows to update, so they start first.
        pool.run(partial(_update_columns, G, block), reversed(spans))
    return True


def _solve_rows(G: Array, block: slice, span: tuple[int, int]) -> None:
    """Step 2."""
    lapack.solve_adjoint_in_place(G[block, block], G[block, slice(*span)])


def _update_columns(G: Array, block: slice, span: tuple[int, int]) -> None:
    """Step 3: the rows above the span's diagonal block, and then that block's upper triangle."""
    columns = slice(*span)
    above = slice(block.stop, columns.start)
    if above.start < above.stop:
        lapack.subtract_product(G[block, above], G[block, columns], G[above, columns])
    lapack.subtract_gram(G[block, columns], G[columns, columns])
