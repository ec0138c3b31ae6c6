"""Finds which coefficients are at a bound, on the factor, and holds that to A itself.

A round solves the small problem that the factor and the gradient on A make, refines the free coefficients against A,
and checks the gradient there. One round is the rule. Another starts from that gradient, so it is far more accurate.
"""

from dataclasses import dataclass, replace

import numpy as np

from solver.attempt import Attempt, attempt
from solver.bounds.active_set import ActiveSet, Noise
from solver.bounds.box import Box
from solver.core.arrays import ROUNDOFF, Array, norms
from solver.core.clock import Clock
from solver.core.context import Limits
from solver.core.options import Options
from solver.factors.base import Factor
from solver.factors.faces import Face, Faces
from solver.factors.prepare import Prepared
from solver.factors.reveal import reveal
from solver.factors.rounding import FAINTEST, Resolution
from solver.factors.truncated import Truncated, reordered
from solver.iteration.run import Point, measure
from solver.kernels import lapack

#: The roundings allowed in each round. They grow, so that a sign that rounding decides cannot keep the rounds going.
_SLACKS = (4, 4, 8, 16, 32, 64, 128, 256)


@dataclass(frozen=True)
class _Model:
    """The factor as a matrix M with as many rows as its rank, for which MᵀM is ÃᵀÃ."""

    M: Array
    basic: Array
    #: M's `basic` columns, which are a triangle.
    core: Array

    @classmethod
    def of(cls, factor: Factor, resolution: Resolution) -> "_Model":
        if isinstance(factor, Truncated):
            # A bound can push x out of the row space, and along directions that a large rcond would drop.
            factor = reveal(factor.R, replace(resolution, rcond=min(resolution.rcond, FAINTEST))) or factor
        M, basic = factor.R, np.arange(len(factor.units))
        if isinstance(factor, Truncated):
            basic, others = np.sort(factor.relations.basic), np.sort(factor.relations.others)
            M = reordered(M, basic, others)[: factor.rank, np.argsort(np.append(basic, others))]
        M = np.asfortranarray(M * factor.units)
        return cls(M, basic, M if len(basic) == M.shape[1] else np.asfortranarray(M[:, basic]))

    def residual(self, g: Array) -> Array:
        """The r for which Mᵀr is the gradient g."""
        return lapack.solve_upper(self.core, g[self.basic], adjoint=True) if len(self.M) else g[:0]


class _Rounds:
    """The small problems, one for each right-hand side, and what each last gave."""

    def __init__(self, prepared: Prepared, box: Box) -> None:
        self._system, self._whole, self._box = prepared.system, prepared.factored.factor, box
        resolution = Resolution(self._system.survey, self._whole.units, prepared.recipe.rcond)
        self._model, self._least = _Model.of(self._whole, resolution), resolution.cut_off(1.0) * self._whole.units
        self.x, self._free = box.clip(self._system.zero()), np.isinf(box.lower) & np.isinf(box.upper)
        self._leaks, self._blur = np.zeros((2, *self.x.shape)), np.zeros(self.x.shape)
        self._faces: dict[int, Face] = {}
        self._anchor(self.x, *self._system.descent(self.x))

    def _anchor(self, x: Array, g: Array, misfit: Array) -> None:
        """From here on the small problems have the gradient g at x, as A has."""
        self._r, system = self._model.residual(g), self._system
        sizes = system.targets.norms + self._whole.largest * norms(x), np.sqrt(misfit + system.penalty(x)) / 4
        self._levels = ROUNDOFF * np.array(sizes)

    def solved(self, targets: Array, slack: float) -> Faces:
        units, box, self.x = self._whole.units, self._box, self.x.copy()
        known = {np.sort(face.free).tobytes(): face for face in self._faces.values()}
        for j in targets.tolist():
            noise = Noise(slack * self._levels[:, j], self._least)
            small = ActiveSet(self._model.M, self._r[:, j], self.x[:, j], box.lower[:, j], box.upper[:, j], noise)
            small.solve(self._free[:, j])
            free, held = small.order[: small.free], small.order[small.free :]
            self._leaks[:, free, j], self._leaks[:, held, j] = np.inf, small.leaks(np.arange(small.free, len(units)))
            if (key := np.sort(free).tobytes()) not in known:
                known[key] = Face(small.triangle / units[free], free, units)
            self.x[:, j], self._blur[free, j], self._faces[j] = small.x, small.blur(), known[key]
        return Faces(self._whole, list(self._faces.values()), self.x)

    def wrong(self, point: Point, factor: Faces, slack: float, snap: bool) -> Array:
        """The right-hand sides for which A pulls a coefficient off its bound, or has taken a free one to it.

        With `snap`, within rounding of it is enough. The next search starts from this point, brought inside the box.
        """
        self._anchor(point.x, point.g, point.misfit)
        M, box, x, levels = self._model.M, self._box, self._box.clip(point.x), slack * self._levels
        # The gradient as it would be were the free coefficients exact, and not rounded.
        g = M.T @ (self._r - M @ factor.solve(M.T @ self._r))
        pulled = np.where(g > 0, x < box.upper, x > box.lower) & (
            np.abs(g) > 2 * (levels[:, None] * self._leaks).sum(0)
        )
        gaps = np.minimum(point.x - box.lower, box.upper - point.x)
        self.x, self._r, self._free = x, self._r - M @ (x - point.x), factor.free & (gaps > 0)
        return np.flatnonzero((pulled | (factor.free & (gaps < snap * levels[0] * self._blur))).any(axis=0))


def settle(prepared: Prepared, box: Box, options: Options, limits: Limits, clock: Clock) -> Attempt:
    """`prepared` has a factor of all of A, and `options` are for a direct method."""
    box, wrong = box.within(prepared.system), np.arange(prepared.system.rows.outline.targets)
    if isinstance(prepared.factored.factor, Truncated):  # of the many solutions, give the shortest if it is allowed
        done = attempt(prepared, options, None, limits, clock)
        if ((box.lower < done.point.x) & (done.point.x < box.upper)).all():
            return done
    with clock.phase("iterate"):
        search = _Rounds(prepared, box)
        for round_, slack in enumerate(_SLACKS):
            factor = search.solved(wrong, slack)
            done = attempt(_on(prepared, factor, search.x), options, None, limits, clock)
            wrong = search.wrong(done.point, factor, slack, snap=not round_)
            if done.status != "converged" or not wrong.size:
                return _at(done, search.x)
        return _at(replace(done, status="stalled"), search.x)


def follow(
    sketched: Prepared, settled: Attempt, box: Box, options: Options, x0: Array | None, limits: Limits, clock: Clock
) -> Attempt:
    """The free coefficients again, by the method and the sketch that were asked for."""
    system, whole, box = sketched.system, sketched.factored.factor, box.within(sketched.system)
    if isinstance(settled.factor, Faces):
        factor, start = settled.factor.like(whole), sketched.start
        start = sketched.factored.start(system) if start is None else start
        M, held = whole.R * whole.units, factor.shortest(system.zero())
        for _ in range(2):
            held = held + factor.solve(M.T @ (M @ (start - held)))
        sketched = _on(sketched, factor, held)
    done = attempt(sketched, options, x0, limits, clock)
    if done.status == "converged" and settled.status != "converged":
        done = replace(done, status="stalled")
    # Between x and the solution, the first point that is inside the box is no worse than x.
    x, inside = done.point.x, box.clip(done.point.x)
    share = np.where(x == inside, 0, (inside - x) / (settled.point.x - x)).max(axis=0)
    return _at(done, box.clip(x + share * (settled.point.x - x)))


def _on(prepared: Prepared, factor: Faces, start: Array) -> Prepared:
    return replace(prepared, factored=replace(prepared.factored, factor=factor), start=start)


def _at(done: Attempt, x: Array) -> Attempt:
    if np.array_equal(x, done.point.x):
        return done
    point = measure(done.prepared.system, done.factor, x)
    done.trace.correct(point)
    return replace(done, point=point)
