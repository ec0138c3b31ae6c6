"""Each inner loop in plain NumPy. This is what a small problem runs, and what the kernels are tested against."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import coo_array

from ..core.arrays import Array
from ..kernels import pool
from ..kernels.householder import stacked_r_factor
from . import wide

#: The row starts, column indices and values of a matrix in compressed sparse rows.
CsrArrays = tuple[Array, Array, Array]

#: Up to this many columns, TSQR on tiles of rows is quicker than LAPACK on them all.
_THIN = 12
#: The most rows, and about the most entries, that are worked on at a time.
_RUN_ROWS = 8192
_RUN_ENTRIES = 2**15
_HADAMARD_16 = scipy.linalg.hadamard(16)


class DenseLoops:
    """The loops over a real dense matrix A. `LocalMatrix` describes the arguments.

    Overflow and NaN pass in silence, as in the kernels: callers look for them in the sums.
    """

    #: The address, stride and type by which a kernel can read the rows where they lie, if one is to.
    row_layout: tuple[int, int, Array] | None = None

    def __init__(self, values: Array) -> None:
        self._values = values
        self._run_rows = min(_RUN_ROWS, _RUN_ENTRIES // max(values.shape[1], 1) + 1)
        self._kept: tuple[bytes, Array] | None = None

    def _runs(self, lo: int, hi: int) -> list[slice]:
        """Rows [lo, hi), a few at a time. Temporaries then stay in cache, and the rounding of sums stays small."""
        return [slice(top, min(top + self._run_rows, hi)) for top in range(lo, hi, self._run_rows)]

    def _shifted(self, rows: slice, first: int, shift: Array) -> Array:
        """A[rows, first:] − shift, with contiguous columns, along which NumPy runs far quicker than short rows."""
        return np.asarray(np.subtract(self._values[rows, first : first + len(shift)], shift, order="F"))

    @np.errstate(all="ignore")
    def moments(self, lo: int, hi: int, shift: Array, scale: Array, sqrt_weights: Array) -> Array:
        """The column sums [Σ √w·V·scale, Σ (V·scale)², Σ |V|] of V = √w·(A − shift), over rows [lo, hi)."""
        sums = np.zeros((3, len(shift)))
        for run in self._runs(lo, hi):
            V = self._shifted(run, 0, shift)
            _weigh(V, sqrt_weights[run, None])
            magnitudes = np.abs(V).sum(axis=0)
            V *= scale
            squares = np.vecdot(V.T, V.T)
            _weigh(V, sqrt_weights[run, None])
            sums += V.sum(axis=0), squares, magnitudes
        return sums

    @np.errstate(all="ignore")
    def pack(
        self, lo: int, first: int, shift: Array, scale: Array, row_scales: Array, slots: Array, out: Array
    ) -> None:
        """out[slots[i], j] = (A[lo + i, first + j] − shift[j])·row_scales[i]·scale[j]."""
        for run in self._runs(0, len(slots)):
            V = self._shifted(slice(lo + run.start, lo + run.stop), first, shift)
            V *= row_scales[run, None]
            V *= scale
            out[slots[run], : len(shift)] = V

    @np.errstate(all="ignore")
    def pack_transposed(self, lo: int, shift: Array, scale: Array, row_scales: Array, out: Array) -> None:
        """out[j, i] = (A[lo + i, j] − shift[j])·row_scales[i]·scale[j]."""
        rows = len(row_scales)
        out[:, :rows] = (self._shifted(slice(lo, lo + rows), 0, shift) * row_scales[:, None] * scale).T

    @np.errstate(all="ignore")
    def gradient(self, lo: int, hi: int, shift: Array, x: Array, sqrt_weights: Array, r: Array, g: Array) -> None:
        """With V = A − shift on rows [lo, hi): r ← √w·(r − Vx), and then g[0] += Vᵀ(√w·r)."""
        V = self._kept_shifted(shift)
        for run in self._runs(lo, hi):
            multipliers = _finish_residual(r[run], V[run] @ x, sqrt_weights[run])
            g[0, : len(shift)] += multipliers @ V[run]

    def _kept_shifted(self, shift: Array) -> Array:
        """All of A − shift. It is formed once, as every step of a solve has the same shift."""
        key = shift.tobytes()
        kept = self._kept
        if kept is None or kept[0] != key:
            kept = key, self._shifted(slice(None), 0, shift)
            self._kept = kept
        return kept[1]


class Loops:
    """The table of loops. Every matrix holds one: this, or `CompiledLoops`, which overrides each entry."""

    is_compiled = False
    #: The rows that TSQR factors at a time.
    _tile_rows = 2048

    def thread_spans(self, rows: int, least: int, each: int = 1) -> list[tuple[int, int]]:
        """`pool.thread_spans` for these loops. Here there is one span, as threads would only wait for the GIL."""
        return [(0, rows)]

    def dense(self, values: Any) -> DenseLoops:
        """The loops over an array, or `Columns`."""
        return DenseLoops(np.asarray(values))

    @np.errstate(all="ignore")
    def sparse_gradient(
        self, A: CsrArrays, lo: int, hi: int, shift: Array, x: Array, sqrt_weights: Array, r: Array, g: Array
    ) -> None:
        """As `DenseLoops.gradient`, but only the stored entries are shifted."""
        rows, columns, values = _entries(A, lo, hi)
        values = values - shift[columns]
        fitted = np.bincount(rows, values * x[columns], hi - lo)
        multipliers = _finish_residual(r[lo:hi], fitted, sqrt_weights[lo:hi])
        g[0, : len(shift)] += np.bincount(columns, values * multipliers[rows], len(shift))

    @np.errstate(all="ignore")
    def subtract_indicators(self, codes: Array, x: Array, r: Array) -> None:
        """r ← r − Zx, where Z[i, j] = 1 just if codes[i] = j. A code of −1 is in no column."""
        r -= np.append(x, 0.0)[codes]

    @np.errstate(all="ignore")
    def add_indicator_sums(self, codes: Array, values: Array, g: Array) -> None:
        """g += Zᵀ·values. Sums are taken a run of rows at a time, so that their rounding does not grow with n."""
        run_length = max(512, 2 * len(g))
        for lo in range(0, len(codes), run_length):
            run = slice(lo, lo + run_length)
            g += np.bincount(codes[run] + 1, values[run], len(g) + 1)[1:]

    def add_transformed(self, Y: Array, piece_length: int, picks: Array, pick_scales: Array, out: Array) -> None:
        """out[k] += pick_scales[k]·(H·Y)[picks[k]], for as many columns as `out` has. Y may be overwritten.

        `piece_length` is how much of the transform a kernel takes in full, and does not change the result.
        """
        out += pick_scales[:, None] * hadamard(Y[:, : out.shape[1]])[picks]

    def add_scattered(self, Y: Array, rows: Array, values: Array, out: Array) -> None:
        """out += S·Y, for as many columns as `out` has, where S[rows[s, i], i] = values[s, i] for every s."""
        columns = np.tile(np.arange(len(Y)), len(rows))
        S = coo_array((values.ravel(), (rows.ravel(), columns)), (len(out), len(Y)))
        out += S @ Y[:, : out.shape[1]]

    def add_scattered_sparse(self, A: CsrArrays, rows: Array, row_scales: Array, out: Array) -> None:
        """out[rows[i]] += row_scales[i]·A[i]."""
        sources, columns, values = _entries(A, 0, len(rows))
        np.add.at(out, (rows[sources], columns), row_scales[sources] * values)

    def wide_gradient(self, slab: Array, b: Array, weights: Array, x: Array, g: Array, triple: bool) -> float:
        """g += slabᵀ·W·r for r = b − slab·x, in double-double or, with `triple`, triple-double. Returns rᵀWr.

        x and g are expansions of shape (3, width). Rows of `slab` past those of b are padding.
        """
        return wide.dense_gradient(slab[: len(b)], b, weights, x, g, doubles=3 if triple else 2)

    def wide_sparse_gradient(self, A: CsrArrays, b: Array, weights: Array, x: Array, g: Array) -> float:
        """`wide_gradient` for compressed rows, always in triple-double."""
        indptr = A[0]
        # Each row and each entry takes dozens of temporaries, so only some are taken at a time.
        work_before = np.arange(len(b)) + indptr[: len(b)] - indptr[0]
        tops = np.flatnonzero(np.diff(work_before // wide.SPARSE_RUN, prepend=-1)).tolist()
        rss = 0.0
        for lo, hi in pairwise([*tops, len(b)]):
            rss += wide.sparse_gradient(*_entries(A, lo, hi), b[lo:hi], weights[lo:hi], x, g)
        return rss

    @np.errstate(all="ignore")
    def cross_products(self, columns: Array, rows: int) -> tuple[Array, Array]:
        """With V = columns[:, :rows]ᵀ: a matrix whose upper triangle is that of VᵀV, and the column sums Σ |V|."""
        V = columns[:, :rows].T
        return V.T @ V, np.abs(V).sum(axis=0)

    def tsqr_reduce(self, M: Array) -> Array:
        """One level of TSQR: a matrix with the same R factor as the C-ordered M, and far fewer rows.

        Cut M into tiles of rows, and factor each as Mᵢ = QᵢRᵢ. Then M = diag(Q₁, Q₂, …)·[R₁; R₂; …], and the first
        factor has orthonormal columns, so the stack of the Rᵢ is returned. M itself is returned unless it is real,
        tall and thin.

        Source: Demmel, Grigori, Hoemmen and Langou (2012), on communication-optimal QR.
        """
        rows, width = M.shape
        if width > _THIN or rows < 2 * self._tile_rows or M.dtype != np.float64:
            return M
        return self._factor_tiles(M)

    def _factor_tiles(self, M: Array) -> Array:
        """The R factors of the tiles, stacked."""
        return np.vstack([stacked_r_factor(M[lo:hi]) for lo, hi in pool.spans(0, len(M), self._tile_rows)])


def hadamard(Y: Array) -> Array:
    """H·Y, for the unnormalised Walsh-Hadamard matrix H₁ = [1], H₂ₕ = [[Hₕ, Hₕ], [Hₕ, −Hₕ]].

    H is a Kronecker product of smaller ones, so level h = 1, 16, 256, … applies H₁₆ to rows that are h apart. The last
    level may need only its leading block.
    """
    rows, width = Y.shape
    h = 1
    while h < rows:
        size = min(16, rows // h)
        H = _HADAMARD_16[:size, :size].astype(Y.dtype)
        Y = H @ Y.reshape(-1, size, h * width)
        h *= size
    return Y.reshape(rows, width)


def _weigh(values: Array, sqrt_weights: Array) -> None:
    """values ← √w·values. An empty `sqrt_weights` stands for ones."""
    if sqrt_weights.size:
        values *= sqrt_weights


def _finish_residual(r: Array, fitted: Array, sqrt_weights: Array) -> Array:
    """r ← √w·(r − fitted). Returns √w·r, each row's multiplier in the gradient."""
    r -= fitted
    _weigh(r, sqrt_weights)
    return r * sqrt_weights if sqrt_weights.size else r


def _entries(A: CsrArrays, lo: int, hi: int) -> tuple[Array, Array, Array]:
    """For each stored entry of rows [lo, hi): its row among those, its column and its value."""
    indptr, indices, data = A
    stored = slice(indptr[lo], indptr[hi])
    rows = np.repeat(np.arange(hi - lo), np.diff(indptr[lo : hi + 1]))
    return rows, indices[stored], data[stored]
