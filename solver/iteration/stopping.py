"""The stopping criterion: how good an iterate is, and how good it can be."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import ROUNDOFF, Array, safe_divide, squared_norms
from ..core.lazy import lazy
from ..preconditioners.base import Preconditioner
from ..problem.system import System
from .iterate import Iterate

#: A run aims at a backward error of one rounding, and a measured iterate passes at four. A sketch can hide a factor
#: of two more, so the true one is under 1e-15.
_TARGET_BACKWARD_ERROR = ROUNDOFF
_ACCEPTED_BACKWARD_ERROR = 4 * ROUNDOFF
#: Past this rank, a factorization costs too much to spend on a bound that is already under one rounding.
_COSTLY_RANK = 512
#: How many factorizations of H + μ²I are kept for later iterates.
_SHIFTS_KEPT = 4
#: Within this factor of the gradient's roundoff, more steps may no longer lower the error.
_NEAR_ROUNDOFF = 100.0


class _Bounds(NamedTuple):
    """lower ≤ ‖(H + shift²·I)^-½ g‖ ≤ upper, at one iterate. See `StoppingCriterion.backward_error`."""

    point: Iterate
    g: Array
    s: Array
    shift: Array
    lower: Array
    upper: Array


class StoppingCriterion:
    """With `tol`, stop once ‖A(x − x*)‖ ≤ tol·‖b‖. Without it, stop once x is backward stable.

    `distortion` bounds ‖H^½v‖/‖Ãv‖ over all v. For a sketch it is the root of the law's upper edge. Every function here
    returns one value for each right-hand side. In the formulas, u is the unit roundoff, r is the residual, and σ₁ and
    σ_d are the extreme singular values of H^½.
    """

    def __init__(self, system: System, preconditioner: Preconditioner, tol: float | None, distortion: float) -> None:
        self._system = system
        self._preconditioner = preconditioner
        self._tol = tol
        self._distortion = distortion
        self._frobenius_norm = max(1, int(np.count_nonzero(system.scaling.norms))) ** 0.5
        self._shifted_norms: list[tuple[Preconditioner, float, Callable[[Array], Array]]] = []
        self._last_norms: tuple[Iterate, Array, Array] | None = None
        self._last_bounds: _Bounds | None = None

    def is_met(self, point: Iterate) -> Array:
        """Whether a measured iterate is good enough to be called converged."""
        return self.error_ratio(point) <= 1

    def error_ratio(self, point: Iterate) -> Array:
        """The error of a measured iterate over the error that is allowed."""
        return self._error_ratio(point, _ACCEPTED_BACKWARD_ERROR)

    def ends_run(self, point: Iterate) -> Array:
        """Whether a run may end at this iterate. It aims lower, so that the iterate still passes once measured."""
        return self._error_ratio(point, _TARGET_BACKWARD_ERROR) <= 1

    def _error_ratio(self, point: Iterate, allowed_backward_error: float) -> Array:
        if self._tol is None:
            return self.backward_error(point, allowed_backward_error) / allowed_backward_error
        allowed = np.maximum(self._tol * self._system.targets.norms, 1e-300)
        ratio = np.asarray(self._distortion * np.sqrt(point.error) / allowed)
        if not self._bounds_force_large_fit.any():
            return ratio
        backward_ratio = self.backward_error(point, allowed_backward_error) / allowed_backward_error
        return np.where(self._bounds_force_large_fit, np.minimum(ratio, backward_ratio), ratio)

    @lazy
    def _bounds_force_large_fit(self) -> Array:
        """Whether bounds force a fit larger than b. Then tol·‖b‖ may be under its rounding, so stability is enough."""
        held = self._preconditioner.project(self._system.zero())
        held_norms = np.sqrt(squared_norms(held * self._system.scaling.norms[:, None]))
        return np.asarray(held_norms > self._system.targets.norms)

    def norms(self, point: Iterate) -> tuple[Array, Array]:
        """Return ‖x‖ on unit-norm columns, and ‖r‖ with the ridge rows."""
        if self._last_norms is None or self._last_norms[0] is not point:
            x_norm = np.sqrt(squared_norms(point.x * self._system.scaling.norms[:, None]))
            objective = point.rss
            if self._system.damped:
                objective = objective + self._system.penalty(point.x)
            self._last_norms = point, x_norm, np.sqrt(objective)
        return self._last_norms[1:]

    def gradient_roundoff(self, point: Iterate) -> Array:
        """The `Iterate.error` that rounding alone leaves in a measured gradient: u²(‖b‖ + σ₁‖x‖ + ‖r‖/σ_d)²."""
        x_norm, r_norm = self.norms(point)
        preconditioner = self._preconditioner
        size = self._system.targets.norms + preconditioner.sigma_max * x_norm + r_norm / preconditioner.sigma_min
        return np.asarray((ROUNDOFF * size) ** 2)

    def update_roundoff(self, point: Iterate) -> Array:
        """The `Iterate.error` that rounding leaves in any sum of this x and a correction: (uσ₁‖x‖)²."""
        x_norm, _ = self.norms(point)
        return np.asarray((ROUNDOFF * self._preconditioner.sigma_max * x_norm) ** 2)

    def backward_error(self, point: Iterate, threshold: float | None = None) -> Array:
        """The estimate of Karlson and Waldén (1997), with H standing in for the normal matrix:

            ‖(H + μ²I)^-½ g‖ / s,   where s² = ‖b‖² + ‖A‖²‖x‖² and μ = ‖A‖‖r‖/s.

        ‖A‖ is the Frobenius norm on unit-norm columns. The exact value takes a factorization for each μ. But it lies
        under both ‖H^-½g‖ and ‖g‖/μ, and the lesser of those is returned if it is within a factor of three of a lower
        bound, or is enough to tell on which side of `threshold` the value lies.
        """
        bounds = self._bounds(point)
        undecided = bounds.upper > 3 * bounds.lower
        if not undecided.any():
            return safe_divide(bounds.upper, bounds.s)
        if threshold is not None:
            undecided &= (bounds.lower <= threshold * bounds.s) & (threshold * bounds.s < bounds.upper)
        elif self._preconditioner.rank > _COSTLY_RANK:
            undecided &= bounds.upper > _TARGET_BACKWARD_ERROR * bounds.s
        undecided &= self._is_worth_factoring(point, safe_divide(bounds.upper, bounds.s))
        upper = bounds.upper.copy()
        for j in np.flatnonzero(undecided).tolist():
            upper[j] = min(upper[j], self._shifted_norm(j, float(bounds.shift[j]), bounds.g[:, j : j + 1]))
        return safe_divide(upper, bounds.s)

    def _bounds(self, point: Iterate) -> _Bounds:
        """Return the bounds that need no factorization. The last iterate's are kept, as it is judged several times."""
        if self._last_bounds is not None and self._last_bounds.point is point:
            return self._last_bounds
        preconditioner = self._preconditioner
        x_norm, r_norm = self.norms(point)
        s = np.hypot(self._system.targets.norms, self._frobenius_norm * x_norm)
        shift = self._frobenius_norm * safe_divide(r_norm, s)
        g = preconditioner.reduced_gradient(point.negative_gradient)
        g_norm = np.sqrt(squared_norms(g))
        unshifted = np.sqrt(point.error)

        upper = np.where(shift * unshifted > g_norm, safe_divide(g_norm, shift), unshifted)
        lower = np.maximum(
            g_norm / np.hypot(preconditioner.sigma_max, shift),
            unshifted / np.hypot(1, shift / preconditioner.sigma_min),
        )
        self._last_bounds = _Bounds(point, g, s, shift, lower, upper)
        return self._last_bounds

    def _is_worth_factoring(self, point: Iterate, bound: Array) -> Array:
        """Whether to spend a factorization on sharpening this bound on the backward error."""
        return np.ones(len(bound), bool)

    def _shifted_norm(self, target: int, shift: float, g: Array) -> float:
        """A close upper bound on ‖(H + shift²·I)^-½ g‖. It reuses the factorization for a shift that is near."""
        preconditioner = self._preconditioner.for_target(target)
        for owner, known_shift, norm in self._shifted_norms:
            if owner is preconditioner and 0.4 * shift < known_shift < 1.5 * shift:
                return float(norm(g)[0] * max(1, known_shift / shift))
        norm = preconditioner.shifted_norm(shift)
        self._shifted_norms = [(preconditioner, shift, norm), *self._shifted_norms[: _SHIFTS_KEPT - 1]]
        return float(norm(g)[0])


class SparingCriterion(StoppingCriterion):
    """For a preconditioner whose `shifted_norm` costs more than the few steps that it could save.

    The bounds that are free decide, unless they fail an iterate that only rounding keeps from being better.
    """

    def _is_worth_factoring(self, point: Iterate, bound: Array) -> Array:
        at_roundoff = point.error <= _NEAR_ROUNDOFF * self.gradient_roundoff(point)
        return np.asarray(point.measured & at_roundoff & (bound > _ACCEPTED_BACKWARD_ERROR))
