"""Run the method on a preconditioned problem, and refine its result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.clock import Clock
from ..core.context import Context, Limits
from ..core.errors import InvalidProblem
from ..core.options import Options
from ..factorization.factorize import redraws
from ..factorization.prepare import PreparedProblem
from ..factorization.routes import Route
from ..factorization.woodbury import WoodburyFactorization
from ..iteration.history import History
from ..iteration.loop import Iteration
from ..iteration.stopping import SparingCriterion, StoppingCriterion
from ..krylov.stopping import KrylovCriterion
from ..methods import METHODS, Method, chosen, chosen_for_small_sketch
from ..methods.cg import conjugate_gradient_steps
from ..preconditioners.base import Preconditioner
from ..preconditioners.diagonal import DiagonalPreconditioner
from ..problem.system import System
from ..reporting.outcome import Outcome
from ..theory.law import Law
from ..theory.schedule import Schedule
from .refine import refine, unrefined

#: The law for a factor of all of A, which is the sketch that keeps every row. Any sizes with d < m = n would do.
NO_SKETCH = Law(d=1, m=2, n=2)
#: The fall in the squared error that takes it to rounding, which is about the unit roundoff squared.
_FULL_REDUCTION = 1e-32
#: The squared errors from a start beyond this would leave no room to tell divergence from overflow.
_FARTHEST_START = 1e90


def iterate_and_refine(
    prepared: PreparedProblem, options: Options, x0: Array | None, limits: Limits, clock: Clock
) -> Outcome:
    """Solve the prepared problem, from `x0` if that is given, in the caller's units.

    If A lacks full rank, x is the shortest solution in the caller's units. Where that spoils the fit, the problem is
    solved again for the shortest on unit-norm columns.
    """
    outcome = _iterate_and_refine(prepared, options, x0, limits, clock)
    _, residual_norms = outcome.criterion.norms(outcome.point)
    if outcome.steps_status not in ("converged", "approximate"):
        # The residual of a run that failed says nothing of the one that could be had.
        residual_norms = np.zeros_like(residual_norms)
    if prepared.preconditioner.minimum_norm_spoils_fit(outcome.point.x, residual_norms, prepared.system.targets.norms):
        prepared = replace(prepared, factorization=prepared.factorization.with_scaled_norm(), start=None)
        return _iterate_and_refine(prepared, options, x0, limits, clock)
    return outcome


def solve_exactly(prepared: PreparedProblem, limits: Limits) -> Outcome:
    """A direct solve to full accuracy, on a factor of all of A. It reports no progress."""
    return iterate_and_refine(prepared, Options(), None, limits, Clock(Context()))


def step_limit(options: Options, predicted: int, limits: Limits) -> int:
    """`max_iterations`, or room for the predicted steps, the refinement and a rescue by conjugate gradients."""
    if options.max_iterations is not None:
        return options.max_iterations
    if options.tol == 0:
        return min(limits.max_iterations, predicted)
    return min(limits.max_iterations, 4 * predicted + 60)


def _iterate_and_refine(
    prepared: PreparedProblem, options: Options, x0: Array | None, limits: Limits, clock: Clock
) -> Outcome:
    """Choose the method, take its coefficients from the sketch's law, and run it from its start."""
    if isinstance(prepared.preconditioner, DiagonalPreconditioner):
        return _by_conjugate_gradients(prepared, prepared.preconditioner, options, x0, clock)
    method, law = _method_and_law(prepared, options)
    options = method.effective_options(options)
    schedule = method.schedule(law, options.perturbation, prepared.system.damped)
    assert schedule is not None
    sketched_start = not method.iterative or (x0 is None and options.start == "sketch")
    iteration = _set_up(prepared, method, schedule, options, sketched_start, limits, clock)
    with clock.phase("iterate"):
        start = _sketched_start(prepared) if sketched_start else _given_start(prepared, x0)
        return _step_and_refine(prepared, method, schedule if method.iterative else None, iteration, start, options)


def _method_and_law(prepared: PreparedProblem, options: Options) -> tuple[Method, Law]:
    factorization = prepared.factorization
    embedding = factorization.embedding
    method = chosen(options.method, sketched=embedding is not None)
    if embedding is None:
        return method, NO_SKETCH
    if isinstance(factorization, WoodburyFactorization):
        return chosen_for_small_sketch(options), factorization.law
    return method, embedding.law(max(prepared.preconditioner.rank, 1))


def _set_up(
    prepared: PreparedProblem,
    method: Method,
    schedule: Schedule,
    options: Options,
    sketched_start: bool,
    limits: Limits,
    clock: Clock,
) -> Iteration:
    """Give the method its stopping criterion, its history and its safeguard.

    The history shows the predicted true error. The safeguard can see only gᴴH⁻¹g, so it has the prediction of that.
    """
    system = prepared.system
    _, upper_edge = schedule.law.hull
    predictions = schedule.errors(sketched_start) if method.iterative else None
    criterion = StoppingCriterion
    if isinstance(prepared.factorization, WoodburyFactorization):
        criterion = SparingCriterion
    has_safeguard = options.safeguard or not method.iterative

    def predicted_errors(first_run: bool) -> Iterator[float]:
        return schedule.errors(first_run and sketched_start, estimated=True)

    return Iteration(
        system=system,
        preconditioner=prepared.preconditioner,
        criterion=criterion(system, prepared.preconditioner, options.tol, distortion=upper_edge**0.5),
        history=History(system.targets, clock, predictions, options.keeps_iterates),
        steps=partial(method.steps, schedule=schedule),
        predicted_errors=None if method.adaptive else predicted_errors,
        max_steps=_within_budget(
            step_limit(options, schedule.steps_to(_FULL_REDUCTION), limits), prepared.spec.routes[0]
        ),
        safeguard=conjugate_gradient_steps if has_safeguard else None,
        redraws=_redraws(prepared, clock),
        copy=prepared.copy,
    )


def _step_and_refine(
    prepared: PreparedProblem,
    method: Method,
    schedule: Schedule | None,
    iteration: Iteration,
    x: Array,
    options: Options,
) -> Outcome:
    """Take the steps from x, and refine. `schedule` is None for a method with no rate."""
    point, status = method.solve(iteration, iteration.begin(x), options.tol)
    if status == "converged" and options.tol is None:
        point, refined = refine(iteration, point, options, direct=not method.sketches)
    else:
        refined = unrefined(iteration, options)
    if prepared.copy:  # its memory may be needed for another factorization
        prepared = replace(prepared, copy=None)
    return Outcome(
        prepared=prepared,
        method=method,
        schedule=schedule,
        point=point,
        steps_status=status,
        criterion=iteration.criterion,
        history=iteration.history,
        rescued_at=iteration.rescued_at if method.iterative else None,
        refined=refined,
    )


def _by_conjugate_gradients(
    prepared: PreparedProblem,
    preconditioner: DiagonalPreconditioner,
    options: Options,
    x0: Array | None,
    clock: Clock,
) -> Outcome:
    """With no sketch there is no law, so no rate is predicted, and the start is zero unless it is given."""
    system = prepared.system
    route = prepared.spec.routes[0]
    assert route.step_budget is not None
    max_steps = route.step_budget if options.max_iterations is None else options.max_iterations
    iteration = Iteration(
        system=system,
        preconditioner=preconditioner,
        criterion=KrylovCriterion(system, preconditioner, options.tol, route.step_budget),
        history=History(system.targets, clock, None, options.keeps_iterates),
        steps=conjugate_gradient_steps,
        predicted_errors=None,
        max_steps=_within_budget(max_steps, route),
        safeguard=None,
        redraws=iter(()),
    )
    with clock.phase("iterate"):
        return _step_and_refine(prepared, METHODS["cg"], None, iteration, _given_start(prepared, x0), options)


def _within_budget(steps: int, route: Route) -> int:
    if route.step_budget is None or route.last_resort:
        return steps
    return min(steps, route.step_budget)


def _redraws(prepared: PreparedProblem, clock: Clock) -> Iterator[Preconditioner]:
    """Yield the preconditioners of new sketches, for a method that draws one at every step."""
    factorization = prepared.factorization
    if isinstance(factorization, WoodburyFactorization):
        yield from factorization.redraws(prepared.system, clock)
        return
    for factor in redraws(prepared.system, prepared.spec, factorization, clock):
        yield factorization.factor.restrict(factor)


def _sketched_start(prepared: PreparedProblem) -> Array:
    if prepared.start is not None:
        return prepared.start
    return prepared.factorization.start(prepared.system)


def _given_start(prepared: PreparedProblem, x0: Array | None) -> Array:
    project = prepared.preconditioner.project
    if x0 is None:
        return project(prepared.system.zero())
    # Twice, as one projection leaves the rounding of a long x0 in the null space.
    return project(project(scaled_start(prepared.system, x0)))


def scaled_start(system: System, x0: Array) -> Array:
    """x0 in the system's coordinates."""
    x = system.from_caller(x0)
    if not np.abs(x).max() < _FARTHEST_START:
        detail = f"A times x0 is over {_FARTHEST_START:.0e} times the size of b. Scale x0 down, or leave it out."
        raise InvalidProblem("overflow", detail)
    return x
