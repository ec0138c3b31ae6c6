"""The meat SᴴS of a sandwich, for the scores S, on a dense factor RᴴR = H.

The F test takes it as R⁻ᴴSᴴSR⁻¹, and the covariance is R⁻¹ times that times R⁻ᴴ. To sum SᴴS itself is quickest, but
squares the condition number of A. Where that would cost digits, the R factor of S is kept instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.context import checkpoint
from ..kernels import lapack, pool
from ..kernels.householder import stacked_r_factor
from ..matrices.sparse import sparse_gram
from ..planning.extras import product_slab_rows
from ..planning.planner import STATISTICS_CONDITION
from ..preconditioners.rank_tolerance import ROUNDING
from ..problem.block import Block
from ..problem.system import System
from .covariances import Meat, Sandwich, SharedSums, Sums
from .dense_algebra import in_callers_units, product
from .wald import Hypothesis, WaldProblem

#: Past these the meats cost more than the sums of squares, or are unlikely to give the variances all their digits.
_SHARING_TARGETS = 2
_SHARING_CONDITION = 50


def dense_meat(system: System, inverse: Array, condition: float) -> Meat:
    """`inverse` is R⁻¹. With a ridge, the factor's `condition` says nothing of A's. A wide A has a smaller R factor."""
    if condition > STATISTICS_CONDITION or system.damped or system.rows.outline.rows < system.width:
        return _TriangularMeat(system, inverse)
    return _GramMeat(system, inverse, condition)


class _GramMeat(Meat):
    """Its terms are the upper triangle of SᴴS."""

    def __init__(self, system: System, inverse: Array, condition: float) -> None:
        self._scaling = system.scaling
        self._inverse = inverse
        self._relative_rounding = ROUNDING * condition**2
        is_dense = system.rows.outline.nonzeros is None
        self._shares = is_dense and len(system.targets.scale) <= _SHARING_TARGETS and condition <= _SHARING_CONDITION

    def of_rows(self, block: Block) -> Array:
        return block.gram(self._scaling, block.A.dtype)

    def of_scores(self, scores: Any) -> Array:
        if isinstance(scores, np.ndarray):
            return np.asarray(scores.conj().T @ scores)
        if scores.dtype.kind == "c":
            return np.asarray((scores.conj().T @ scores).toarray())
        return sparse_gram(scores)

    def wald_problem(self, sandwich: Sandwich, place: int, hypothesis: Hypothesis, floor: float) -> WaldProblem:
        M = self._whitened(sandwich.meats[place])
        rounding = floor + self._relative_rounding * float(M.diagonal().max())
        return WaldProblem(M, hypothesis.fitted[:, place], hypothesis.constant, rounding)

    def shared_with(self, bread: Any) -> SharedSums | None:
        return _MeatsAlone(bread.variances_from_meat) if self._shares else None

    def sandwich_root(self, total: Array) -> Array:
        return product(in_callers_units(self._inverse, self._scaling), _semidefinite_root(self._whitened(total)))

    def _whitened(self, total: Array) -> Array:
        M = np.triu(total)
        M += np.triu(total, 1).conj().T
        M = product(M, self._inverse)
        return product(self._inverse.conj().T, M)


@dataclass(frozen=True)
class _MeatsAlone(SharedSums):
    """A meat takes half the operations of the bread's sums of squares, and then gives the variances too."""

    variances_from_meat: Callable[[Array], Array | None]

    def row_sums(self, A: Any, omega: Array) -> Sums:
        if not isinstance(A, np.ndarray):  # a shard may load sparse rows that it did not describe as such
            A = A.toarray()
        scores = (A * roots[:, None] for roots in np.sqrt(omega).T)
        return tuple(S.conj().T @ S for S in scores)

    def split(self, sums: Sums) -> tuple[Sums | None, Sums]:
        columns = []
        for M in sums:
            variances = self.variances_from_meat(M)
            if variances is None:
                return None, sums
            columns.append(variances)
        return (np.column_stack(columns),), sums


def _semidefinite_root(M: Array) -> Array:
    """Return L with LLᴴ = M, by Cholesky factorization with pivoting, which keeps the digits of M's small rows."""
    R = np.array(M, order="F")
    if not R.size:
        return R
    order, rank = lapack.pivoted_cholesky(R, 0.0)
    R = np.triu(R[:rank])
    # No entry exceeds its row's pivot, unless both are rounding error.
    pivots = np.abs(R.diagonal())[:, None]
    R *= pivots / np.maximum(np.abs(R), pivots)
    L = np.empty((len(M), rank), M.dtype)
    L[order] = R.conj().T
    return L


@dataclass(frozen=True)
class _Triangle:
    """The R factor of some of the scores. Two add up as their Gram matrices do."""

    R: Array

    def __add__(self, other: "_Triangle") -> "_Triangle":
        return _Triangle(stacked_r_factor(self.R, other.R))


class _TriangularMeat(Meat):
    def __init__(self, system: System, inverse: Array) -> None:
        self._scaling = system.scaling
        self._no_targets = system.without_b().targets
        self._inverse = inverse

    def of_rows(self, block: Block) -> _Triangle:
        return _Triangle(block.r_factor(self._scaling, self._no_targets))

    def of_scores(self, scores: Any) -> _Triangle:
        count, width = scores.shape
        R = np.empty((0, width), scores.dtype)
        for lo, hi in pool.spans(0, count, max(width, product_slab_rows(width))):
            checkpoint()
            slab = scores[lo:hi]
            R = stacked_r_factor(R, slab if isinstance(slab, np.ndarray) else slab.toarray())
        return _Triangle(R)

    def wald_problem(self, sandwich: Sandwich, place: int, hypothesis: Hypothesis, floor: float) -> WaldProblem:
        whitened = product(sandwich.meats[place].R, self._inverse)
        M = whitened.T @ whitened
        rounding = floor + ROUNDING * float(M.diagonal().max())
        return WaldProblem(M, hypothesis.fitted[:, place], hypothesis.constant, rounding)

    def sandwich_root(self, total: _Triangle) -> Array:
        whitened = product(total.R, self._inverse)
        return product(in_callers_units(self._inverse, self._scaling), whitened.conj().T)
