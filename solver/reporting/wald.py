"""The Wald test that every coefficient but the constant is zero.

Take an orthonormal basis of the range of Ã. In it, let y be the fitted values and u the column of ones. The hypothesis
is that the fit is constant, or Pᵀy = 0, where the q columns of P are an orthonormal basis of all that is orthogonal to
u. With no constant in the model, P = I. If M is the covariance of y, then

    F = (Pᵀy)ᵀ(PᵀMP)⁻¹(Pᵀy) / q.

The classical M is s²·I, and a sandwich's is its meat. F does not depend on how the model is written, so the constant
may be an intercept, a column or a full set of indicators, and columns may depend on one another. Nor does the condition
number of A enter that of M.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..core.arrays import Array, norms, squared_norms
from ..kernels import lapack
from ..planning.planner import NoMeat

#: Why there is no F test.
NoTest = Literal["only_constant", "few_clusters", "singular", "many_levels"] | NoMeat


@dataclass(frozen=True)
class FTest:
    #: For each right-hand side, and NaN where there is none.
    statistic: Array
    #: The number of coefficients that are tested, which is the degrees of freedom of F's numerator.
    restrictions: Array
    obstacles: frozenset[NoTest] = frozenset()

    @classmethod
    def undefined(cls, targets: int, restrictions: int, obstacle: NoTest | None) -> "FTest":
        obstacles = frozenset([obstacle] if obstacle else [])
        return cls(np.full(targets, np.nan), np.full(targets, restrictions), obstacles)


@dataclass(frozen=True)
class Hypothesis:
    """That the fit is constant. Its vectors are in the coordinates of `UnitCovariance.whiten`."""

    #: The fitted values, with a column for each right-hand side.
    fitted: Array
    #: The column of ones, if the model can fit it.
    constant: Array | None

    @property
    def restrictions(self) -> int:
        return len(self.fitted) - (self.constant is not None)


@dataclass(frozen=True)
class WaldProblem:
    """For one right-hand side. `fitted` is y and `constant` is u, each of one dimension."""

    meat: Array
    fitted: Array
    constant: Array | None
    #: An eigenvalue of the meat that is no greater than this is rounding error.
    rounding: float
    #: The part of the statistic from coordinates that were eliminated beforehand.
    eliminated: float = 0.0

    def statistic(self) -> float:
        """Return qF, or NaN if PᵀMP is singular to rounding."""
        M = self.meat
        y = self.fitted
        if self.constant is not None:
            M, y = _orthogonal_to(self.constant, M, y)
        if not len(y):
            return self.eliminated
        if not M.diagonal().max() > self.rounding:  # LAPACK takes its first pivot whatever the tolerance
            return np.nan
        R = np.array(M, order="F")
        order, rank = lapack.pivoted_cholesky(R, self.rounding)
        if rank < len(y):
            return np.nan
        whitened = lapack.solve_upper(R, y[order, None], adjoint=True)
        return self.eliminated + float(squared_norms(whitened)[0])


def explained_squares(fitted: Array, constant: Array | None) -> Array:
    """Return ‖Pᵀy‖² for each column y of `fitted`."""
    if constant is None:
        return squared_norms(fitted)
    unit = _unit(constant)
    return squared_norms(fitted - np.outer(unit, unit @ fitted))


def _orthogonal_to(u: Array, M: Array, y: Array) -> tuple[Array, Array]:
    """Return PᵀMP and Pᵀy. P is the rest of the Householder reflection I − 2vvᵀ whose last column is along u."""
    v = _unit(u)
    v[-1] += np.copysign(1.0, v[-1])
    v = _unit(v)
    Mv = M @ v
    w = 2 * (Mv - (v @ Mv) * v)
    reflected = M[:-1, :-1] - np.outer(v[:-1], w[:-1])
    reflected -= np.outer(w[:-1], v[:-1])
    return reflected, (y - 2 * (v @ y) * v)[:-1]


def _unit(vector: Array) -> Array:
    return np.asarray(vector / norms(vector[:, None]))
