"""The null space of a rank-deficient Ã, and the projection of a solution on the one of minimum norm."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import ROUNDOFF, Array, norms, squared_norms
from ..core.context import checkpoint
from ..kernels import lapack
from ..kernels.householder import stacked_r_factor
from ..problem.scaling import ColumnScaling
from .rank_tolerance import RankTolerance

#: A singular value below this share of the largest is rounding error.
_NOISE = 1e-14


@dataclass(frozen=True)
class NullSpace:
    """The linear dependences among the columns of Ã. With those columns divided by `normalizers`,

        Ã[:, others] = Ã[:, basic]·C,

    where the `basic` columns are independent and C has shape (rank, d − rank). Each column of C is one dependence, and
    the columns of [−C; I] are a basis of the null space. The intercept is always basic.
    """

    normalizers: Array
    basic: Array
    others: Array
    C: Array

    @property
    def nbytes(self) -> int:
        return self.C.nbytes + 2 * self.normalizers.nbytes

    def null(self, which: slice = slice(None)) -> Array:
        """Return these columns of the basis [−C; I], with its rows in the order of Ã's columns."""
        others = self.others[which]
        vectors = np.zeros((len(self.normalizers), len(others)), self.C.dtype)
        vectors[self.basic] = -self.C[:, which]
        vectors[others, np.arange(len(others))] = 1
        return vectors

    @property
    def dependent(self) -> Array:
        """A mask of the columns, the intercept's last, that take part in some dependence."""
        mask = np.ones(len(self.normalizers), bool)
        mask[self.basic] = self.C.any(axis=1)
        return mask

    def moves_intercept(self, scaling: ColumnScaling) -> bool:
        """Whether the caller's intercept changes along some null vector. A constant column is just left out."""
        # The caller's intercept is, up to a constant, the inner product of these weights with x.
        weights = np.append(-scaling.shift * scaling.scale[:-1], scaling.scale[-1]) / self.normalizers
        change = weights[self.others] - weights[self.basic] @ self.C
        size_of_terms = np.abs(weights[self.others]) + np.abs(weights[self.basic]) @ np.abs(self.C)
        is_significant = np.abs(change) > 1e-10 * (size_of_terms + abs(weights[-1]))
        is_slope = self.basic < len(weights) - 1
        involves_slopes = self.C[is_slope].any(axis=0)
        return bool((involves_slopes & is_significant).any())

    def cleaned(self, R: Array, tolerance: RankTolerance, sigma_max: float, condition: float) -> "NullSpace":
        """Return the same null space, with the entries of C that are only rounding error set to zero.

        RᴴR is ÃᴴÃ on unit-norm columns, and `condition` is the condition number of the basic columns.

        1. Drop the entries that are below the error of their dependence. That moves a null vector by no more than A
           can tell from noise.
        2. Ill-conditioning magnifies the error, and smears a simple dependence, such as a repeated column, over all the
           other columns. Where those are on a far smaller scale, the minimum norm would exploit the smear. So fit each
           such dependence again on the entries that are certain, and keep that fit if it is null too.
        """
        C = self.C.copy()
        column_rounding = tolerance.rounding
        input_errors = np.hypot(column_rounding[self.others], norms(column_rounding[self.basic, None] * C))
        residual_norms = norms(R[:, self.others] - self._basic_columns_times(R, C))
        data_errors = np.minimum(residual_norms, input_errors)
        solve_errors = 16 * ROUNDOFF * np.sqrt(1 + squared_norms(C))
        C[np.abs(C) < np.maximum(solve_errors * min(condition, 64.0), data_errors)] = 0

        certain = np.abs(C) >= np.maximum(solve_errors, data_errors) * condition
        max_residuals = np.maximum(_NOISE * sigma_max, column_rounding)
        for j in _worth_refitting(C, certain, R.size):
            checkpoint()
            support = np.flatnonzero(certain[:, j])
            columns = np.append(self.basic[support], self.others[j])
            coefficients, residual_norm = fit_last_column(R[:, columns])
            if residual_norm <= np.linalg.norm(max_residuals[columns] * np.append(coefficients, 1)):
                C[:, j] = 0
                C[support, j] = coefficients
        return replace(self, C=C)

    def _basic_columns_times(self, R: Array, C: Array) -> Array:
        """Return R[:, basic]·C, by a copy of those columns or by padding C with zeros, whichever is smaller."""
        if C.shape[1] > len(R):
            return np.asarray(R[:, self.basic] @ C)
        padded = np.zeros((len(self.normalizers), C.shape[1]), C.dtype)
        padded[self.basic] = C
        return np.asarray(R @ padded)


def _worth_refitting(C: Array, certain: Array, factor_size: int) -> Array:
    """Return the dependences that have uncertain entries, sparsest first, for about as much work as the factor took."""
    smeared = np.flatnonzero(((C != 0) & ~certain).any(axis=0))
    support_sizes = certain[:, smeared].sum(axis=0)
    sparsest_first = np.argsort(support_sizes, kind="stable")
    work = np.cumsum(support_sizes[sparsest_first] ** 2)
    budget = min(4 * factor_size, 2**20 + factor_size // 8) + 2**16
    return np.asarray(smeared[sparsest_first][work <= budget])


def fit_last_column(M: Array) -> tuple[Array, float]:
    """Return the least-squares coefficients of M's last column on the others, and the norm of the residual."""
    zero_row = np.zeros((1, M.shape[1]), M.dtype)  # so that R is square even if M is one row short
    R = stacked_r_factor(M, zero_row)
    coefficients = lapack.solve_upper(np.asfortranarray(R[:-1, :-1]), R[:-1, -1:])
    return coefficients[:, 0], abs(R[-1, -1])


class MinimumNormProjector:
    """Moves x along the null space to where ‖metric·x‖ is least. The intercept is no part of that norm.

    Only the columns that take part in a dependence move. Let v = metric·x on those, split into basic and other entries
    so that the dependences have coefficients C of modest size. The fit depends on z = v₁ + Cv₂ alone, and the problem

        minimise ‖v₁‖² + ‖v₂‖²  subject to  v₁ + Cv₂ = z

    has the solution v₁ = y and v₂ = Cᴴy, where (I + CCᴴ)y = z. That is solved by Cholesky and one step of iterative
    refinement. The matrix factored is the smaller of I + CCᴴ and I + CᴴC.
    """

    def __init__(self, null_space: NullSpace, metric: Array) -> None:
        """`metric` has a positive weight for each column of A, and none for the intercept."""
        basic = null_space.basic
        others = null_space.others
        normalizers = null_space.normalizers
        d = len(metric)
        self._others = others
        #: How much the intercept must rise as each of the other coefficients falls by 1.
        self._intercept_row = None
        if d < len(normalizers):
            self._intercept_row = null_space.C[basic == d][0] * normalizers[others] / normalizers[d]

        involved_basic = (basic < d) & null_space.C.any(axis=1)
        involved_others = null_space.C[involved_basic].any(axis=0)
        #: Columns that are zero, or constant beside an intercept. Their coefficients become zero.
        self._zero_columns = others[~involved_others]
        self._columns = np.append(basic[involved_basic], others[involved_others])
        self._metric = metric[self._columns, None]
        if len(self._columns):  # a power of two brings the weights near 1, against overflow
            self._metric = self._metric / np.exp2(np.round(np.log2(self._metric).mean()))

        # Restate the dependences in the metric, from the smaller of the null space and the row space. Elimination,
        # unlike reflections, never mixes groups of columns that are unrelated and may be 1e20 apart in scale.
        C = null_space.C[np.ix_(involved_basic, involved_others)]
        rank, nullity = C.shape
        scales = self._metric / normalizers[self._columns, None]
        if nullity < rank:
            null_basis = np.vstack([-C, np.eye(nullity)]) * scales
            self._second, self._first, M = _column_echelon_form(null_basis)
            self._C = -M
        else:
            row_basis = np.vstack([np.eye(rank), C.conj().T]) / scales
            self._first, self._second, M = _column_echelon_form(row_basis)
            self._C = M.conj().T
        self._cholesky = np.asfortranarray(M.conj().T @ M + np.eye(M.shape[1]))
        lapack.cholesky(self._cholesky)

    @property
    def nbytes(self) -> int:
        return self._C.nbytes + self._cholesky.nbytes

    def __call__(self, x: Array) -> Array:
        """Return the projection of x, of shape (unknowns, k)."""
        C = self._C
        projected = x.copy()
        projected[self._zero_columns] = 0
        if C.size:
            v = x[self._columns] * self._metric
            z = v[self._first] + C @ v[self._second]
            y = self._solve(z)
            residual = z - y - C @ _adjoint_times(C, y)
            y += self._solve(residual)
            v[self._first] = y
            v[self._second] = _adjoint_times(C, y)
            projected[self._columns] = v / self._metric
        if self._intercept_row is not None:
            projected[-1] += self._intercept_row @ (x[self._others] - projected[self._others])
        return projected

    def _solve(self, z: Array) -> Array:
        """Return (I + CCᴴ)⁻¹z."""
        C = self._C
        if len(self._cholesky) == len(C):
            return _cholesky_solve(self._cholesky, z)
        # The Woodbury identity: (I + CCᴴ)⁻¹ = I − C(I + CᴴC)⁻¹Cᴴ.
        return np.asarray(z - C @ _cholesky_solve(self._cholesky, _adjoint_times(C, z)))


def _cholesky_solve(R: Array, B: Array) -> Array:
    """Return (RᴴR)⁻¹B."""
    return lapack.solve_upper(R, lapack.solve_upper(R, B, adjoint=True))


def _adjoint_times(M: Array, y: Array) -> Array:
    """Return Mᴴy, with no copy of M."""
    return np.asarray((y.conj().T @ M).conj().T)


def _column_echelon_form(basis: Array) -> tuple[Array, Array, Array]:
    """Find the basis of the same span that is the identity in some rows, by LU with partial pivoting.

    Return the indices of those rows, the indices of the rest, and the matrix that the rest hold.
    """
    L, order = lapack.lu_lower(basis)
    count = basis.shape[1]
    L1 = L[:count]
    L2 = L[count:]
    M = lapack.solve_upper(np.asfortranarray(L1.T), L2.T).T  # L₂L₁⁻¹
    return order[:count], order[count:], M
