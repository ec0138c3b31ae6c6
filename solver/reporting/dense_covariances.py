"""Covariances from a dense factor RᴴR = H.

The classical covariance is LLᴴ, with L = R⁻¹ if there is no ridge, so its diagonal is the squared row norms of L. A
sandwich variance is taken as Σ |sH⁺|ⱼ², a sum of squares. To go by the "meat" Σ sᴴs squares the condition number, so
that is done only where `dense_meat` has summed it anyway, and a bound on the rounding allows.
"""

from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import ROUNDOFF, Array, abs_squared, norms, safe_divide, squared_norms
from ..factorization.from_qr import row_space_factor, without_ridge
from ..factorization.result import Factorization
from ..planning.extras import product_slab_rows, score_values
from ..preconditioners.base import Preconditioner
from ..preconditioners.dense import DenseFactor
from ..preconditioners.free_set import FreeSetFactor, FreeSetFactors
from ..preconditioners.rank_tolerance import DEFAULT_RCOND
from ..problem.system import System
from .covariances import Bread, Covariances, Sums, UnitCovariance
from .dense_algebra import apply_in_panels, in_callers_units, normalized_rows_in_callers_units, product
from .dense_meat import dense_meat

#: With a ridge, the relative error of a standard error past which A's null space is looked for.
_NULL_SPACE_ERROR = 1e-10
#: The relative error that a variance from the meat may have.
_VARIANCE_ERROR = 1e-12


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
        _, row_norms = normalized_rows_in_callers_units(root, system.scaling)
        return UnitCovariance(
            standard_errors=row_norms,
            relative_errors=relative_errors,
            hat_trace=hat_trace,
            bread=partial(_DenseBread, system, inverse),
            meat=partial(dense_meat, system, inverse, factor.condition),
            whiten=partial(_whiten, factor),
            root=partial(in_callers_units, root, system.scaling),
        )


class _DenseBread(Bread):
    """H⁺ itself, with the norms of the rows of R⁻¹ taken out of its columns. Its one sum is the variances."""

    def __init__(self, system: System, inverse: Array) -> None:
        unit_rows, self.scales = normalized_rows_in_callers_units(inverse, system.scaling)
        self._inverse = inverse
        #: Their product is H⁺, which is formed unless its rank is so low that they are smaller.
        self._factors = [inverse, unit_rows.conj().T]
        if 2 * inverse.shape[1] > system.width:
            self._factors = [product(inverse, unit_rows.conj().T)]
        self.slab_rows = product_slab_rows(system.width + len(system.targets.scale))
        self.work = system.width
        self.score_values = score_values(system.rows.outline, system.width)

    def leverages(self, A: Any) -> Array:
        return squared_norms((A @ self._inverse).T)

    def _times_bread(self, M: Any) -> Array:
        for factor in self._factors:
            M = M @ factor
        return np.asarray(M)

    def row_sums(self, A: Any, omega: Array) -> Sums:
        return (abs_squared(self._times_bread(A)).T @ omega,)

    def score_sums(self, scores: Any, k: int) -> Sums:
        squares = abs_squared(self._times_bread(scores))
        return (squares.reshape(len(squares) // k, k, -1).sum(axis=0).T,)

    def variances(self, sums: Sums) -> Array:
        return np.asarray(sums[0])

    def variances_from_meat(self, M: Array) -> Array | None:
        """Return the diagonal of BᴴMB, where B is this bread, or None if its terms cancel so that digits are lost."""
        if len(self._factors) > 1:
            return None
        [B] = self._factors
        variances = np.einsum("ij,ij->j", B.conj(), product(M, B)).real
        size_of_terms = (np.sqrt(M.diagonal().real) @ np.abs(B)) ** 2
        if (ROUNDOFF * size_of_terms > _VARIANCE_ERROR * variances).any():
            return None
        return np.asarray(variances)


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
    return apply_in_panels(factor.solve_r, np.eye(factor.rank, dtype=system.dtype), system.width)
