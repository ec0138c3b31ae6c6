"""The factor of a matrix that lacks full rank, or has fewer rows than columns."""

from collections.abc import Callable

import numpy as np

from solver.core.arrays import ROUNDOFF, Array, norms, squares
from solver.core.context import checkpoint
from solver.factors.base import NOISE, Factor
from solver.kernels import lapack
from solver.kernels.householder import stacked_triangle
from solver.problem.scaling import Survey


class Truncated(Factor):
    """R ≈ U·diag(values)·Vh, in the directions kept.

    The shortest x on unit-norm columns is not the shortest in the caller's units, and the intercept is no part of that
    norm. So each step is projected on the row space of A as the caller sent it, unless `scaled_norm` is set.
    """

    def __init__(self, R: Array, U: Array, values: Array, Vh: Array, survey: Survey, scaled_norm: bool = False) -> None:
        self.R, self.units, self.rank = R, survey.units, len(values)
        self.U, self.values, self.Vh, self.scaled_norm = U, values, Vh, scaled_norm
        self.largest, self.smallest = (float(values[0]), float(values[-1])) if self.rank else (1.0, 1.0)
        self._slopes = d = len(survey.shift)
        relations, basic = self._echelon(survey.intercept)
        others = np.ones(len(self.units), bool)
        others[basic] = False
        #: The columns, the intercept's last, that take part in some linear dependence.
        self.dependent = others.copy()
        self.dependent[basic] = relations[:, others].any(axis=1)
        self._through_intercept = relations[0, :d] * self.units[:d] / self.units[d] if survey.intercept else None
        metric = (self.units if scaled_norm else survey.scale)[:d, None]
        self._metric = metric / np.exp2(np.round(np.log2(metric).mean()))
        span = relations[survey.intercept :, :d].conj().T * self.units[:d, None] / self._metric
        # Elimination, unlike reflections, never mixes groups of columns that have nothing to do with each other and
        # may be 1e20 apart in scale. It leaves a well-conditioned basis, for which the normal equations are enough.
        self._span = lapack.lower_factor(span)
        self._gram_root = np.asfortranarray(self._span.conj().T @ self._span)
        lapack.cholesky(self._gram_root)

    def _echelon(self, intercept: bool) -> tuple[Array, Array]:
        """The rows of Vh combined so that the `basic` columns hold the identity, with rounding noise set to zero."""
        favour = np.ones(len(self.units))
        favour[-1] = 2.0**30 if intercept else 1.0
        T, order = lapack.pivoted_triangle(self.Vh * favour)
        T /= favour[order]
        rest = lapack.solve_upper(T[:, : self.rank], T[:, self.rank :])
        # Setting an entry to zero moves a null vector by that much, so only what A cannot tell from noise may go.
        noise = 16 * ROUNDOFF * np.sqrt(1 + squares(rest))
        rest[np.abs(rest) < noise * min(self.condition, 64.0)] = 0
        self._simplify(rest, np.abs(rest) >= noise * self.condition, order)
        relations = np.empty_like(T)
        relations[:, order] = np.hstack([np.eye(self.rank), rest])
        return relations, order[: self.rank]

    def _simplify(self, rest: Array, certain: Array, order: Array) -> None:
        """Refit each relation, a column of `rest`, on its `certain` entries alone, if A allows that.

        Ill-conditioning blurs a plain relation, such as a repeated column, over all the other columns. Where those are
        on a far smaller scale, the minimum norm would trade on the blur.
        """
        blurred = np.flatnonzero(((rest != 0) & ~certain).any(axis=0))
        sizes = certain[:, blurred].sum(axis=0)
        # The plainest first, for about as much work as the factor itself took.
        affordable = np.cumsum(np.sort(sizes) ** 2) <= 4 * self.Vh.size + 2**16
        for j in blurred[np.argsort(sizes, kind="stable")][affordable]:
            checkpoint()
            used = np.flatnonzero(certain[:, j])
            T = stacked_triangle(self.values[:, None] * self.Vh[:, order[[*used, self.rank + j]]])
            weights = lapack.solve_upper(np.asfortranarray(T[:-1, :-1]), T[:-1, -1:])
            if abs(T[-1, -1]) <= NOISE * self.largest * np.sqrt(1 + squares(weights)[0]):
                rest[:, j] = 0
                rest[used, j] = weights[:, 0]

    def with_scaled_norm(self, survey: Survey) -> "Truncated":
        return Truncated(self.R, self.U, self.values, self.Vh, survey, scaled_norm=True)

    def spoils(self, x: Array, residual: Array, b_norms: Array) -> bool:
        """Whether making x short has cost it the fit.

        The directions dropped are null only to within rcond and rounding. With columns of very different scales, as in
        a polynomial fit, the shortest x can lie so far along them that this shows.
        """
        x = x * self.units[:, None]
        kept = self.Vh @ x
        dropped = x - self.Vh.conj().T @ kept
        spill = np.hypot(norms(self.R @ dropped), ROUNDOFF * self.largest * norms(dropped))
        return bool(((norms(dropped) > 10 * norms(kept)) & (spill > 0.1 * residual + 1e-8 * b_norms)).any())

    def kept(self, g: Array) -> Array:
        return np.asarray(self.Vh @ super().kept(g))

    def whiten(self, g: Array) -> Array:
        return np.asarray(self.kept(g) / self.values[:, None])

    def color(self, y: Array) -> Array:
        return self.shortest(self.Vh.conj().T @ (y / self.values[:, None]) / self.units[:, None])

    def fit(self, c: Array) -> Array:
        return self.color(self.U.conj().T @ c)

    def shortest(self, x: Array) -> Array:
        slopes = x[: self._slopes] * self._metric
        short: Array = np.zeros_like(slopes)
        for _ in range(2):
            y = lapack.solve_upper(self._gram_root, self._span.conj().T @ (slopes - short), adjoint=True)
            short += self._span @ lapack.solve_upper(self._gram_root, y)
        short /= self._metric
        if self._through_intercept is None:
            return short
        return np.vstack([short, x[-1] + self._through_intercept @ (x[:-1] - short)])

    def damped(self, shift: float) -> Callable[[Array], Array]:
        return lambda g: np.sqrt(squares(g / np.hypot(self.values, shift)[:, None]))
