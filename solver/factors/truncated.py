"""The factor of a matrix that lacks full rank, or has fewer rows than columns."""

from collections.abc import Callable

import numpy as np

from solver.arrays import ROUNDOFF, Array, squares
from solver.factors.base import Factor
from solver.kernels import lapack
from solver.matrices.frame import Frame


class Truncated(Factor):
    """R ≈ U·diag(values)·Vh, in the directions kept.

    The shortest x on unit-norm columns is not the shortest in the caller's units, and the intercept is no part of that
    norm. So each step is projected on the row space of A as the caller sent it.
    """

    def __init__(self, R: Array, U: Array, values: Array, Vh: Array, frame: Frame) -> None:
        self.R, self.units, self.rank = R, frame.units, len(values)
        self.U, self.values, self.Vh = U, values, Vh
        self.largest, self.smallest = (float(values[0]), float(values[-1])) if self.rank else (1.0, 1.0)
        self._slopes = d = len(frame.shift)
        relations, basic = self._echelon(frame.intercept)
        others = np.ones(len(self.units), bool)
        others[basic] = False
        #: The columns, the intercept's last, that take part in some linear dependence.
        self.dependent = others.copy()
        self.dependent[basic] = relations[:, others].any(axis=1)
        self._through_intercept = relations[0, :d] * self.units[:d] / self.units[d] if frame.intercept else None
        self._to_caller = frame.scale[:d, None] / np.exp2(np.round(np.log2(frame.scale[:d]).mean()))
        span = relations[frame.intercept :, :d].conj().T * self.units[:d, None] / self._to_caller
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
        noise = 16 * ROUNDOFF * min(self.condition, 64.0) * np.sqrt(1 + squares(rest))
        rest[np.abs(rest) < noise] = 0
        relations = np.empty_like(T)
        relations[:, order] = np.hstack([np.eye(self.rank), rest])
        return relations, order[: self.rank]

    def kept(self, g: Array) -> Array:
        return np.asarray(self.Vh @ super().kept(g))

    def whiten(self, g: Array) -> Array:
        return np.asarray(self.kept(g) / self.values[:, None])

    def color(self, y: Array) -> Array:
        return self.shortest(self.Vh.conj().T @ (y / self.values[:, None]) / self.units[:, None])

    def fit(self, c: Array) -> Array:
        return self.color(self.U.conj().T @ c)

    def shortest(self, x: Array) -> Array:
        slopes = x[: self._slopes] * self._to_caller
        short: Array = np.zeros_like(slopes)
        for _ in range(2):
            y = lapack.solve_upper(self._gram_root, self._span.conj().T @ (slopes - short), adjoint=True)
            short += self._span @ lapack.solve_upper(self._gram_root, y)
        short /= self._to_caller
        if self._through_intercept is None:
            return short
        return np.vstack([short, x[-1] + self._through_intercept @ (x[:-1] - short)])

    def damped(self, shift: float) -> Callable[[Array], Array]:
        return lambda g: np.sqrt(squares(g / np.hypot(self.values, shift)[:, None]))
