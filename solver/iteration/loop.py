"""Drives a method to the tolerance. Start at `Iteration.to_tolerance`.

A *run* is an unbroken sequence of the method's steps, and the next run restarts its recurrence. An iterate is
*measured* if its gradient was computed from A and b, and not updated from an earlier one. The *safeguard* is conjugate
gradients, which take over if a poor sketch leaves the method far behind its predicted error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.solution import Status
from ..preconditioners.base import Preconditioner
from ..problem.compact_copy import CompactCopy
from ..problem.system import System
from .history import History
from .iterate import Iterate, measure, select
from .run import Run, Steps
from .stopping import StoppingCriterion

#: A run is behind once its relative error exceeds `_BEHIND`·p^`_PACE`, where p is the predicted one. After t steps,
#: p^`_PACE` is about the prediction for step `_PACE`·t.
_BEHIND = 100.0
_PACE = 0.8
#: No step is expected to multiply the error by less than this, as the preconditioner is not exact.
_FASTEST_RATE = 1e-3
#: Within this factor of the gradient's roundoff, falling behind is blamed on rounding and not on the sketch.
_NEAR_ROUNDOFF = 1e4
#: A run has diverged once its error is this many times that of its origin.
_BLOWN_UP = 1e20
#: Even a fixed number of steps stops at this error, before it overflows.
_OVERFLOWING = 1e200
#: Runs in a row that may fail to halve the error.
_PATIENCE = 3
#: A start is far if it is this many times as long as the solution.
_FAR = 100.0


class _Ending(Enum):
    FINISHED = auto()
    BEHIND = auto()
    BLOWN_UP = auto()
    OUT_OF_STEPS = auto()


class _RunResult(NamedTuple):
    #: The iterate to go on from.
    point: Iterate
    ending: _Ending
    least_error: Array


@dataclass
class Iteration:
    """One method on one preconditioned system, with its stopping criterion and its history."""

    system: System
    preconditioner: Preconditioner
    criterion: StoppingCriterion
    history: History
    steps: Steps
    #: Given whether this is the first run, the predicted relative `Iterate.error` after each step. None for a method
    #: that adapts, and so has no prediction to fall behind.
    predicted_errors: Callable[[bool], Iterator[float]] | None
    max_steps: int
    #: What takes over from a method that falls behind. None leaves it to diverge.
    safeguard: Steps | None
    #: The preconditioners of new sketches, for a method that draws one at every step.
    redraws: Iterator[Preconditioner]
    copy: CompactCopy | None = None
    #: The step after which the safeguard took over.
    rescued_at: int | None = None

    @property
    def steps_left(self) -> int:
        return self.max_steps - self.history.steps

    def measure(self, x: Array) -> Iterate:
        return measure(self.system, self.preconditioner, x)

    def begin(self, x: Array) -> Iterate:
        """Measure and record x₀."""
        start = self.measure(x)
        self.history.add(start, self.criterion.gradient_roundoff(start))
        return start

    def fixed_steps(self, start: Iterate) -> tuple[Iterate, Status]:
        """Take `max_steps` steps with no safeguard, in one run on A itself, unless it is about to overflow."""
        point = start
        least_error = start.error
        run = Run(self.system, self.preconditioner, start, refining=False, redraws=self.redraws)
        for following in islice(self.steps(run), self.max_steps):
            if not (following.error < _OVERFLOWING).all():
                return self._measure_last(point), "diverged"
            point = following
            least_error = np.minimum(least_error, point.error)
            self.history.add(point, self.criterion.gradient_roundoff(point))
        point = self._measure_last(point)
        if not point.error.any():
            return point, "converged"
        return point, self._unfinished_status(point, least_error)

    def to_tolerance(self, start: Iterate) -> tuple[Iterate, Status]:
        """Repeat runs of the method until a measured iterate meets the criterion.

        1. The first run goes on until its estimate meets the criterion, or it reaches the gradient's roundoff.
        2. Its last iterate is measured against A and b. Only a measured iterate is ever called converged.
        3. Later runs are refining: each solves for a correction from the measured gradient. One run alone is not
           backward stable, and two are as a rule enough (Epperly, Meier and Nakatsukasa, 2024).

        If a run falls behind its prediction, the safeguard goes on from the best iterate. If `_PATIENCE` runs in a row
        make no progress, the solve has stalled.
        """
        point = start
        best = start
        best_ratio = np.full(len(start.error), np.inf)
        least_error = start.error
        runs_without_progress = 0
        refining = False
        while True:
            ratio = self.criterion.error_ratio(point)
            converged = ratio <= 1
            if converged.all():
                return point, "converged"

            progressed = (ratio < best_ratio / 2) & (best_ratio > 1)
            runs_without_progress = 0 if progressed.any() else runs_without_progress + 1
            best = select(ratio < best_ratio, point, best)
            best_ratio = np.minimum(best_ratio, ratio)
            if runs_without_progress >= _PATIENCE:
                return best, "stalled"
            if self.steps_left <= 0:
                return point, self._unfinished_status(point, least_error)

            point, ending, least_error = self._run(point, converged, refining)
            if ending is _Ending.BEHIND:
                point = self._hand_over(point)
                continue
            point = self._measure_last(point)
            if ending is _Ending.BLOWN_UP:
                return point, "diverged"
            if ending is _Ending.FINISHED and not refining:
                point = self._forget_far_start(start, point)
                refining = True

    def _run(self, origin: Iterate, done: Array, refining: bool) -> _RunResult:
        """Take steps until every right-hand side is `done`, or the run blows up, falls behind or is out of steps.

        A right-hand side is done once it meets the criterion, or once rounding is all that holds it back: it has
        reached the gradient's roundoff in a run that is not `refining`, or has fallen behind near that roundoff.
        """
        if refining:
            origin = origin.frozen_where(done)
        is_first = self.history.steps == 0
        predictions = self.predicted_errors(is_first) if self.predicted_errors else None
        origin_roundoff = self.criterion.gradient_roundoff(origin)
        update_roundoff = self.criterion.update_roundoff(origin)
        point = origin
        best = origin
        run = Run(self.system, self.preconditioner, origin, refining, self.copy, self.redraws)
        for t, following in enumerate(islice(self.steps(run), self.steps_left), 1):
            if not (following.error <= _BLOWN_UP * (origin.error + origin_roundoff)).all():
                if self.safeguard:
                    return _RunResult(best, _Ending.BEHIND, best.error)
                return _RunResult(point, _Ending.BLOWN_UP, best.error)
            point = following
            roundoff = np.maximum(self.criterion.gradient_roundoff(point), update_roundoff)
            self.history.add(point, roundoff if is_first else None)
            best = select(point.error < best.error, point, best)

            done = done | self.criterion.ends_run(point)
            if not refining:
                done |= point.error <= roundoff
            if predictions:
                predicted = max(next(predictions), _FASTEST_RATE**t) ** _PACE
                behind = ~done & (point.error > _BEHIND * predicted * origin.error)
                noise = origin_roundoff * _FASTEST_RATE if refining else roundoff * _NEAR_ROUNDOFF
                done |= behind & (point.error <= noise)
                if self.safeguard and (behind & ~done).any():
                    return _RunResult(best, _Ending.BEHIND, best.error)
            if done.all():
                return _RunResult(point, _Ending.FINISHED, best.error)
        return _RunResult(point, _Ending.OUT_OF_STEPS, best.error)

    def _hand_over(self, best: Iterate) -> Iterate:
        """Put the safeguard in the method's place, and return the measured iterate that it starts from."""
        assert self.safeguard is not None
        self.steps = self.safeguard
        self.predicted_errors = None
        self.rescued_at = self.history.steps
        return best if best.measured else self.measure(best.x)

    def _forget_far_start(self, start: Iterate, point: Iterate) -> Iterate:
        """Remove from x the rounding of a start that was far longer than the solution.

        Some of it lies in the null space, where no step would remove it. There may even be so much that zero is
        nearer, as it always is where b is zero.
        """
        project = self.preconditioner.project
        far = self.criterion.update_roundoff(start) > _FAR**2 * self.criterion.update_roundoff(point)
        _, r_norm = self.criterion.norms(point)
        worse_than_zero = r_norm > 2 * self.system.targets.norms
        x = np.where(far, project(point.x), point.x)
        x = np.where(worse_than_zero, project(0 * x), x)
        if self.steps_left <= 0 or np.array_equal(x, point.x):
            return point
        point = self.measure(x)
        self.history.add(point)
        return point

    def _measure_last(self, point: Iterate) -> Iterate:
        """Measure the iterate that was last recorded, unless it was measured already."""
        if not point.measured:
            point = self.measure(point.x)
            self.history.replace_last(point)
        return point

    def _unfinished_status(self, point: Iterate, least_error: Array) -> Status:
        """The status of a solve that is out of steps: diverged if its error has grown well past the least it had."""
        noise = _NEAR_ROUNDOFF * self.criterion.gradient_roundoff(point)
        grew = point.error > np.maximum(_BEHIND * least_error, noise)
        if self.predicted_errors and grew.any():
            return "diverged"
        return "max_iterations"
