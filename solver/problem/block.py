"""A block of the problem's rows, and its terms in the sums that the solver takes: the gradient, the Gram matrix, R.

Ã and b̃ are the block's rows of the weighted, centred and scaled problem (see `scaling`). They are formed a slab of rows
at a time, or not at all. Ã has d columns, with the intercept's, and b̃ has k.
"""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import Array, squared_norms
from ..core.context import checkpoint
from ..kernels import lapack, pool
from ..kernels.householder import stacked_r_factor
from ..matrices.base import LocalMatrix, Part
from ..matrices.dense import dense
from .cross_products import THIN_COLUMNS, cross_products
from .scaling import ColumnScaling, Scaling

#: About as many doubles as stay in one core's cache.
_CACHED_VALUES = 2**16
#: The most numbers in a slab of b, unless x has more.
_TARGET_SLAB_VALUES = 2**21
#: Up to this many right-hand sides, a fused pass over a sparse A for each is quicker than cutting it into slabs.
_FUSED_SPARSE_TARGETS = 8
#: A pass over a smaller sparse A takes about as long as waking a second thread.
_THREADED_SPARSE_BYTES = 2**22


@dataclass(frozen=True)
class Block:
    A: LocalMatrix
    #: One column for each right-hand side; there may be none.
    b: Array
    #: Square roots of the weights, or empty.
    sqrt_weights: Array
    #: Its place among the blocks, and how messages find it.
    index: int = 0
    first_row: int = 0
    name: str = ""
    #: The weights as they were sent, or empty.
    weights: Array = field(default_factory=lambda: np.empty(0))
    #: A code for each row's cluster and for its fold, or empty.
    groups: Array = field(default_factory=lambda: np.empty(0, np.int64))
    folds: Array = field(default_factory=lambda: np.empty(0, np.int64))
    #: If b has only some of the caller's right-hand sides: their places, for messages.
    target_numbers: Array | None = None

    @property
    def rows(self) -> int:
        return self.A.shape[0]

    @property
    def sparse_height(self) -> int:
        """The rows of a slab if `stored_slab` is sparse, or else 0."""
        return self.A.slab_rows

    def since(self, lo: int) -> "Block":
        """Its rows from `lo` on, for sums that need neither their places nor their labels."""
        return Block(self.A.since(lo), self.b[lo:], self.sqrt_weights[lo:], weights=self.weights[lo:])

    def row_scales(self, lo: int, hi: int) -> Array:
        """√w for rows [lo, hi)."""
        return self.sqrt_weights[lo:hi] if self.sqrt_weights.size else np.ones(hi - lo)

    def b_matrix(self) -> LocalMatrix:
        """b has the loops of A, unless it is large beside a small A, whose bits must not depend on b."""
        if self.A.loops.is_compiled:
            return dense(self.b, self.A.dtype, self.A.loops)
        return dense(self.b, self.A.dtype)

    def parts(self, scaling: ColumnScaling | None, targets: Scaling | None = None) -> list[Part]:
        """A and the intercept's column of ones, then b. One whose scaling is not given is left out."""
        d = self.A.shape[1]
        parts = []
        if scaling:
            parts.append(Part(self.A, scaling.shift, scaling.scale[:d]))
        if scaling and scaling.intercept:
            parts.append(self.ones_part(scaling.scale[d:]))
        if targets and targets.scale.size:
            parts.append(Part(self.b_matrix(), targets.shift, targets.scale))
        return parts

    def ones_part(self, scale: Array) -> Part:
        """The intercept's column. Its one value is stored once."""
        ones = dense(np.broadcast_to(1.0, (self.rows, 1)), self.A.dtype, self.A.loops)
        return Part(ones, np.zeros(1, self.A.dtype), scale)

    def slab(self, parts: list[Part], lo: int, hi: int, dtype: Any = None, out: Array | None = None) -> Array:
        """Rows [lo, hi) of the weighted parts side by side, dense. `out`, if given, is where to write them."""
        if out is None:
            width = sum(part.width for part in parts)
            out = np.empty((hi - lo, width), dtype or self.A.dtype)
        else:
            out = out[: hi - lo]
        row_scales = self.row_scales(lo, hi)
        slots = np.arange(hi - lo)
        left = 0
        for part in parts:
            part.pack(lo, (0, part.width), row_scales, slots, out[:, left:])
            left += part.width
        return out

    def stored_slab(self, parts: list[Part], lo: int, hi: int, dtype: Any = None) -> Any:
        """`slab`, but sparse if the first part is."""
        first = parts[0]
        if not first.matrix.slab_rows:
            return self.slab(parts, lo, hi, dtype)
        row_scales = self.row_scales(lo, hi)
        if len(parts) == 1:
            return first.matrix.sparse_slab(lo, first.shift, first.scale, row_scales)
        return first.matrix.sparse_slab_beside(lo, first.shift, first.scale, row_scales, self.slab(parts[1:], lo, hi))

    def gradient(self, scaling: ColumnScaling, targets: Scaling | None, x: Array) -> tuple[Array, Array]:
        """Return Ãᴴr (d×k) and the squared norms of r (k), for r = b̃ − Ãx, in one pass. Without `targets`, b̃ is 0."""
        if x.dtype.kind == "c" or scaling.extreme:
            return self._gradient_by_slabs(scaling, targets, x)
        if x.shape[1] > (_FUSED_SPARSE_TARGETS if self.sparse_height else 1):
            return self._gradient_by_slabs(scaling, targets, x)
        if x.shape[1] > 1:
            gradients, sums = zip(*(self._one_gradient(scaling, targets, x, j) for j in range(x.shape[1])), strict=True)
            return np.hstack(gradients), np.concatenate(sums)
        return self._fused_gradient(scaling, targets, x)

    def _one_gradient(self, scaling: ColumnScaling, targets: Scaling | None, x: Array, j: int) -> tuple[Array, Array]:
        """`gradient` for right-hand side j."""
        column = slice(j, j + 1)
        if targets:
            targets = Scaling(targets.shift[column], targets.scale[column], targets.norms[column])
        return replace(self, b=self.b[:, column])._fused_gradient(scaling, targets, x[:, column])

    def _fused_gradient(self, scaling: ColumnScaling, targets: Scaling | None, x: Array) -> tuple[Array, Array]:
        """`gradient` for one real right-hand side, by a kernel that reads each entry of A once and copies none.

        The column scales are moved onto the vectors: with z = scale·x,

            r = √w·((b − b's shift)·b's scale − [A − shift, 1]·z),    Ãᵀr = scale·[A − shift, 1]ᵀ(√w·r)
        """
        columns = self.A.shape[1]
        z = x[:, 0] * scaling.scale
        r = np.empty(self.rows)

        def sums_over(span: tuple[int, int]) -> Array:
            """The gradient's entries for A's columns, then the intercept's, and then ‖r‖²."""
            lo, hi = span
            g = np.zeros((2, columns + 2))
            residual = r[lo:hi]
            if targets:
                np.subtract(self.b[lo:hi, 0], targets.shift, out=residual)
                residual *= targets.scale
            else:
                residual.fill(0)
            if scaling.intercept:
                residual -= z[columns]
            self.A.gradient(lo, hi, scaling.shift, z[:columns], self.sqrt_weights, r, g)
            if scaling.intercept:
                weighted = residual * self.sqrt_weights[lo:hi] if self.sqrt_weights.size else residual
                g[0, columns] = weighted.sum()
            g[0, -1] = residual @ residual
            return np.asarray(g[0])

        # Each span has its own gradient, which for a sparse A may be as large as the span itself.
        most_each = max(1, self.A.nbytes // (256 * columns * pool.threads()))
        spans = self.A.loops.thread_spans(self.rows, least=2048, each=min(most_each, max(4, self.rows // 2**17)))
        if self.sparse_height and self.A.nbytes < _THREADED_SPARSE_BYTES:
            spans = [(0, self.rows)]
        sums = reduce(add_into, pool.run(sums_over, spans, work=self.A.nbytes / 8))
        gradient = sums[: len(x)] * scaling.scale
        rss = sums[-1:]
        return gradient[:, None], rss

    def _gradient_by_slabs(self, scaling: ColumnScaling, targets: Scaling | None, x: Array) -> tuple[Array, Array]:
        """`gradient` by two matrix products on each slab of Ã, the second while it is still in cache."""
        A_parts = self.parts(scaling)
        b_parts = self.parts(None, targets)
        x = np.ascontiguousarray(x)
        d, k = x.shape

        def sums_over(span: tuple[int, int]) -> tuple[Array, Array]:
            g_adjoint = np.zeros((k, d), x.dtype)
            rss = np.zeros(k)
            for lo, hi in pool.spans(*span, self._slab_height(d, k)):
                A = self.stored_slab(A_parts, lo, hi)
                b = self.slab(b_parts, lo, hi) if b_parts else 0
                r = b - A @ x
                g_adjoint += r.conj().T @ A
                rss += squared_norms(r)
            return g_adjoint.conj().T, rss

        return reduce(add_pairs, pool.run(sums_over, self._spans(d, k), work=self.A.nbytes / 8 * k))

    def _spans(self, width: int, targets: int) -> list[tuple[int, int]]:
        """Several for each thread even out the load. But each has its own sum, so only one if that is large."""
        each = 8 if width * targets <= 2 * _CACHED_VALUES else 1
        return pool.thread_spans(self.rows, least=1024, each=each)

    def _slab_height(self, width: int, targets: int = 1) -> int:
        """A slab stays in cache, unless there are so many targets that going over them for each would cost more.

        Its rows of b are few enough that memory grows with the number of targets only as x does.
        """
        height = self.sparse_height or max(64, 3 * _CACHED_VALUES // width, min(8 * targets, 1024))
        return min(height, max(64, width, _TARGET_SLAB_VALUES // max(targets, 1)))

    def normal_rhs(self, scaling: ColumnScaling, targets: Scaling, dtype: Any) -> Array:
        """Ãᴴb̃ (d×k), in half the operations of `gradient`. Products are taken in `dtype`, and long sums in double."""
        A_parts = self.parts(scaling)
        b_parts = self.parts(None, targets)
        d = len(scaling.scale)
        k = len(targets.scale)

        def sum_over(span: tuple[int, int]) -> Array:
            adjoint = np.zeros((k, d), self.A.dtype)
            for lo, hi in pool.spans(*span, self._slab_height(d, k)):
                b = self.slab(b_parts, lo, hi, dtype)
                A = self.stored_slab(A_parts, lo, hi, dtype)
                adjoint += b.conj().T @ A
            return adjoint.conj().T

        return reduce(add_into, pool.run(sum_over, self._spans(d, k), work=self.A.nbytes / 8 * k))

    def residuals(self, scaling: ColumnScaling, targets: Scaling, x: Array) -> list[Array]:
        """b − Ax in the caller's units and without the weights, as a list of pieces."""
        unweighted = Block(self.A, self.b, np.empty(0))
        # A shift reaches only the stored entries. Where a row of no weight has none, it is applied to the sum instead.
        deferred_shift = np.where(self.A.shiftable(unweighted.sqrt_weights), 0, scaling.shift)
        d = len(deferred_shift)
        offset = (deferred_shift * scaling.scale[:d]) @ x[:d]
        A_parts = unweighted.parts(replace(scaling, shift=scaling.shift - deferred_shift))
        b_parts = unweighted.parts(None, targets)

        def residuals_of(span: tuple[int, int]) -> Array:
            b = unweighted.slab(b_parts, *span)
            A = unweighted.stored_slab(A_parts, *span)
            return np.asarray((b - (A @ x - offset)) / targets.scale)

        spans = pool.spans(0, self.rows, self._slab_height(len(x)))
        return pool.run(residuals_of, spans, work=self.A.nbytes / 8)

    def gram(self, scaling: ColumnScaling, dtype: Any) -> Array:
        """The upper triangle of ÃᴴÃ (d×d), above zeros: it becomes R in place, which is then used as a matrix.

        Products are taken in `dtype`, and long sums in double precision.
        """
        parts = self.parts(scaling)
        d = len(scaling.scale)
        if d <= THIN_COLUMNS and self.A.dtype.kind == "f" and not self.sparse_height:
            products, _ = cross_products(parts, self.sqrt_weights)
            return np.asfortranarray(np.triu(products))

        def gram_of(span: tuple[int, int]) -> Array:
            G = np.zeros((d, d), self.A.dtype, order="F")
            if self.sparse_height:
                self._add_sparse_gram(parts, span, G)
            else:
                self._add_dense_gram(parts, span, dtype, G)
            return G

        spans = pool.thread_spans(self.rows, least=256)
        return reduce(add_into, pool.run(gram_of, spans, work=self.rows * d**2 / 16))

    def _add_sparse_gram(self, parts: list[Part], span: tuple[int, int], G: Array) -> None:
        for lo, hi in pool.spans(*span, max(self.A.slab_rows, 16 * len(G))):
            checkpoint()
            slab = self.stored_slab(parts, lo, hi)
            product = scipy.sparse.triu(slab.conj().T @ slab, format="coo")
            if 8 * product.nnz < G.size:  # as with thousands of levels, which seldom meet
                G[product.row, product.col] += product.data
            else:
                G += product.toarray()

    def _add_dense_gram(self, parts: list[Part], span: tuple[int, int], dtype: Any, G: Array) -> None:
        """Four slabs at a time are summed in `dtype`, and then added to G."""
        top, bottom = span
        d = len(G)
        height = max(1024, 4 * _CACHED_VALUES // d)
        buffer = np.empty((min(height, bottom - top), d), dtype)
        partial_sum = np.zeros_like(G, dtype)
        for count, (lo, hi) in enumerate(pool.spans(top, bottom, height), 1):
            checkpoint()
            lapack.add_gram(self.slab(parts, lo, hi, out=buffer), partial_sum)
            if count % 4 == 0 or hi == bottom:
                G += partial_sum
                partial_sum[:] = 0

    def r_factor(self, scaling: ColumnScaling, targets: Scaling) -> Array:
        """The R factor of [Ã b̃], which has d + k columns, by TSQR. Q is never formed.

        Each thread takes a range of rows, and for each slab of it sets R ← the R factor of [R; slab]. One more QR
        merges the threads' factors.
        """
        parts = self.parts(scaling, targets)
        width = sum(part.width for part in parts)
        height = qr_slab_rows(width)
        if not self.A.loops.is_compiled:  # in a short solve, faulting in a large slab's pages costs as much as its QR
            height = max(8 * width, height // 4)

        def r_factor_of(span: tuple[int, int]) -> Array:
            R = np.empty((0, width), self.A.dtype)
            for lo, hi in pool.spans(*span, height):
                checkpoint()
                R = stacked_r_factor(R, self.A.loops.tsqr_reduce(self.slab(parts, lo, hi)))
            return R

        # With few rows for each thread, the threads share the columns of one factorization instead.
        spans = self.A.loops.thread_spans(self.rows, least=qr_span_rows(width))
        r_factors = pool.run(r_factor_of, spans)
        if len(r_factors) == 1:
            return r_factors[0]
        return stacked_r_factor(*r_factors)


def summation_depth(block_rows: tuple[int, ...], width: int) -> int:
    """The most additions that a term goes through in `gram` or `normal_rhs` of a dense A: in its slab, and after it."""
    rows = sum(block_rows)
    tallest_slab = max(1024, 4 * _CACHED_VALUES // width)
    # A slab has 64 rows at the least, but for the last of each span, and a span has 256.
    partial_sums = rows // 32 + 2 * len(block_rows)
    return min(rows, tallest_slab + partial_sums)


def qr_span_rows(width: int) -> int:
    """The fewest rows for which a thread has its own factor in `Block.r_factor`."""
    return max(2048, 16 * width)


def qr_slab_rows(width: int) -> int:
    """The rows of a slab in `Block.r_factor`: enough that factoring R again with each costs little."""
    return max(8 * width, 2 * _CACHED_VALUES // width)


def add_into(total: Array, more: Array) -> Array:
    total += more
    return total


def add_pairs(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    return one[0] + other[0], one[1] + other[1]


def add_each(one: tuple[Any, ...], other: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(a + b for a, b in zip(one, other, strict=True))
