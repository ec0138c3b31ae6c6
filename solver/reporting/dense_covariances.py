"""Covariances from a dense factor RᴴR = H.

The classical covariance is LLᴴ, with L = R⁻¹ if there is no ridge, so its diagonal is the squared row norms of L. A
sandwich variance is taken as Σ |sH⁺|ⱼ², a sum of squares. Forming the "meat" Σ sᴴs first would be quicker, but would
square the condition number and could leave a negative variance. The F test and the covariance matrix do need the meat,
and take it from a Gram matrix only where the condition number is small enough to be squared.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import ROUNDOFF, Array, abs_squared, norms, safe_divide, squared_norms
from ..factorization.from_qr import row_space_factor, without_ridge
from ..factorization.result import Factorization
from ..kernels import pool
from ..matrices.sparse import sparse_gram
from ..planning.extras import product_slab_rows, score_values
from ..planning.planner import STATISTICS_CONDITION
from ..preconditioners.base import Preconditioner
from ..preconditioners.dense import DenseFactor
from ..preconditioners.free_set import FreeSetFactor, FreeSetFactors
from ..preconditioners.rank_tolerance import DEFAULT_RCOND, ROUNDING
from ..problem.block import Block
from ..problem.scaling import ColumnScaling
from ..problem.system import System
from .covariances import Bread, Covariances, Meat, Sandwich, Sums, UnitCovariance
from .wald import Hypothesis, WaldProblem

#: With a ridge, the relative error of a standard error past which A's null space is looked for.
_NULL_SPACE_ERROR = 1e-10


class DenseCovariances(Covariances):
    def __init__(self, system: System, factorization: Factorization) -> None:
        self._system = system
        self._factor = factorization.factor
        if isinstance(self._factor, FreeSetFactors):
            self._factor = self._factor.unrestricted
        #: With a ridge, the R of Ã alone.
        self._unregularized_r = None
        self.column_norms = system.scaling.norms
        if system.damped:
            self._unregularized_r = system.without_b().r_factor()
            self.column_norms = norms(self._unregularized_r)

    def norms_about_means(self) -> Array:
        assert self._unregularized_r is not None
        ones = self._unregularized_r[:, -1] / self.column_norms[-1]
        slopes = self._unregularized_r[:, :-1]
        return norms(slopes - np.outer(ones, ones.conj() @ slopes))

    def without_ridge(self) -> Preconditioner:
        if self._unregularized_r is None:
            return self._factor
        factor = without_ridge(self._unregularized_r, self._system.scaling)
        assert factor is not None
        return factor

    def of(self, factor: DenseFactor) -> UnitCovariance:
        system = self._system
        R0 = self._unregularized_r
        if R0 is None:
            inverse = _inverse(factor, system)
            return self._from_root(factor, inverse, inverse, float(factor.rank), np.zeros(system.width))
        covariance = self._with_ridge(factor, R0)
        is_whole = factor.null_space is None and not isinstance(factor, FreeSetFactor)
        if is_whole and covariance.relative_errors.max() > _NULL_SPACE_ERROR:
            # x has no part in A's null space, but rounding gives it one, which only the ridge holds back.
            on_row_space = row_space_factor(factor.R, R0, system.scaling, DEFAULT_RCOND)
            if on_row_space is not None:
                del covariance  # to free its memory
                return self._with_ridge(on_row_space, R0)
        return covariance

    def _with_ridge(self, factor: DenseFactor, R0: Array) -> UnitCovariance:
        """With Ã = QR₀ and B = R₀R⁻¹, the hat matrix is (QB)(QB)ᴴ, and L = R⁻¹Bᴴ = H⁻¹R₀ᴴ.

        An error E in R₀, whose columns are a rounding of R₀'s, moves L by H⁻¹Eᴴ.
        """
        inverse = _inverse(factor, self._system)
        errors = ROUNDOFF * norms((inverse * norms(R0)[:, None]) @ inverse.conj().T)
        B = R0 @ inverse
        root = inverse @ B.conj().T
        hat_trace = float(np.linalg.norm(B)) ** 2
        return self._from_root(factor, inverse, root, hat_trace, safe_divide(errors, norms(root.T)))

    def _from_root(
        self, factor: DenseFactor, inverse: Array, root: Array, hat_trace: float, relative_errors: Array
    ) -> UnitCovariance:
        system = self._system
        _, row_norms = _normalized_rows_in_callers_units(root, system.scaling)
        return UnitCovariance(
            standard_errors=row_norms,
            relative_errors=relative_errors,
            hat_trace=hat_trace,
            bread=partial(_DenseBread, system, inverse),
            meat=partial(_DenseMeat, system, inverse, factor.condition),
            whiten=partial(_whiten, factor),
            root=partial(_in_callers_units, root, system.scaling),
        )


class _DenseBread(Bread):
    """H⁺ itself, with the norms of the rows of R⁻¹ taken out of its columns. Its one sum is the variances."""

    def __init__(self, system: System, inverse: Array) -> None:
        unit_rows, self.scales = _normalized_rows_in_callers_units(inverse, system.scaling)
        self._inverse = inverse
        self._bread = _apply_in_panels(partial(np.matmul, inverse), unit_rows.conj().T, system.width)
        self.slab_rows = product_slab_rows(system.width + len(system.targets.scale))
        self.work = system.width
        self.score_values = score_values(system.rows.outline, system.width)

    def leverages(self, A: Any) -> Array:
        return squared_norms((A @ self._inverse).T)

    def row_sums(self, A: Any, omega: Array) -> Sums:
        return (abs_squared(A @ self._bread).T @ omega,)

    def score_sums(self, scores: Any, k: int) -> Sums:
        squares = abs_squared(scores @ self._bread)
        return (squares.reshape(len(squares) // k, k, -1).sum(axis=0).T,)

    def variances(self, sums: Sums) -> Array:
        return np.asarray(sums[0])


class _DenseMeat(Meat):
    """The upper triangle of SᴴS for the scores S or, if A is ill-conditioned, that of (SR⁻¹)ᴴ(SR⁻¹)."""

    def __init__(self, system: System, inverse: Array, condition: float) -> None:
        self._scaling = system.scaling
        self._no_targets = system.without_b().targets
        self._inverse = inverse
        self.values = system.width**2
        self._whitens_first = condition > STATISTICS_CONDITION
        self._relative_rounding = ROUNDING if self._whitens_first else ROUNDING * condition**2

    def of_rows(self, block: Block) -> Array:
        if self._whitens_first:
            return self.of_scores(block.r_factor(self._scaling, self._no_targets))
        return block.gram(self._scaling, block.A.dtype)

    def of_scores(self, scores: Any) -> Array:
        if not self._whitens_first:
            return _gram(scores)
        rank = self._inverse.shape[1]
        total = np.zeros((rank, rank), self._inverse.dtype)
        for lo, hi in pool.spans(0, scores.shape[0], max(rank, product_slab_rows(len(self._inverse)))):
            total += _gram(scores[lo:hi] @ self._inverse)
        return total

    def wald_problem(self, sandwich: Sandwich, place: int, hypothesis: Hypothesis, floor: float) -> WaldProblem:
        M = self._whitened(sandwich.meats[place])
        rounding = floor + self._relative_rounding * float(M.diagonal().max())
        return WaldProblem(M, hypothesis.fitted[:, place], hypothesis.constant, rounding)

    def sandwich_root(self, total: Array) -> Array:
        eigenvalues, eigenvectors = np.linalg.eigh(self._whitened(total))
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        return np.asarray(_in_callers_units(self._inverse, self._scaling) @ root)

    def _whitened(self, total: Array) -> Array:
        """Return R⁻ᴴSᴴSR⁻¹."""
        hermitian = np.triu(total)
        hermitian += np.triu(total, 1).conj().T
        if self._whitens_first:
            return hermitian
        hermitian = _apply_in_panels(partial(np.matmul, hermitian), self._inverse, len(hermitian))
        return _apply_in_panels(partial(np.matmul, self._inverse.conj().T), hermitian, self._inverse.shape[1])


def _gram(M: Any) -> Array:
    if isinstance(M, np.ndarray):
        return np.asarray(M.conj().T @ M)
    if M.dtype.kind == "c":
        return np.asarray((M.conj().T @ M).toarray())
    return sparse_gram(M)


def _whiten(factor: DenseFactor, x: Array) -> Array:
    """Return the y for which `factor.solve_r(y)` has the fit of x, or of its free coefficients."""
    normalizers = factor.normalizers[:, None]
    if isinstance(factor, FreeSetFactor):
        return np.asarray(factor.R[: factor.rank, : factor.rank] @ (x * normalizers)[factor.free])
    image = factor.R @ (x * normalizers)
    if factor.null_space is None:
        return np.asarray(image)
    return factor.solve_rh(factor.R.conj().T @ image * normalizers)


def _inverse(factor: DenseFactor, system: System) -> Array:
    return _apply_in_panels(factor.solve_r, np.eye(factor.rank, dtype=system.dtype), system.width)


def _apply_in_panels(function: Callable[[Array], Array], M: Array, result_rows: int) -> Array:
    """Return function(M), a panel of columns at a time. The result's rows are contiguous, as sparse products need."""
    result = np.empty((result_rows, M.shape[1]), M.dtype)

    def fill(span: tuple[int, int]) -> None:
        panel = slice(*span)
        result[:, panel] = function(M[:, panel])

    pool.run(fill, pool.spans(0, M.shape[1], 256), M.size * result_rows / 16)
    return result


def _in_callers_units(L: Array, scaling: ColumnScaling) -> Array:
    unit_rows, row_norms = _normalized_rows_in_callers_units(L, scaling)
    return np.asarray(unit_rows * row_norms[:, None])


def _normalized_rows_in_callers_units(L: Array, scaling: ColumnScaling) -> tuple[Array, Array]:
    """Undo the centring and scaling of a root L of the covariance. Return its rows at unit norm, and their norms."""
    d = len(scaling.shift)
    rows = L.copy()
    scale = scaling.scale.copy()
    if scaling.intercept:
        # The caller's intercept is that of the centred columns, less the means times the slopes.
        rows[d] = scale[d] * L[d] - (scaling.shift * scale[:d]) @ L[:d]
        scale[d] = 1.0
    row_norms = norms(rows.T)
    rows /= np.where(row_norms > 0, row_norms, 1.0)[:, None]
    return rows, row_norms * scale
