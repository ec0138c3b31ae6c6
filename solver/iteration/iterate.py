"""One iterate, with what is known of its error."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..preconditioners.base import Preconditioner
from ..problem.system import System


@dataclass(frozen=True)
class Iterate:
    """An x for the scaled problem of `System`, with its gradient and error. H is the preconditioner.

    Vectors have shape (d, k) and norms have shape (k,), for k right-hand sides. Note the sign: g here is minus the
    gradient that the paper and `theory/schedule.py` use.
    """

    x: Array
    #: g = Ãᴴ(b̃ − Ãx) − D²x.
    negative_gradient: Array
    #: H⁻¹g, which estimates x* − x.
    newton_step: Array
    #: gᴴH⁻¹g, which estimates ‖A(x − x*)‖². So this error is a square, as in the paper.
    error: Array
    #: ‖b̃ − Ãx‖², the residual sum of squares.
    rss: Array
    #: Whether g and `rss` were computed from A and b at this very x, and not by updating earlier ones.
    measured: bool
    #: Whether the last update of g read A itself, and not its compact copy.
    exact: bool = True

    @classmethod
    def of(cls, preconditioner: Preconditioner, x: Array, g: Array, rss: Array, *, measured: bool) -> "Iterate":
        """The iterate at x, where the negative gradient is g."""
        newton_step, error = preconditioner.apply(g)
        return cls(x, g, newton_step, error, rss, measured)

    def frozen_where(self, done: Array) -> "Iterate":
        """The same with no gradient for the right-hand sides that are `done`, so that steps leave them alone."""
        moving = ~done
        return replace(
            self,
            negative_gradient=self.negative_gradient * moving,
            newton_step=self.newton_step * moving,
            error=self.error * moving,
        )


def measure(system: System, preconditioner: Preconditioner, x: Array) -> Iterate:
    """The iterate at x, by one pass over A and b."""
    g, rss = system.negative_gradient(x)
    return Iterate.of(preconditioner, x, g, rss, measured=True)


def select(choose_first: Array, first: Iterate, second: Iterate) -> Iterate:
    """Take each right-hand side from `first` where `choose_first` is true, and otherwise from `second`."""
    if choose_first.all():
        return first
    if not choose_first.any():
        return second
    return Iterate(
        x=np.where(choose_first, first.x, second.x),
        negative_gradient=np.where(choose_first, first.negative_gradient, second.negative_gradient),
        newton_step=np.where(choose_first, first.newton_step, second.newton_step),
        error=np.where(choose_first, first.error, second.error),
        rss=np.where(choose_first, first.rss, second.rss),
        measured=first.measured and second.measured,
    )
