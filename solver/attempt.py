"""One try at a problem on one factor: sets up the method asked for, and runs it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from solver.arrays import Array
from solver.context import Limits
from solver.factors.prepare import Prepared, Preparer
from solver.methods.cg import conjugate_gradients
from solver.methods.iteration import Iteration
from solver.methods.judge import Judge
from solver.methods.momentum import momentum
from solver.methods.refreshed import refreshed
from solver.methods.run import Point, Run
from solver.methods.trace import Trace
from solver.options import Method, Options
from solver.solution import Status
from solver.theory.law import Law
from solver.theory.schedules import Schedule, schedule

#: All of A is the sketch that keeps every row, whose optimal method is plain iterative refinement.
_WHOLE = Law(1, 2, 2)
#: Extended precision is slow, so only problems of this many entries are polished: always, and if ill-conditioned.
_ALWAYS_POLISHED, _POLISHED = 2**10, 2**14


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
        if sketched_start:
            x = preparer.start(prepared)
        else:
            zero = np.zeros((system.rows.outline.columns, system.rows.outline.targets))
            x = factor.shortest(system.frame.from_caller(zero if x0 is None else x0))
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


def step_cap(options: Options, predicted: int, limits: Limits) -> int:
    """`max_iterations`, or room for the predicted steps, the refinement and a rescue by conjugate gradients."""
    if options.max_iterations is not None:
        return options.max_iterations
    return min(limits.max_iterations, predicted if options.tol == 0 else 4 * predicted + 60)
