"""`solve`: check, plan, factor, step and report."""

from dataclasses import replace
from typing import Any

import numpy as np

from solver.attempt import Attempt, attempt, step_cap
from solver.core.arrays import Array
from solver.core.clock import Clock
from solver.core.context import Context, Limits
from solver.core.errors import InvalidProblem, LimitExceeded
from solver.core.options import Options
from solver.core.solution import Solution
from solver.factors.factored import Recipe
from solver.factors.prepare import prepare
from solver.planning.planner import Itinerary, plan_routes
from solver.problem.convert import not_finite, numbers
from solver.problem.locate import locate
from solver.problem.rows import Outline
from solver.reporting.report import Reporter


def solve(
    A: Any,
    b: Any = None,
    *,
    weights: Any = None,
    groups: Any = None,
    x0: Any = None,
    context: Context | None = None,
    **options: Any,
) -> Solution:
    """Minimise Σ wᵢ|aᵢx − bᵢ|² + ridge·‖x‖². `options` are the fields of `Options`. No argument is changed.

    A is an array, which may be memory-mapped, a SciPy sparse matrix, `Columns`, a `Design`, `Shards` or a Dask array.
    b has one dimension, or a column for each right-hand side. `groups` has a label for each row, for standard errors
    by cluster. Raises `InvalidProblem` for wrong data or options.
    """
    settings, context = Options.parse(options), context or Context()
    located, limits = locate(A, b, weights, context.limits, groups), context.limits
    weights, settings = located.weights, _for_groups(settings, located.outline.grouped)
    if not located.outline.targets:
        raise InvalidProblem("missing_target", "There is no b to solve for.")
    if settings.precision == "extended" and located.outline.is_complex:
        raise InvalidProblem("invalid_option", "precision=extended is not offered for complex data.")
    start = None if x0 is None else _checked_start(x0, located.outline)
    itinerary = plan_routes(located.outline, settings, limits, context.cache is not None)
    _check_reply(located.outline, settings, itinerary, limits)
    recipe = Recipe.of(itinerary.routes, settings, settings.intercept, settings.ridge)
    with located.opened(context, itinerary.memory) as (rows, clock):
        done = attempt(prepare(rows, weights, recipe, context, clock), settings, start, limits, clock)
        prepared, why = done.prepared, itinerary.constraint
        if prepared.factored.route != itinerary.routes[0]:
            why = why or "A is too ill-conditioned for the quicker routes"
        if settings.method == "auto" and not itinerary.constraint and _gave_up(done, settings, itinerary):
            why, last = "a quicker route did not converge", replace(recipe, routes=itinerary.exact[-1:])
            done = attempt(prepare(rows, weights, last, context, clock, prepared.system), settings, None, limits, clock)
        with clock.phase("report"):
            exact = _exact(done, settings, itinerary, weights, context) if settings.needs_exact else None
            return Reporter(settings, context.column_names, located, clock).solution(done, exact, why)


def working_memory(A: Any, b: Any, options: Options, limit: int | None = None, reuse: bool = False) -> int:
    """The bytes beyond A and b that a solve needs, planned to fit `limit`. `reuse` is for a solve with a cache."""
    limits = Limits(limit, limit, max_iterations=2**62, max_sketch_size=2**62, max_sketch_flops=np.inf)
    own = Options.model_construct(**{name: getattr(options, name) for name in Options.model_fields})
    return plan_routes(locate(A, b, None, limits).outline, own, limits, reuse).memory


def _for_groups(options: Options, grouped: bool) -> Options:
    if grouped and "covariance" not in options.model_fields_set:
        return options.model_copy(update={"covariance": "cluster"})
    if grouped and options.covariance != "cluster":
        detail = f"groups conflicts with covariance={options.covariance}, as only covariance=cluster uses them."
        raise InvalidProblem("invalid_option", f"{detail} Leave one out.")
    if not grouped and options.covariance == "cluster":
        raise InvalidProblem("invalid_option", "covariance=cluster needs groups, with a label for each row.")
    return options


def _checked_start(x0: Any, outline: Outline) -> Array:
    start, shape = numbers(x0, "x0"), (outline.columns, outline.targets)
    if start.shape not in (shape, shape[:1], (shape[0], 1)):
        detail = f"x0 has shape {start.shape}, but A has {shape[0]} columns and b has {shape[1]}."
        raise InvalidProblem("shape_mismatch", detail)
    if start.dtype.kind == "c" and not outline.is_complex:
        raise InvalidProblem("not_numeric", "x0 is complex, but A and b are real.")
    start = np.broadcast_to(start.astype(outline.dtype).reshape(shape[0], -1), shape)
    for row, column in np.argwhere(~np.isfinite(start))[:1]:
        raise not_finite(f"x0 has {start[row, column]} at row {row}, column {column}")
    return start


def _check_reply(outline: Outline, options: Options, itinerary: Itinerary, limits: Limits) -> None:
    steps = step_cap(options, max(route.steps for route in itinerary.routes), limits) + 1
    values = outline.columns * outline.targets * (2 + steps * ("iterates" in options.include)) + 5 * steps
    values += (outline.columns + 1) * outline.targets * (options.precision == "extended")
    values += 5 * outline.columns * outline.targets * options.wants_statistics
    values += outline.rows * outline.targets * ("residuals" in options.include)
    if values > limits.max_reply_values:
        detail = f"The result could hold {values} numbers, and the limit is {limits.max_reply_values}."
        raise LimitExceeded("max_reply_values", f"{detail} Include less, or lower max_iterations.")


def _gave_up(done: Attempt, options: Options, itinerary: Itinerary) -> bool:
    """Whether QR of all of A may do better. It cannot if it was what ran, if the caller capped the steps, or if
    the last digits are missing for a reason that lies in the problem."""
    if not itinerary.exact or done.prepared.factored.route == itinerary.exact[-1]:
        return False
    if done.short and (done.digits or done.factor.rank < done.prepared.system.width):
        return False
    return done.status != "converged" and (done.status != "max_iterations" or options.max_iterations is None)


def _exact(done: Attempt, options: Options, itinerary: Itinerary, weights: Any, context: Context) -> Attempt:
    """A direct solve to full accuracy. Its steps are not told to whoever watches."""
    prepared, quiet = done.prepared, Clock(Context())
    if done.method.sketches:
        recipe = replace(prepared.recipe, routes=itinerary.exact)
        prepared = prepare(prepared.system.rows, weights, recipe, context, quiet, prepared.system)
    elif options.tol is None:
        return done
    return attempt(prepared, Options(), None, context.limits, quiet)
