"""The tolerance that decides the numerical rank.

On unit-norm columns, a direction v is dropped if ‖Ãv‖ ≤ ‖cut_off·v‖, where for column j

    cut_offⱼ = max(rcond·σ_max, the rounding error of column j).

The first term is the usual test on singular values. The second matters with an intercept. A value is rounded relative
to its own size, and centring keeps that error while it shrinks the column. So on unit-norm columns the error is
magnified by the ratio of the column's norm as given to its norm about the mean.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import ROUNDOFF, Array, norms
from ..core.lazy import lazy
from ..problem.scaling import ColumnScaling
from ..problem.system import System
from .base import Preconditioner

#: The relative error that a short computation leaves in a value. A variation no larger is no signal.
ROUNDING = 16 * ROUNDOFF
#: The default `rcond`. A smaller one asks for weaker directions to be kept, and lowers `ROUNDING` in proportion.
DEFAULT_RCOND = 1e-13
#: The relative error of x past which fewer than six digits are left.
FEW_DIGITS = 1e-6
#: How far above the cut-off an estimated singular value, perhaps of a sketch, must be to settle that it is kept.
_MARGIN = 4.0
_INVERSE_ITERATIONS = 4


@dataclass(frozen=True)
class RankTolerance:
    """Tells a null direction from a weak one, on the columns of Ã divided by `normalizers`."""

    scaling: ColumnScaling
    normalizers: Array
    rcond: float

    @lazy
    def rounding(self) -> Array:
        """The rounding error of each column, relative to its norm."""
        rcond_ratio = min(1.0, self.rcond / DEFAULT_RCOND)
        return ROUNDING * rcond_ratio * magnification(self.scaling, self.normalizers)

    def cut_off(self, sigma_max: float) -> Array:
        """Return the cut-off for each column."""
        return np.maximum(self.rcond * sigma_max, self.rounding)

    def strict_cut_off(self, sigma_max: float) -> Array:
        """Return a lower cut-off for each column, which a large `rcond` does not raise."""
        strict_rcond = min(self.rcond, DEFAULT_RCOND) / 3
        return np.maximum(strict_rcond * sigma_max, self.rounding)

    def noise(self, sigma_max: float, vectors: Array) -> Array:
        """Return, for each column v of `vectors`, the ‖Ãv‖ up to which v is null beyond doubt."""
        return norms(self.strict_cut_off(sigma_max)[:, None] * vectors)

    def keeps(self, factor: Preconditioner, columns: Array | slice = slice(None)) -> bool:
        """Whether every direction of a factor of these columns is well above the cut-off."""
        cut_off = self.cut_off(factor.sigma_max)[columns]
        if factor.sigma_min > _MARGIN * cut_off.max():
            return True
        if not factor.sigma_min > _MARGIN * cut_off.min():
            return False
        least_ratio, _ = smallest_singular_vector(factor, cut_off)
        return least_ratio > _MARGIN


def magnification(scaling: ColumnScaling, normalizers: Array) -> Array:
    """Return each column's norm before centring over its norm after, which is in `normalizers`."""
    if normalizers is scaling.normalizers:
        return scaling.own_magnification
    return scaling.magnification(normalizers)


def smallest_singular_vector(factor: Preconditioner, weights: Array) -> tuple[float, Array]:
    """Estimate the least ‖Ãx‖ subject to ‖weights·x‖ = 1 on unit-norm columns, by inverse iteration.

    Return the estimate, which is from above, and its x in the system's coordinates, of shape (d, 1).
    """
    metric = (weights * factor.normalizers)[:, None]
    x = np.random.default_rng(0).standard_normal(metric.shape) / metric
    growth = 0.0
    for _ in range(_INVERSE_ITERATIONS):
        unit = metric * x / norms(metric * x)
        x, squared_growth = factor.apply(metric * unit)
        growth = float(np.sqrt(squared_growth[0]))
    x = x / norms(metric * x)
    if 0 < growth < np.inf:
        return 1 / growth, x
    return 0.0, x


def ridge_hides_null(factor: Preconditioner, system: System) -> bool:
    """Whether A has a null direction that only a ridge holds, and one so small that rounding would decide x along it.

    Along a direction with singular value σ, rounding moves x by about the unit roundoff times (σ_max/σ)².
    """
    if not system.damped:
        return False
    magnifications = magnification(system.scaling, factor.normalizers)
    if ROUNDOFF * (magnifications.max() * factor.condition) ** 2 <= FEW_DIGITS:
        return False
    sigma, x = smallest_singular_vector(factor, magnifications)
    if ROUNDOFF * factor.sigma_max**2 <= FEW_DIGITS * sigma**2:
        return False
    # σ² is ‖Ãx‖² plus the penalty. Only if the penalty is much of it is a pass spent to measure the first term.
    penalty = system.penalty(x)[0]
    if penalty < sigma**2 / 10:
        return False
    _, squared_norms = system.normal_product(x)
    return bool(squared_norms[0] - penalty <= max(1e-3 * sigma, ROUNDING) ** 2)


def needs_rank(factor: Preconditioner, system: System, rcond: float, has_qr: bool) -> bool:
    """Whether a factor of full rank keeps a direction that is only rounding, so that the rank must be found.

    `has_qr` says whether a route by QR is left to try.
    """
    tolerance = RankTolerance(system.scaling, factor.normalizers, rcond)
    if not tolerance.keeps(factor):
        return True
    return has_qr and ridge_hides_null(factor, system)
