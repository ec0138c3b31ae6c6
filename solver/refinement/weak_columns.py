"""Refinement of the coefficients of weakly scaled columns, which rest only on rows far lighter than the rest.

A small backward error is relative to all of b. Where a column's own rows hold 1e-15 of that, by their weights or their
values, or where a huge ridge makes the column itself that small, it says nothing of that column's coefficient. So those
are solved for again with the others held still, on their own scale, and then any that are weak beside them in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.arrays import ROUNDOFF, Array, norms, safe_divide
from ..iteration.iterate import Iterate
from ..iteration.loop import Iteration
from ..preconditioners.base import Preconditioner
from ..problem.system import System
from .gradient_terms import NEGLIGIBLE, WEAK, gradient_terms, terms_of_negligible_rows
from .loop import Correction, Refinement, refine

#: A coefficient whose estimated relative error is below this is left alone.
_ACCURATE = 1e-10


@dataclass(frozen=True)
class WeakColumns:
    """What became of the weakly scaled columns."""

    #: Those whose coefficients could not be refined.
    unsettled: Array
    #: The most that the residual is of the terms in one's gradient, which says how much conditioning costs it.
    residual_share: float = 0.0


def refine_weak_columns(iteration: Iteration, start: Iterate) -> tuple[Iterate, WeakColumns]:
    """`start` is measured and backward stable, and so is the result."""
    system = iteration.system
    level = np.hypot(system.targets.norms, norms(start.x * system.scaling.normalizers[:, None]))
    point = start
    unsettled = np.zeros(start.x.shape, bool)
    residual_share = 0.0
    if _any_inaccurate(iteration, start, level):
        refinement = _WeakColumnRefinement(iteration, start, level)
        refine(system, refinement)
        residual_share = float(refinement.residual_share[refinement.ever_weak].max(initial=0))
        if iteration.criterion.is_met(refinement.point).all():
            point = refinement.point
            unsettled = refinement.weak & (refinement.level > 0)
        else:
            unsettled = refinement.ever_weak
    if point is not start:
        iteration.history.add(point)
    unsettled = unsettled | _inseparable(system, point, level)
    return point, WeakColumns(np.flatnonzero(unsettled.any(axis=1)), residual_share)


def _any_inaccurate(iteration: Iteration, point: Iterate, level: Array) -> bool:
    """Whether some coefficient has a large relative error, and its column is weak beside `level`."""
    system = iteration.system
    normalizers = system.scaling.normalizers[:, None]
    size = np.abs(point.x * normalizers)
    # The preconditioner leaks the rounding of heavy columns into the step, where it can cancel a weak one's gradient.
    error = np.maximum(
        np.abs(point.newton_step * normalizers),
        np.abs(point.negative_gradient / normalizers) / iteration.preconditioner.sigma_max**2,
    )
    suspect = (error > _ACCURATE * size) & (size < WEAK * level + 4 * error)
    suspect[len(system.scaling.shift) :] = False  # centring leaves the intercept at zero
    if not suspect.any():
        return False
    terms = gradient_terms(system, point.x, enough=np.where(suspect, WEAK * level, 0.0))
    return bool((suspect & (terms.total < WEAK * level)).any())


def _inseparable(system: System, point: Iterate, level: Array) -> Array:
    """The columns whose own rows are negligible, but which share a row or a mean with an outlier.

    Beside a residual of any size, the rounding of b is nothing that a coefficient could have told.
    """
    tiny = 10 * NEGLIGIBLE
    fits_exactly = point.rss < (tiny * level) ** 2
    if not fits_exactly.any():
        return np.zeros(point.x.shape, bool)
    size = np.abs(point.x * system.scaling.normalizers[:, None])
    size[len(system.scaling.shift) :] = 0  # the intercept's size is not known until it is in the caller's units
    found = (size < tiny * level) & fits_exactly
    if found.any():
        own_terms = terms_of_negligible_rows(system)
        found &= np.isfinite(own_terms)
    if found.any():
        found &= np.maximum(size, own_terms) < tiny * gradient_terms(system, point.x).total
    return np.asarray(found)


class _WeakColumnRefinement(Refinement):
    """Each round solves for the columns that are weak beside those of the last, to the rounding of their own terms."""

    #: Enough to cross the range of a float.
    max_rounds = 80

    def __init__(self, iteration: Iteration, start: Iterate, level: Array) -> None:
        self._iteration = iteration
        self.point = start
        #: The largest term in the gradients of the columns last solved for.
        self.level = level
        self.weak = np.broadcast_to(iteration.system.scaling.norms[:, None] > 0, start.x.shape).copy()
        self.ever_weak = np.zeros(start.x.shape, bool)
        self.residual_share = np.zeros(start.x.shape)
        self._origin = start.x
        self._failed = False

    def next_correction(self) -> Correction | None:
        if self._failed:
            return None
        iteration = self._iteration
        terms = gradient_terms(iteration.system, self.point.x)
        self.residual_share = np.where(self.weak, safe_divide(terms.of_residual, terms.total), self.residual_share)
        self.weak &= terms.total < WEAK * self.level
        self.ever_weak |= self.weak
        self.level = np.where(self.weak, terms.total, 0).max(axis=0)
        if not self.level.any() or iteration.steps_left <= 0:
            return None

        # Where b is zero, x may be too, and steps would only ever shrink it.
        self._origin = np.where(self.weak & (terms.of_b == 0), 0, self.point.x)
        g = self.point.negative_gradient
        if not np.array_equal(self._origin, self.point.x):
            g, _ = iteration.system.negative_gradient(self._origin)
        g = g * self.weak
        preconditioner = _Masked(iteration.preconditioner, self.weak)
        _, relative_error = preconditioner.apply(g / np.where(self.level > 0, self.level, 1.0))
        needed = relative_error > ROUNDOFF**2
        reduction = np.where(needed, ROUNDOFF / np.sqrt(relative_error), 1.0)
        return Correction(g * needed, preconditioner, reduction, max_steps=iteration.max_steps)

    def update(self, delta: Array, solved: bool) -> None:
        if solved:
            self.point = self._iteration.measure(self._iteration.preconditioner.project(self._origin + delta))
        else:
            self._failed = True


class _Masked(Preconditioner):
    """MH⁻¹M, for a diagonal M of zeros and ones. Conjugate gradients then move only the coefficients in the mask."""

    def __init__(self, whole: Preconditioner, mask: Array) -> None:
        self._whole = whole
        self._mask = mask

    def apply(self, g: Array) -> tuple[Array, Array]:
        newton_step, error = self._whole.apply(np.where(self._mask, g, 0))
        return np.where(self._mask, newton_step, 0), error

    def shifted_norm(self, shift: float) -> Callable[[Array], Array]:
        return self._whole.shifted_norm(shift)
