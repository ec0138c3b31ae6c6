"""Covariances from the factor of `preconditioners.fixed_effects`, at a cost that is linear in the levels.

Inverting its block triangle gives

    H⁻¹ = Δ + KKᵀ,      K = ER⁻¹,      E = [−B; I],

where Δ is diagonal, with the inverse of each level's weight and zeros elsewhere. So a row or a score s, with q = sK,
has the leverage sΔsᵀ + ‖q‖², and moves coefficient j by Δⱼsⱼ + Kⱼqᵀ. Squaring that and summing over the scores S,

    varianceⱼ = Δⱼ²·Σsⱼ²  +  2Δⱼ·KⱼYⱼᵀ  +  KⱼQKⱼᵀ,      Y = Sᵀ(SK),      Q = KᵀY.

K and Y have shape (d, p) and are formed a panel of columns at a time. Only Q, of shape (p, p), is held whole. Where A
lacks full rank this is one generalised inverse, and they all agree on a coefficient that the data determine.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import ROUNDOFF, Array, norms, safe_divide
from ..core.context import checkpoint
from ..factorization.fixed_effects import fixed_effects_factor
from ..factorization.result import Factorization
from ..kernels import lapack, pool
from ..planning.fixed_effects import LEAST_PANEL_WIDTH, PANEL_VALUES, level_score_values
from ..preconditioners.base import FallsShort, Preconditioner
from ..preconditioners.fixed_effects import FixedEffectsFactor
from ..preconditioners.rank_tolerance import DEFAULT_RCOND, ROUNDING
from ..problem.equilibration import equilibrate
from ..problem.system import System
from .covariances import Bread, Covariances, SharedSums, Sums, UnitCovariance
from .level_meat import LevelMeat, MeatOfTerms
from .sandwich import unit_noise_sums

#: With a ridge, the relative error of a standard error past which the dense route is asked, if there is one.
_MAX_RELATIVE_ERROR = 1e-9
#: The rounding of a variance's terms is taken to grow with the condition number, up to this one.
_MAX_ERROR_GROWTH = 1e4


class LevelCovariances(Covariances):
    def __init__(self, system: System, factorization: Factorization) -> None:
        self._system = system
        self._factorization = factorization
        self.column_norms = system.scaling.norms
        if system.damped:
            undamped = equilibrate(system.rows, system.scaling.intercept).scaling
            self.column_norms = undamped.norms * (system.scaling.scale / undamped.scale)

    def _undamped(self) -> System:
        scaling = replace(self._system.scaling, norms=self.column_norms, damping=np.zeros(self._system.width))
        return replace(self._system, scaling=scaling)

    def norms_about_means(self) -> Array:
        """By Pythagoras, or by one more pass for a column that is nearly all mean. A set has at most one of those."""
        system = self._undamped()
        intercept = np.zeros((system.width, 1))
        intercept[-1] = 1
        products, squared_norm = system.normal_product(intercept)
        means = products[:-1, 0] / squared_norm
        squares = self.column_norms[:-1] ** 2 - means**2 * squared_norm
        for column in np.flatnonzero(squares < self.column_norms[:-1] ** 2 / 4):
            centring = -means[column] * intercept
            centring[column] = 1
            squares[column] = system.normal_product(centring)[1][0]
        return np.asarray(np.sqrt(squares))

    def without_ridge(self) -> Preconditioner:
        if not self._system.damped:
            return self._factorization.preconditioner
        factor, _ = fixed_effects_factor(self._undamped(), self._factorization.route, DEFAULT_RCOND)
        return factor

    def of(self, factor: FixedEffectsFactor) -> UnitCovariance:
        system = self._system
        bread = _LevelBread(system, factor)
        inverse_norms = np.sqrt(bread.inverse_diagonal())
        if not system.damped:
            return self._unit_covariance(factor, bread, inverse_norms, np.zeros(system.width), float(factor.rank))

        # With a ridge the classical covariance is a sandwich too, whose scores are the rows themselves.
        sums = unit_noise_sums(system, bread)
        variances, rounding = bread.variances_and_rounding(sums, 0)
        variances = np.maximum(variances, rounding)
        errors = np.sqrt(variances)
        from_factor = ROUNDOFF / factor.sigma_min * safe_divide(inverse_norms, errors)
        relative_errors = np.maximum(from_factor, safe_divide(rounding, variances))
        if relative_errors.max() > _MAX_RELATIVE_ERROR and not self._factorization.route.last_resort:
            raise FallsShort("the ridge is so small that the standard errors need the null space of A")
        hat_trace = bread.hat_trace(sums, self.column_norms)
        return self._unit_covariance(factor, bread, errors, relative_errors, hat_trace)

    def _unit_covariance(
        self, factor: FixedEffectsFactor, bread: "_LevelBread", errors: Array, relative_errors: Array, hat_trace: float
    ) -> UnitCovariance:
        return UnitCovariance(
            standard_errors=errors * bread.scales,
            relative_errors=relative_errors,
            hat_trace=hat_trace,
            bread=lambda: bread,
            meat=partial(LevelMeat, self._system, factor, bread.R_inverse),
            whiten=partial(_whiten, factor),
        )


def _whiten(factor: FixedEffectsFactor, x: Array) -> Array:
    """Return Tz, where z has the fit of x on the levels and the basic columns alone."""
    z = x * factor.normalizers[:, None]
    if factor.null_space is not None:
        z = z - factor.null_space.vectors @ z[factor.null_space.others]
    return factor.T.times(z[np.append(factor.levels, factor.basic)])


class _LevelBread(Bread):
    """Its sums are the first two terms of the variances, of shape (d, k), and EᵀY, of shape (k, p, p)."""

    def __init__(self, system: System, factor: FixedEffectsFactor) -> None:
        scaling = system.scaling
        p = len(factor.basic)
        self._E = factor.demeaning()
        self.R_inverse = np.ascontiguousarray(lapack.solve_upper(factor.T.R, np.eye(p)))
        self._delta = np.zeros(system.width)
        self._delta[factor.levels] = factor.normalizers[factor.levels] ** -2
        self._relative_rounding = ROUNDING * min(factor.condition, _MAX_ERROR_GROWTH)
        # Each slab forms K again, so it must be long enough for that to count for little.
        self.slab_rows = max(4096, system.width, self._E.nnz // (system.rows.outline.row_entries + 1))
        self.work = 4 * p + 4
        self.score_values = level_score_values(system.rows.outline, system.width)

        self.scales = scaling.scale.copy()
        #: The row of K, at unit norm, for the caller's intercept: that of the centred columns, less means times slopes.
        self._intercept_row = None
        if scaling.intercept:
            weights = np.append(-scaling.shift * scaling.scale[:-1], scaling.scale[-1])
            row = (self._E.T @ weights) @ self.R_inverse
            self.scales[-1] = norms(row[:, None])[0]
            self._intercept_row = row / (self.scales[-1] or 1.0)

    def _panels(self) -> Iterator[tuple[slice, Array]]:
        """Yield some of the columns of K at a time, with their places."""
        width = max(LEAST_PANEL_WIDTH, PANEL_VALUES // self.slab_rows)
        for lo, hi in pool.spans(0, len(self.R_inverse), width):
            checkpoint()
            yield slice(lo, hi), self._E @ self.R_inverse[:, lo:hi]

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of H⁻¹, over the squares of `scales`."""
        diagonal = self._delta.copy()
        for _, K in self._panels():
            diagonal += _row_products(K, K)
        if self._intercept_row is not None:
            diagonal[-1] = 1.0
        return diagonal

    def hat_trace(self, sums: Sums, column_norms: Array) -> float:
        """Return the sum of the leverages, given the sums for the rows of Ã."""
        _, [EY] = sums
        return float(self._delta @ column_norms**2 + np.vdot(self.R_inverse, EY))

    def leverages(self, A: Any) -> Array:
        leverages = _squared(A) @ self._delta
        for _, K in self._panels():
            q = A @ K
            leverages += _row_products(q, q)
        return np.asarray(leverages)

    def row_sums(self, A: Any, omega: Array) -> Sums:
        delta = self._delta
        k = omega.shape[1]
        direct = delta[:, None] ** 2 * (_squared(A).T @ omega)
        EY = np.empty((k, *self.R_inverse.shape))
        for columns, K in self._panels():
            q = A @ K
            for target in range(k):
                Y = A.T @ (omega[:, target, None] * q)
                direct[:, target] += 2 * delta * _row_products(K, Y)
                EY[target, :, columns] = self._E.T @ Y
        return direct, EY

    def with_meat(self, meat_of: MeatOfTerms) -> SharedSums:
        """Return sums that hold K and Y whole."""
        return _WholeTerms(self._delta, self._E, self._E @ self.R_inverse, meat_of)

    def score_sums(self, scores: Any, k: int) -> Sums:
        ones = np.ones((scores.shape[0] // k, 1))
        direct, EY = zip(*(self.row_sums(scores[target::k], ones) for target in range(k)), strict=True)
        return np.hstack(direct), np.concatenate(EY)

    def variances(self, sums: Sums) -> Array:
        """A variance that is within the rounding of its terms is zero."""
        columns = []
        for target in range(len(sums[1])):
            variances, rounding = self.variances_and_rounding(sums, target)
            columns.append(np.where(variances > rounding, variances, 0.0))
        return np.column_stack(columns)

    def variances_and_rounding(self, sums: Sums, target: int) -> tuple[Array, Array]:
        """For one right-hand side, each of shape (d,)."""
        direct = sums[0][:, target]
        EY = sums[1][target]
        Q = self.R_inverse.T @ EY
        R_inverse_Q = self.R_inverse @ Q
        variances = direct.copy()
        size_of_terms = np.abs(direct)
        for columns, K in self._panels():
            variances += _row_products(K, self._E @ R_inverse_Q[:, columns])
            size_of_terms += K**2 @ np.abs(Q.diagonal()[columns])
        if self._intercept_row is not None:
            row = self._intercept_row
            variances[-1] = row @ Q @ row
            size_of_terms[-1] = row**2 @ np.abs(Q.diagonal())
        return variances, self._relative_rounding * size_of_terms


@dataclass(frozen=True)
class _WholeTerms(SharedSums):
    """Its sums are Σsⱼ², of shape (d, k), and then each right-hand side's Y. The bread's and the meats follow."""

    delta: Array
    E: Any
    K: Array
    meat_of: MeatOfTerms

    def row_sums(self, A: Any, omega: Array) -> Sums:
        q = A @ self.K
        return _squared(A).T @ omega, *(A.T @ (weights[:, None] * q) for weights in omega.T)

    def split(self, sums: Sums) -> tuple[Sums, Sums]:
        squares, *Ys = sums
        delta = self.delta[:, None]
        cross_terms = np.column_stack([_row_products(self.K, Y) for Y in Ys])
        direct = delta**2 * squares + 2 * delta * cross_terms
        EY = np.stack([self.E.T @ Y for Y in Ys])
        return (direct, EY), tuple(map(self.meat_of, squares.T, Ys))


def _row_products(U: Array, V: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", U, V))


def _squared(A: Any) -> Any:
    """The squares of the entries of a CSR matrix that has no repeated ones."""
    return type(A)((A.data**2, A.indices, A.indptr), A.shape)
