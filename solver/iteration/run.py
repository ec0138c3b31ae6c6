"""One unbroken run of steps: how a method gets the gradient at the next iterate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.arrays import Array, inner_products, safe_divide
from ..preconditioners.base import Preconditioner
from ..problem.compact_copy import CompactCopy
from ..problem.system import System
from .iterate import Iterate, measure

#: The share of the next step's squared error that may be due to the copy.
_MOST_COPY_ERROR = 0.25
#: After this many anchors in a row, the copy only adds to the cost.
_MOST_ANCHORS_IN_A_ROW = 3


@dataclass
class Run:
    """Steps from `origin`. A method names each iterate by its distance δ = x − x₀ from there.

    The negative gradient at δ is computed in one of three ways.

    - In a first run it is Ãᴴ(b̃ − Ãx) − D²x.
    - In a `refining` run it is g₀ − (ÃᴴÃ + D²)δ. b is not read again, so the rounding of b − Ax, which differs at
      every x, stays out of the run. That makes the result backward stable (Epperly, Meier and Nakatsukasa, 2024).
    - With a compact copy B of A it is ĝ − (BᴴB + D²)(x − x̂), where the anchor x̂ is the last iterate whose gradient
      was taken on A. The error of that is in proportion to x − x̂, so an iterate becomes the next anchor just before
      the error would slow the method down.
    """

    system: System
    preconditioner: Preconditioner
    origin: Iterate
    refining: bool
    copy: CompactCopy | None = None
    #: The preconditioners of further sketches, each drawn when it is asked for.
    redraws: Iterator[Preconditioner] = field(default_factory=lambda: iter(()))

    def __post_init__(self) -> None:
        self._anchor = self.origin
        self._anchor_delta = np.zeros_like(self.origin.x)
        self._anchors_in_a_row = 0
        self._last = self.origin
        #: The factor by which the last step multiplied the error.
        self._rate = np.ones(len(self.origin.error))
        #: The relative error of a product with the copy: predicted at first, and measured at each anchor.
        self._copy_error = 0.0
        self._copy_error_measured = False
        if self.copy:
            self._copy_error = self.copy.relative_error(self.preconditioner.sigma_min)

    def at(self, delta: Array) -> Iterate:
        """Return the iterate at δ, by one pass over A or its copy."""
        if not self.copy:
            return self._on_A(delta)
        # A step that is bound to need an anchor need not read the copy first.
        can_foresee = self._copy_error_measured and self._last is not self._anchor
        if can_foresee and self._needs_anchor(self._last.error * self._rate):
            return self._new_anchor(delta)
        g = self._anchor.negative_gradient - self.normal_product(delta - self._anchor_delta)
        return self.with_gradient(delta, g)

    def normal_product(self, p: Array) -> Array:
        """Return (ÃᴴÃ + D²)p, on the copy if there is one. A gradient made from it must go to `with_gradient`."""
        if self.copy:
            return self.copy.normal_product(p)
        product, _ = self.system.normal_product(p)
        return product

    def with_gradient(self, delta: Array, g: Array) -> Iterate:
        """Return the iterate at δ, where the method has worked the negative gradient out to be g.

        If the copy's error in g would show, the iterate has the gradient from A instead.
        """
        point = self._updated(self._anchor, delta - self._anchor_delta, g, self.origin.x + delta)
        if not self.copy:
            return point
        distance = np.maximum(self._anchor.error, point.error)
        self._rate = np.minimum(safe_divide(point.error, self._last.error), 1)
        if self._needs_anchor(point.error):
            anchor = self._new_anchor(delta)
            self._measure_copy_error(point, anchor, distance)
            return anchor
        # Where the residual is too small to be told from the copy's error, the distance left is most of it.
        rss = np.where(point.rss > self._copy_error * distance, point.rss, point.error)
        self._last = replace(point, rss=rss, exact=False)
        self._anchors_in_a_row = 0
        return self._last

    def _needs_anchor(self, error: Array) -> bool:
        """Whether the copy's part in the gradient of an iterate with this `error` would show in the next one."""
        from_copy = self._copy_error**2 * np.maximum(self._anchor.error, error)
        return not (from_copy <= _MOST_COPY_ERROR * error * self._rate).all()

    def _new_anchor(self, delta: Array) -> Iterate:
        self._anchor = self._on_A(delta)
        self._anchor_delta = delta
        self._last = self._anchor
        self._anchors_in_a_row += 1
        if self._anchors_in_a_row == _MOST_ANCHORS_IN_A_ROW:
            self.copy = None
        return self._anchor

    def _measure_copy_error(self, on_copy: Iterate, on_A: Iterate, distance: Array) -> None:
        """From the two gradients at one x, at that squared `distance` from the last anchor."""
        gradient_gap = on_A.negative_gradient - on_copy.negative_gradient
        gap = np.abs(inner_products(gradient_gap, on_A.newton_step - on_copy.newton_step))
        seen = float(np.sqrt(safe_divide(gap, distance).max()))
        self._copy_error = max(seen, self._copy_error / 4)
        self._copy_error_measured = True

    def _on_A(self, delta: Array) -> Iterate:
        x = self.origin.x + delta
        if not self.refining:
            return measure(self.system, self.preconditioner, x)
        product, _ = self.system.normal_product(delta)
        return self._updated(self.origin, delta, self.origin.negative_gradient - product, x)

    def _updated(self, known: Iterate, step: Array, g: Array, x: Array) -> Iterate:
        """The iterate at x = known.x + step. A quadratic falls by stepᴴ(g_known + g), which gives its `rss`."""
        newton_step, error = self.preconditioner.apply(g)
        decrease = inner_products(step, known.negative_gradient + g)
        rss = known.rss - decrease + self.system.penalty(known.x) - self.system.penalty(x)
        # The difference can cancel. With no ridge, the error that is left is part of the residual.
        least_rss = 0 if self.system.damped else error / 4
        return Iterate(x, g, newton_step, error, np.maximum(rss, least_rss), measured=False)


#: A method, as the function that yields the iterates of a run.
Steps = Callable[[Run], Iterator[Iterate]]
