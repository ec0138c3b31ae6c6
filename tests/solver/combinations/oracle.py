"""Least squares by the normal equations in 250-digit decimal arithmetic, and its sensitivity by LAPACK's SVD.

Nothing here comes from the solver. With no ridge, a vanishing one selects the solution of minimum norm.
"""

import decimal
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np

UNIT_ROUNDOFF = 2.0**-53
_VANISHING_RIDGE = Decimal("1e-90")


def many_digits():
    """The context in which all of this module must be used."""
    return decimal.localcontext(prec=250)


def exact(values):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(values, float))


def rounded(values):
    return np.asarray(values).astype(float)


def solve_positive_definite(K, B):
    """K⁻¹B, by Gauss-Jordan elimination."""
    M = np.hstack([K, B])
    for j in range(len(K)):
        pivot_row = M[j] / M[j, j]
        M -= np.outer(M[:, j], pivot_row)
        M[j] = pivot_row
    return M[:, len(K) :]


class Model:
    """Minimise Σ wᵢ(bᵢ − aᵢx − c)² + ridge·‖x‖², on rows of positive weight. Without an intercept, c is 0.

    A vector of `coefficients` is x and then c.
    """

    def __init__(self, A, weights, intercept, ridge):
        self.A = A
        self.weights = weights
        self.intercept = intercept
        self.ridge = ridge
        self.w = exact(weights)
        self.with_ones = exact(np.column_stack([A, np.ones(len(A))]))
        self._averaging = self.w / self.w.sum() * int(intercept)
        self._means = self._averaging @ self.with_ones[:, :-1]
        centred = self.with_ones[:, :-1] - self._means
        self._weighted_transpose = centred.T * self.w
        self._gram = self._weighted_transpose @ centred

    def on_columns(self, columns):
        return Model(self.A[:, columns], self.weights, self.intercept, self.ridge)

    def _normal_matrix(self, ridge):
        return self._gram + exact(np.eye(len(self._gram))) * (Decimal(ridge) or _VANISHING_RIDGE)

    def influence_at(self, ridge):
        """The matrix that takes b to the coefficients."""
        slopes = solve_positive_definite(self._normal_matrix(ridge), self._weighted_transpose)
        return np.vstack([slopes, self._averaging - self._means @ slopes])

    @cached_property
    def influence(self):
        return self.influence_at(self.ridge)

    def leverages(self, influence):
        return (self.with_ones * influence.T).sum(axis=1)

    @cached_property
    def _null_projector(self):
        identity = exact(np.eye(len(self._gram)))
        return solve_positive_definite(self._normal_matrix(0), identity) * _VANISHING_RIDGE

    @cached_property
    def rank(self):
        """That of A with no ridge, and with the intercept."""
        return len(self._gram) - round(self._null_projector.trace()) + self.intercept

    @property
    def has_full_rank(self):
        return self.rank == self.A.shape[1] + self.intercept

    @cached_property
    def undetermined(self):
        """A mask of the coefficients that have no standard error."""
        is_constant = rounded(self._gram.diagonal()) < 1e-100
        if self.ridge:
            return np.append(is_constant, False)
        means = np.where(is_constant, 0, self._means)
        moves_intercept = float(means @ self._null_projector @ means) > 1e-40
        return np.append(rounded(self._null_projector.diagonal()) > 1e-40, moves_intercept)

    def misfit_of_a_constant(self):
        """The residual of the best fit to a vector of ones, with no ridge, relative to the size of its terms."""
        ones = self.with_ones[:, -1]
        coefficients = self.influence_at(0) @ ones
        return self.norm(ones - self.with_ones @ coefficients) / self.norm(1 + abs(self.with_ones) @ abs(coefficients))

    def within(self, b, lower, upper):
        """The coefficients for one right-hand side within bounds, by Murty's principal pivoting."""
        K = self._normal_matrix(self.ridge)
        rhs = self._weighted_transpose @ b
        lower = exact(lower)
        upper = exact(upper)
        side = np.where(lower == upper, -1, 0)
        for _ in range(10_000):
            free = side == 0
            x = np.where(free, Decimal(0), np.where(side < 0, lower, upper))
            x[free] = solve_positive_definite(K[np.ix_(free, free)], (rhs - K @ x)[free, None])[:, 0]
            pulled_inwards = (side * (rhs - K @ x) < Decimal("-1e-150")) & (lower < upper)
            wrong = np.flatnonzero((x < lower) | (x > upper) | pulled_inwards)
            if not wrong.size:
                return np.append(x, self._averaging @ b - self._means @ x)
            j = wrong[0]
            side[j] = int(x[j] > upper[j]) - int(x[j] < lower[j])
        raise AssertionError("The oracle's pivoting did not end.")

    def norm(self, rows):
        """The weighted norm of a vector with an entry for each row."""
        return float(self.w @ rows**2) ** 0.5

    def distance(self, change):
        """How far a change in the coefficients moves the fitted values, those of the ridge rows included."""
        return float(np.hypot(self.norm(self.with_ones @ change), self.ridge**0.5 * _norm(change[:-1])))

    @cached_property
    def spectrum(self):
        return Spectrum.of(self)


def _norm(vector):
    return np.linalg.norm(rounded(vector))


@dataclass(frozen=True)
class Spectrum:
    """Of the weighted matrix with its ridge rows, on unit-norm columns.

    With an intercept, a column is centred unless it has zeros, which a sparse matrix would have to fill in.
    """

    column_norms: np.ndarray
    shift: np.ndarray
    largest: float
    smallest: float
    #: The most by which centring has shrunk a column.
    magnification: float

    @classmethod
    def of(cls, model):
        A = model.A
        d = A.shape[1]
        is_constant = np.ptp(A, axis=0) == 0
        means = np.where(is_constant, A[0], np.average(A, 0, model.weights))
        shift = means * (model.intercept & (A != 0).all(axis=0))
        roots = np.sqrt(model.weights)[:, None]
        M = np.vstack([roots * (A - shift), model.ridge**0.5 * np.eye(d)])
        M = np.column_stack([M, np.append(roots, np.zeros(d)) * model.intercept])
        norms = np.linalg.norm(M, axis=0)
        values = np.linalg.svd(M / np.where(norms > 0, norms, 1), compute_uv=False)
        rank = d + model.intercept if model.ridge else model.rank
        if not rank:
            return cls(norms, shift, 1.0, 1.0, 1.0)
        shrinkage = np.linalg.norm(roots * A, axis=0) / np.where(norms[:d] > 0, norms[:d], np.inf)
        return cls(norms, shift, values[0], values[rank - 1], shrinkage.max(initial=1))

    @property
    def condition(self):
        return self.largest / max(self.smallest, 1e-300)

    @property
    def rank_is_clear(self):
        """Whether the least singular value is above the cut-offs in the docs, 1e-13 and 1.8e-15 of the values sent."""
        return self.condition < 3e12 and self.smallest > 2e-14 * self.magnification

    @property
    def spread(self):
        """The ratio of the longest column to the shortest."""
        norms = self.column_norms[:-1][self.column_norms[:-1] > 0]
        return norms.max() / norms.min() if norms.size else 1.0

    def scaled_norm(self, coefficients, b_mean=0):
        """The norm of the coefficients on these columns."""
        centred_intercept = coefficients[-1] + exact(self.shift) @ coefficients[:-1] - b_mean
        return _norm(rounded(np.append(coefficients[:-1], centred_intercept)) * self.column_norms)


def covariance_root(model, estimator, residuals, covariance, groups):
    """Return L, where LLᵀ is the covariance of `estimator` @ b by statsmodels' formulas, and the degrees of freedom."""
    n = len(residuals)
    leverages = model.leverages(model.influence)
    freedom = n - leverages.sum()
    if freedom < 1e-30:
        return np.full((len(estimator), 1), np.nan), 0.0
    scores = estimator * residuals
    if covariance == "classical":
        root = estimator * np.sqrt((model.w @ residuals**2) / freedom / model.w)
    elif covariance == "cluster":
        sums = np.array([scores[:, groups == group].sum(axis=1) for group in np.unique(groups)])
        root = sums.T * (Decimal(len(sums)) / (len(sums) - 1) * (n - 1) / freedom).sqrt()
    elif covariance == "hc0":
        root = scores
    elif covariance == "hc1":
        root = scores * (n / freedom).sqrt()
    elif covariance == "hc2":
        root = scores / np.sqrt(1 - leverages)
    else:
        root = scores / (1 - leverages)
    return rounded(root), float(freedom)


def standard_errors(model, residuals, covariance, groups):
    """Return the standard errors and the degrees of freedom."""
    root, freedom = covariance_root(model, model.influence, residuals, covariance, groups)
    return np.linalg.norm(root, axis=1), freedom


def tested_directions(model, has_constant):
    """The rows that take fitted values to their coordinates in an orthonormal basis of the fits, less the constant."""
    basis = []
    for column in [model.with_ones[:, -1]] * has_constant + list(model.with_ones[:, :-1].T):
        rest = column - sum((unit * (model.w @ (unit * column)) for unit in basis), Decimal(0))
        square = model.w @ rest**2
        if square > Decimal("1e-150") * (model.w @ column**2):
            basis.append(rest / square.sqrt())
    return np.array(basis[has_constant:], object).reshape(-1, len(model.w)) * model.w
