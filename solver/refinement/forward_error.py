"""Refinement until x is as near the solution as Householder QR's would be.

QR's rounding errors are random, so only 1/√n of them falls along a weak direction. An iterate can pass for backward
stable with a hundred times that forward error.
"""

import numpy as np

from ..core.arrays import ROUNDOFF, Array, safe_divide, squared_norms
from ..iteration.iterate import Iterate, select
from ..iteration.loop import Iteration
from .loop import Correction, Refinement, refine

_MOST_STEPS = 24
#: The correction aims at this share of QR's error.
_OVERSHOOT = 1 / 4


def reduce_forward_error(iteration: Iteration, start: Iterate, direct: bool) -> Iterate:
    """`start` is measured and backward stable, and so is the result. A must have full rank.

    If H is `direct`, from all of A, the correction H⁻¹g is tried first. It is as a rule enough, and takes no pass.
    """
    step_limits = [0, _MOST_STEPS] if direct else [_MOST_STEPS]
    refinement = _ForwardError(iteration, start, step_limits)
    refine(iteration.system, refinement)
    return refinement.point


class _ForwardError(Refinement):
    """Its gradient is the one that was measured, in double precision. Each round has its own limit on the steps."""

    def __init__(self, iteration: Iteration, start: Iterate, step_limits: list[int]) -> None:
        self._iteration = iteration
        self._step_limits = iter(step_limits)
        self.max_rounds = len(step_limits)
        self.point = start

    def next_correction(self) -> Correction | None:
        iteration = self._iteration
        excess = self._excess(self.point)
        if not (excess > 1).any() or iteration.steps_left <= 0:
            return None
        return Correction(
            self.point.negative_gradient,
            iteration.preconditioner,
            reduction=safe_divide(np.full_like(excess, _OVERSHOOT), excess),
            error_norm=self._forward_error,
            max_steps=min(next(self._step_limits), iteration.steps_left),
            copy=iteration.copy,
        )

    def update(self, delta: Array, solved: bool) -> None:
        iteration = self._iteration
        moved = iteration.measure(self.point.x + delta)
        better = iteration.criterion.is_met(moved) & (self._excess(moved) < self._excess(self.point))
        self.point = select(better, moved, self.point)
        iteration.history.add(self.point)

    def _forward_error(self, point: Iterate) -> Array:
        """The estimate ‖H⁻¹g‖ of ‖x − x*‖, on unit-norm columns."""
        normalizers = self._iteration.preconditioner.normalizers
        return np.asarray(np.sqrt(squared_norms(point.newton_step * normalizers[:, None])))

    def _excess(self, point: Iterate) -> Array:
        """The forward error over about three times that of LAPACK's dgels, as measured on planted problems."""
        preconditioner = self._iteration.preconditioner
        x_norm, r_norm = self._iteration.criterion.norms(point)
        amplification = self._iteration.system.scaling.counted_rows**-0.5 / preconditioner.sigma_min
        root_d = preconditioner.rank**0.5
        in_any_direction = max(16, 3 * root_d) * (x_norm + amplification * r_norm)
        in_the_weakest = max(2, 1.5 * root_d - 3) * amplification * (x_norm + r_norm / preconditioner.sigma_min)
        return safe_divide(self._forward_error(point), ROUNDOFF * (in_any_direction + in_the_weakest))
