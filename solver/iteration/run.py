"""One unbroken run of steps, and the points on it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from solver.core.arrays import Array, squares
from solver.factors.base import Factor
from solver.problem.system import System


@dataclass(frozen=True)
class Point:
    """An iterate. Each array has a column, or an entry, for each right-hand side."""

    x: Array
    #: Ãᴴ(b̃ − Ãx) less the ridge's pull, and the same after `Factor.whiten`.
    g: Array
    white: Array
    #: gᴴH⁻¹g, which estimates ‖A(x − x*)‖².
    error: Array
    #: ‖b̃ − Ãx‖².
    misfit: Array
    #: Whether g and `misfit` come from b and A at this very x, and not from an update.
    measured: bool


def measure(system: System, factor: Factor, x: Array, precise: bool = False) -> Point:
    g, misfit = system.descent(x, precise)
    white = factor.whiten(g)
    return Point(x, g, white, squares(white), misfit, True)


@dataclass(frozen=True)
class Run:
    """Steps from `origin`, given as the correction δ to its x.

    A refining run keeps the origin's gradient and never reads b again, so the rounding of b − Ax, which differs at
    every x, stays out of it. That makes the result backward stable (Epperly, Meier and Nakatsukasa, 2024).
    """

    system: System
    factor: Factor
    origin: Point
    refining: bool
    #: The factors of further sketches, each drawn when it is asked for.
    redraws: Iterator[Factor]

    def at(self, delta: Array) -> Point:
        """One pass."""
        if self.refining:
            return self.inferred(delta, self.origin.g - self.system.normal(delta)[0])
        return measure(self.system, self.factor, self.origin.x + delta)

    def inferred(self, delta: Array, g: Array) -> Point:
        x, white = self.origin.x + delta, self.factor.whiten(g)
        gain = np.einsum("ij,ij->j", delta.conj(), self.origin.g + g).real
        misfit = self.origin.misfit - gain + self.system.penalty(self.origin.x) - self.system.penalty(x)
        error = squares(white)
        return Point(x, g, white, error, np.maximum(misfit, 0 if self.system.damped else error / 4), False)
