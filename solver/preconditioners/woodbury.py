"""The preconditioner of a ridge problem from a sketch with fewer rows than A has columns.

A ridge λ already holds every direction whose singular value σ is well under √λ. So a sketch need only capture the rest,
which are as many as the effective dimension

    d_λ = Σ σ²/(σ² + λ).

With m rows it acts as it would on a matrix of rank d_λ, and the rate is near d_λ/m, however large d is.

Let B = SÃ, of shape (m, d), and H = BᴴB + D². With C = BD⁻¹ and h = D⁻¹g, the Woodbury identity gives

    K = I + CCᴴ = RᴴR,    y = K⁻¹Ch,    z = h − Cᴴy,    H⁻¹g = D⁻¹z,    gᴴH⁻¹g = ‖y‖² + ‖z‖².

So the only factor is m×m. It takes m²d + m³/3 operations, and H⁻¹g then takes two passes over B.

z is a difference, which cancels as the ridge falls: an error E in K is a relative error of up to ‖E‖ in H⁻¹, however
large K is. That slows the steps, but cannot make an iterate look better than it is. The true y is the one that
minimises ‖y‖² + ‖h − Cᴴy‖², so with any other that sum is above gᴴH⁻¹g.

Source: J. Lacotte and M. Pilanci, "Effective Dimension Adaptive Sketching Methods for Faster Regularized Least-Squares
Optimization", 2020.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Array, squared_norms
from ..kernels import lapack, pool
from ..kernels.cholesky import blocked_cholesky
from ..problem.scaling import ColumnScaling
from .base import FallsShort, Preconditioner
from .wide_algebra import WideMatrix

RIDGE_TOO_SMALL = "the ridge is too small beside A for a sketch of fewer rows than columns"

#: The ‖E‖ that is put up with. Its eigenvalues have both signs and most are far smaller, so it costs few steps.
_MOST_FACTOR_ERROR = 0.2
#: Rounding errors are nearly independent, so in single precision ‖E‖ is at least about this times tr K/√m.
_SINGLE_ERROR = 1e-7
#: The most that the intercept's stand-in ridge may add to an eigenvalue of M⁻¹H, where M = ÃᴴÃ + D².
_INTERCEPT_DISTORTION = 1 / 16
#: Up to this many rows the traces of K⁻¹ and K⁻² are exact. Past it they come from so many random vectors.
_EXACT_TRACE_ROWS = 256
_TRACE_PROBES = 32
_POWER_STEPS = 3


class WoodburyPreconditioner(Preconditioner):
    """Whoever builds it sets the estimates of the singular values, and of the effective dimension.

    `damping` is the diagonal of D, with no zero in it. `single` allows K in single precision, where that proves good
    enough. Raises `FallsShort` if even double precision does not.
    """

    def __init__(self, sketch: WideMatrix, damping: Array, normalizers: Array, single: bool = False) -> None:
        self.sketch = sketch
        self.damping = damping
        self.normalizers = normalizers
        self.rank = len(damping)
        trace = float(np.sum((normalizers / damping) ** 2))  # as the sketch keeps the columns' norms
        self.single = single and _SINGLE_ERROR * trace / sketch.rows**0.5 < _MOST_FACTOR_ERROR
        R = self._factor(sketch.values.dtype) if self.single else None
        if R is None:
            self.single = False
            R = self._factor(sketch.dtype)
        if R is None:
            raise FallsShort(RIDGE_TOO_SMALL)
        self._R = R

    def _factor(self, dtype: Any) -> Array | None:
        """Return R, computed in `dtype`, or None if E = K − RᴴR is too large."""
        K = self.sketch.gram(self.damping, dtype)
        K[np.diag_indices(len(K))] += 1
        if not blocked_cholesky(K):
            return None
        R = K.astype(self.sketch.dtype, copy=False)

        def times_error(y: Array) -> Array:
            exact = y + self.sketch.times(self.sketch.adjoint_times(y) / self.damping[:, None] ** 2)
            return np.asarray(exact - ((R @ y).conj().T @ R).conj().T)

        if spectral_radius(times_error, len(R), R.dtype) <= _MOST_FACTOR_ERROR:
            return R
        return None

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.sketch.values.nbytes

    def apply(self, g: Array) -> tuple[Array, Array]:
        D = self.damping[:, None]
        h = g / D
        y = self._solve_k(self.sketch.times(h / D))
        z = h - self.sketch.adjoint_times(y) / D
        return z / D, squared_norms(y) + squared_norms(z)

    def sketched_solution(self, Sb: Array) -> Array:
        """Return the x that minimises ‖Bx − Sb‖² + ‖Dx‖², which is D⁻¹CᴴK⁻¹Sb."""
        return np.asarray(self.sketch.adjoint_times(self._solve_k(Sb)) / self.damping[:, None] ** 2)

    def _solve_k(self, v: Array) -> Array:
        return lapack.solve_upper(self._R, lapack.solve_upper(self._R, v, adjoint=True))

    def shifted_norm(self, shift: float) -> Callable[[Array], Array]:
        """A shift is a larger ridge, so it takes a K of its own."""
        damping = np.hypot(self.damping, shift * self.normalizers)
        shifted = WoodburyPreconditioner(self.sketch, damping, self.normalizers, self.single)
        return lambda g: np.sqrt(shifted.apply(g * self.normalizers[:, None])[1])

    def estimate_dimension(self, sampled_from: float) -> float:
        """Estimate d_λ, with the intercept counted. `sampled_from` is the n of the sketch's law.

        The sketch's own effective dimension, f = m − tr K⁻¹, falls short of A's: to sketch is to raise the ridge by a
        factor q = (1 − f/n)/(1 − f/m). That is large where f is near m. But tr K⁻² gives the slope s of log f against
        the log of the raised ridge, along which f is carried back to λ. It is the greater of

            f·(1 + s·log q),      which is right if the singular values fall geometrically, and
            f/(1 − s + s/q),      which is right if they are all equal.
        """
        first, second = self._traces_of_inverse()
        m = self.sketch.rows
        f = m - first
        if f < 1e-3 or m >= sampled_from:
            return max(f, 0.0)
        if not second > 0:
            return math.inf
        q = (1 - f / sampled_from) * m / first
        fall = first - second  # −df/d(log λ)
        s = float(np.clip(fall / f / (second / first + fall / (sampled_from - f)), 0, 1))
        return float(f * max(1 + s * math.log(q), 1 / (1 - s + s / q)))

    def _traces_of_inverse(self) -> tuple[float, float]:
        """Return tr K⁻¹ and tr K⁻², as Σ vᴴK⁻¹v and Σ ‖K⁻¹v‖² over vectors with E[Σ vvᴴ] = I (Hutchinson's way)."""
        m = self.sketch.rows
        if m <= _EXACT_TRACE_ROWS:
            probes = np.eye(m)
        else:
            probes = np.random.default_rng(0).choice([-1.0, 1.0], (m, _TRACE_PROBES)) / _TRACE_PROBES**0.5

        def traces_over(span: tuple[int, int]) -> Array:
            half = lapack.solve_upper(self._R, probes[:, slice(*span)], adjoint=True)
            whole = lapack.solve_upper(self._R, half)
            return np.array([squared_norms(half).sum(), squared_norms(whole).sum()])

        parts = pool.run(traces_over, pool.thread_spans(probes.shape[1], least=16), work=m * probes.size)
        first, second = np.sum(parts, axis=0)
        return float(first), float(second)


def damping_with_intercept(scaling: ColumnScaling) -> Array:
    """Return D for H. The formula divides by it, so the intercept gets a ridge δ² there, though it has none in M.

    That adds at most δ²·(M⁻¹)ᵢᵢ to an eigenvalue of M⁻¹H. On unit-norm columns (M⁻¹)ᵢᵢ is 1 if they are centred, and
    each one that is not, as a sparse one, adds at most 1/Dⱼ².
    """
    if not scaling.intercept:
        return scaling.damping
    uncentred = np.flatnonzero(scaling.shift == 0)
    inverse_entry = 1 + np.sum((scaling.normalizers[uncentred] / scaling.damping[uncentred]) ** 2)
    delta = scaling.normalizers[-1] * np.sqrt(_INTERCEPT_DISTORTION / inverse_entry)
    return np.append(scaling.damping[:-1], delta)


def spectral_radius(operator: Callable[[Array], Array], size: int, dtype: Any) -> float:
    """Estimate, from below, the greatest |eigenvalue| of a Hermitian operator, by a few steps of the power method."""
    v = np.random.default_rng(0).standard_normal((size, 1)).astype(dtype)
    growth = float(np.linalg.norm(v))
    for _ in range(_POWER_STEPS):
        v = operator(v / (growth or 1.0))
        growth = float(np.linalg.norm(v))
    return growth
