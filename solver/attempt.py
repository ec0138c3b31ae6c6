"""One try at a problem on one factor: sets up the method asked for, and runs it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from solver.arrays import Array
from solver.context import Limits
from solver.errors import InvalidProblem
from solver.factors.base import Factor
from solver.factors.prepare import Prepared, Preparer
from solver.factors.truncated import Truncated
from solver.methods.cg import conjugate_gradients
from solver.methods.iteration import Iteration
from solver.methods.judge import Judge
from solver.methods.momentum import momentum
from solver.methods.refreshed import refreshed
from solver.methods.run import Point, Run
from solver.methods.trace import Trace
from solver.options import Method, Options
from solver.solution import Status
from solver.system import System
from solver.theory.law import Law
from solver.theory.schedules import Schedule, schedule

#: All of A is the sketch that keeps every row, whose optimal method is plain iterative refinement.
_WHOLE = Law(1, 2, 2)
#: Extended precision is slow, so only problems of this many entries are polished: always, and if ill-conditioned.
_ALWAYS_POLISHED, _POLISHED = 2**10, 2**14
#: The squared errors from a start beyond this would leave no room to tell divergence from overflow.
_FARTHEST = 1e90


@dataclass(frozen=True)
class Attempt:
    prepared: Prepared
    method: Method
    #: None where the method has no rate.
    schedule: Schedule | None
    point: Point
    status: Status
    judge: Judge
    trace: Trace
    rescued_at: int | None


def attempt(preparer: Preparer, prepared: Prepared, options: Options, x0: Array | None, limits: Limits) -> Attempt:
    done, factor = _attempt(preparer, prepared, options, x0, limits), prepared.factor
    # The residual of a run that failed says nothing of the one that could be had.
    residual = done.judge.sizes(done.point)[1] * (done.status in ("converged", "approximate"))
    if isinstance(factor, Truncated) and factor.spoils(done.point.x, residual, preparer.system.frame.b_norms):
        return _attempt(preparer, preparer.with_scaled_norm(prepared), options, x0, limits)
    return done


def _attempt(preparer: Preparer, prepared: Prepared, options: Options, x0: Array | None, limits: Limits) -> Attempt:
    system, factor, embedding = preparer.system, prepared.factor, prepared.embedding
    method = prepared.route.method(options.method)
    law = embedding.law(max(factor.rank, 1)) if embedding else _WHOLE
    plan = schedule(method, law, options.perturbation if embedding else 0.0, system.damped)
    assert plan is not None
    iterative = method not in ("direct", "sketch_and_solve")
    sketched_start = not iterative or (x0 is None and options.start == "sketch")

    tol = options.tol or None if method == "direct" else options.tol
    judge = Judge(system, factor, tol, law.hull[1] ** 0.5)
    keep = bool({"iterates", "errors"} & set(options.include))
    trace = Trace(system.frame, preparer.clock, plan.errors(sketched_start) if iterative else None, keep)

    def expected(first: bool) -> Iterator[float]:
        return plan.errors(first and sketched_start, estimated=True)

    stepper: Callable[[Run], Iterator[Point]] = partial(momentum, schedule=plan)
    if method == "cg":
        stepper = conjugate_gradients
    elif method == "refreshed":
        stepper = partial(refreshed, schedule=plan, draw=partial(preparer.another, prepared))
    cap = step_cap(options, plan.steps_to(1e-32), limits) if method != "direct" or options.tol != 0 else 50
    guarded = options.safeguard or not iterative
    iteration = Iteration(system, factor, judge, trace, stepper, None if method == "cg" else expected, cap, guarded)

    with preparer.clock.phase("iterate"):
        x = preparer.start(prepared) if sketched_start else _given_start(system, factor, x0)
        point = iteration.begin(x)
        status: Status = "approximate"
        if method != "sketch_and_solve":
            point, status = iteration.exactly(point) if tol == 0 else iteration.to_tolerance(point)
        if method == "direct" and status == "converged" and tol is None:
            size = system.rows.outline.rows * x.size
            if size <= (_POLISHED if factor.condition > 100 else _ALWAYS_POLISHED):
                point = iteration.polish(point)
    rescued_at = iteration.rescued_at if iterative else None
    return Attempt(prepared, method, plan if iterative else None, point, status, judge, trace, rescued_at)


def _given_start(system: System, factor: Factor, x0: Array | None) -> Array:
    if x0 is None:
        return np.zeros((system.width, system.rows.outline.targets), system.dtype)
    x = system.frame.from_caller(x0)
    if not np.abs(x).max() < _FARTHEST:
        detail = f"A times x0 is over {_FARTHEST:.0e} times the size of b. Scale x0 down, or leave it out."
        raise InvalidProblem("overflow", detail)
    # Twice, as one projection leaves the rounding of a long x0 in the null space.
    return factor.shortest(factor.shortest(x))


def step_cap(options: Options, predicted: int, limits: Limits) -> int:
    """`max_iterations`, or room for the predicted steps, the refinement and a rescue by conjugate gradients."""
    if options.max_iterations is not None:
        return options.max_iterations
    return min(limits.max_iterations, predicted if options.tol == 0 else 4 * predicted + 60)
