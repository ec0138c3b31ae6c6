"""The robust F test on the factor of `preconditioners.fixed_effects`, at a cost that is linear in the levels.

Split the scores, on unit-norm columns, as [Z X], where Z has the levels. In the orthonormal basis that T gives, the
meat is

    M = [D       WR⁻¹]      D = ZᵀZ,      W = ZᵀX − DB,
        [R⁻ᵀWᵀ   Q   ],

and the bread has summed Q already. If no score touches two levels, as for hc0 to hc3 and for clusters within levels,
D is diagonal, and one step of block elimination leaves a test with the meat Q − R⁻ᵀWᵀD⁻¹WR⁻¹, of shape (p, p).
Otherwise M is formed, if the levels are few enough.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import Array
from ..core.context import checkpoint
from ..kernels import pool
from ..matrices.sparse import scale_columns, scale_rows, sparse_gram
from ..planning.fixed_effects import LEAST_PANEL_WIDTH, MOST_CROSSED_LEVELS, PANEL_VALUES
from ..preconditioners.fixed_effects import FixedEffectsFactor
from ..preconditioners.rank_tolerance import ROUNDING
from ..problem.block import Block
from ..problem.level_sums import block_level_sums
from ..problem.system import System
from .covariances import Meat, Sandwich, SharedSums
from .wald import Hypothesis, NoTest, WaldProblem


@dataclass(frozen=True)
class _Term:
    """ZᵀZ and ZᵀX, both sparse and on the columns of Ã. They are None if scores cross too many levels."""

    ZZ: Any = None
    ZX: Any = None

    def __add__(self, other: "_Term") -> "_Term":
        if self.ZZ is None or other.ZZ is None:
            return _Term()
        return _Term(self.ZZ + other.ZZ, self.ZX + other.ZX)


@dataclass(frozen=True)
class _Blocks:
    """D, which is sparse, and W, which may be."""

    D: Any
    W: Any


#: From the bread's Σsⱼ², of shape (d,), and its Y, of shape (d, p).
MeatOfTerms = Callable[[Array, Array], _Blocks]


class LevelMeat(Meat):
    def __init__(self, system: System, factor: FixedEffectsFactor, R_inverse: Array) -> None:
        self._scaling = system.scaling
        self._levels = factor.levels
        self._basic = factor.basic
        self._level_scales = 1 / system.scaling.normalizers[factor.levels]
        self._B = factor.T.B
        self._R = factor.T.R
        self._R_inverse = R_inverse
        self._relative_rounding = ROUNDING * factor.condition

    def of_rows(self, block: Block) -> _Term:
        [sums] = block_level_sums(self._scaling, block)
        layout = sums.layout
        occupied = self._levels - layout.sets[0][0]
        places = np.empty(layout.width, int)
        others = np.append(layout.indicators, layout.numbers)
        places[others] = np.arange(len(others))
        ZX = scipy.sparse.csr_array(scipy.sparse.hstack([sums.ZF, scipy.sparse.csr_array(sums.ZN)]))
        return _Term(_diagonal_matrix(sums.ZZ[occupied]), ZX[occupied][:, places[self._basic]])

    def of_scores(self, scores: Any) -> _Term:
        Z = scores[:, self._levels]
        Z.eliminate_zeros()
        if np.diff(Z.indptr).max() <= 1:
            ZZ = _diagonal_matrix(np.bincount(Z.indices, Z.data**2, len(self._levels)))
        elif len(self._levels) <= MOST_CROSSED_LEVELS:
            ZZ = scipy.sparse.csr_array(sparse_gram(Z))
        else:
            return _Term()
        return _Term(ZZ, scipy.sparse.csr_array(Z.T @ scores[:, self._basic]))

    def shared_with(self, bread: Any) -> SharedSums | None:
        """W is then held dense, so B must be at least half full."""
        if 2 * self._B.nnz < len(self._levels) * len(self._basic):
            return None
        shared: SharedSums = bread.with_meat(self._of_terms)
        return shared

    def _of_terms(self, squares: Array, Y: Array) -> _Blocks:
        """On the levels, Σsⱼ² is the diagonal of D and Y is WR⁻¹, but for the scales of the columns."""
        D = _diagonal_matrix(squares[self._levels] * self._level_scales**2)
        coupling = Y.take(self._levels, axis=0) * self._level_scales[:, None]
        return _Blocks(D, coupling @ self._R)

    def _blocks(self, total: _Term | _Blocks) -> _Blocks | None:
        if isinstance(total, _Blocks):
            return total
        if total.ZZ is None:
            return None
        D = scale_columns(scale_rows(total.ZZ, self._level_scales), self._level_scales)
        ZX = scale_columns(scale_rows(total.ZX, self._level_scales), 1 / self._scaling.normalizers[self._basic])
        return _Blocks(D, scipy.sparse.csr_array(ZX - D @ self._B))

    def wald_problem(
        self, sandwich: Sandwich, place: int, hypothesis: Hypothesis, floor: float
    ) -> WaldProblem | NoTest:
        blocks = self._blocks(sandwich.meats[place])
        if blocks is None:
            return "many_levels"
        D = blocks.D
        W = blocks.W
        _, EY = sandwich.bread_sums
        Q = self._R_inverse.T @ EY[place]
        variances = D.diagonal()
        greatest = float(max(variances.max(), Q.diagonal().max(initial=0)))
        rounding = floor + self._relative_rounding * greatest
        fitted = hypothesis.fitted[:, place]
        if D.count_nonzero() > np.count_nonzero(variances):
            coupling = W @ self._R_inverse
            M = np.block([[D.toarray(), coupling], [coupling.T, Q]])
            return WaldProblem(M, fitted, hypothesis.constant, rounding)

        # A level with no variance cannot be eliminated. The constant, which is not tested, can make up for one.
        has_variance = variances > floor + ROUNDING * greatest
        if np.count_nonzero(~has_variance) > (hypothesis.constant is not None):
            return "singular"
        inverse_deviations = np.where(has_variance, variances, np.inf) ** -0.5
        W = _diagonal_matrix(inverse_deviations) @ W

        def eliminate(vector: Array) -> tuple[Array, Array]:
            """Return the levels' part, at unit variance, and what is then left of the others'."""
            levels = vector[: len(variances)]
            standardized = levels * inverse_deviations
            rest = vector[len(variances) :] - (W.T @ standardized) @ self._R_inverse
            return standardized, np.append(levels[~has_variance], rest)

        y_levels, y_rest = eliminate(fitted)
        schur_complement = self._schur_complement(Q, W)
        if hypothesis.constant is None:
            return WaldProblem(schur_complement, y_rest, None, rounding, float(y_levels @ y_levels))

        # Of the levels, only the direction of the constant stays in the test. It is scaled to the others' variance.
        u_levels, u_rest = eliminate(hypothesis.constant)
        u_norm = np.linalg.norm(u_levels)
        y_along = y_levels @ u_levels / u_norm
        y_across = y_levels - y_along * u_levels / u_norm
        M = np.pad(schur_complement, (len(y_rest) + 1 - len(Q), 0))
        M[0, 0] = greatest
        y = np.append(greatest**0.5 * y_along, y_rest)
        u = np.append(greatest**0.5 * u_norm, u_rest)
        return WaldProblem(M, y, u, rounding, float(y_across @ y_across))

    def _schur_complement(self, Q: Array, W: Any) -> Array:
        """Overwrite Q with Q − (WR⁻¹)ᵀ(WR⁻¹), a panel of columns at a time."""
        for lo, hi in pool.spans(0, len(Q), max(LEAST_PANEL_WIDTH, PANEL_VALUES // max(W.shape))):
            checkpoint()
            Q[:, lo:hi] -= self._R_inverse.T @ (W.T @ (W @ self._R_inverse[:, lo:hi]))
        return Q


def _diagonal_matrix(values: Array) -> Any:
    places = np.arange(len(values) + 1)
    return scipy.sparse.csr_array((values, places[:-1], places), (len(values), len(values)))
