"""The record of a solve's iterates."""

from collections.abc import Iterator

import numpy as np

from ..core.arrays import Array, norms
from ..core.clock import Clock
from ..core.context import Progress
from ..problem.scaling import Scaling
from .iterate import Iterate


class History:
    """An entry for x₀ and for each step. `predictions` yields the predicted relative error of step 1, 2, ….

    Several right-hand sides are combined as the Frobenius norm in the caller's units would combine them.
    """

    def __init__(
        self, targets: Scaling, clock: Clock, predictions: Iterator[float] | None, keep_iterates: bool
    ) -> None:
        self._b_scale = targets.scale
        self._clock = clock
        self._predictions = predictions
        self._keep_iterates = keep_iterates
        b_norms = targets.norms / targets.scale
        self._target_weights = np.ones(len(b_norms))
        if b_norms.any():
            self._target_weights = (b_norms / b_norms.max() / np.maximum(targets.norms, 0.25)) ** 2
        self.errors: list[float] = []
        self.predicted: list[float | None] = []
        self.rss: list[Array] = []
        self.iterates: list[Array] = []
        self.exact: list[bool] = []
        #: The last step of the first run whose error is clear of roundoff. None if that of x₀ is not.
        self.last_clear_step: int | None = None

    @property
    def steps(self) -> int:
        return len(self.errors) - 1

    def combined(self, squared_errors: Array) -> float:
        """One squared error from those of the right-hand sides."""
        return float(self._target_weights @ squared_errors)

    def add(self, point: Iterate, roundoff: Array | None = None) -> None:
        """Record an iterate. Give its `roundoff` in the first run, from which the rate is observed."""
        self.errors.append(self.combined(point.error))
        self.rss.append(point.rss)
        self.exact.append(point.exact)
        if self._keep_iterates:
            self.iterates.append(point.x)
        t = self.steps
        self.predicted.append(self._next_prediction(t))
        unbroken = t == 0 or self.last_clear_step == t - 1
        # The first step counts even if it lands on roundoff, or a one-step method would have no rate.
        if roundoff is not None and unbroken and (t == 1 or self.errors[t] > 100 * self.combined(roundoff)):
            self.last_clear_step = t
        self._clock.tell(Progress("iterate", t, self.relative_error(t), self.predicted[t]))

    def _next_prediction(self, t: int) -> float | None:
        if self._predictions is None:
            return None
        if t == 0:
            return 1.0
        return next(self._predictions)

    def replace_last(self, point: Iterate) -> None:
        """Put a measured iterate in the place of the last one."""
        self.errors[-1] = self.combined(point.error)
        self.rss[-1] = point.rss
        self.exact[-1] = True
        if self._keep_iterates:
            self.iterates[-1] = point.x

    def relative_error(self, t: int) -> float | None:
        if self.last_clear_step is None:
            return None
        return self.errors[t] / self.errors[0]

    def observed_rate(self) -> float | None:
        """The geometric mean of the factors by which the steps that are clear of roundoff multiplied the error."""
        t = self.last_clear_step
        if not t:
            return None
        return float((self.errors[t] / self.errors[0]) ** (1 / t))

    def residual_norms(self) -> Array:
        """‖b − Axₜ‖ for each t, in the caller's units."""
        return norms((np.sqrt(self.rss) / self._b_scale).T)
