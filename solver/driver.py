"""`solve`: check, plan, survey, factor, step and report."""

import hashlib
import secrets
from collections.abc import Hashable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from solver.arrays import Array
from solver.attempt import Attempt, attempt, step_cap
from solver.clock import Clock
from solver.context import Context, Limits
from solver.errors import InvalidProblem, LimitExceeded
from solver.factors.prepare import Preparer
from solver.factors.rank import DEFAULT_RCOND
from solver.kernels import pool
from solver.matrices.convert import not_finite, numbers
from solver.matrices.rows import Outline, Rows
from solver.matrices.source import Source, locate
from solver.matrices.survey import survey
from solver.options import Options, SketchOptions
from solver.planning.planner import Itinerary, plan_routes
from solver.report import Reporter
from solver.solution import Solution
from solver.system import System


def solve(
    A: Any, b: Any = None, *, weights: Any = None, x0: Any = None, context: Context | None = None, **options: Any
) -> Solution:
    """Minimise Σ wᵢ|aᵢx − bᵢ|² + ridge·‖x‖². `options` are the fields of `Options`. No argument is changed.

    A is an array, which may be memory-mapped, a SciPy sparse matrix, `Columns`, `Shards` or a Dask array. b has one
    dimension, or a column for each right-hand side. Raises `InvalidProblem` for wrong data or options.
    """
    settings, context = Options.parse(options), context or Context()
    clock = Clock(context)
    source = locate(A, b, weights, context.limits)
    if not source.outline.targets:
        raise InvalidProblem("missing_target", "There is no b to solve for.")
    start = None if x0 is None else _checked_start(x0, source.outline)
    with opened(source, context) as rows:
        itinerary = plan_routes(rows.outline, settings, context.limits, context.cache is not None, source.overhead)
        _check_reply(rows.outline, settings, itinerary, context.limits)
        preparer = surveyed(rows, settings, context, clock, settings.intercept, settings.ridge)
        key = factor_key(rows, settings, weights) if context.cache is not None else None
        prepared = preparer.cached(itinerary.routes, context, key)
        done, why = attempt(preparer, prepared, settings, start, context.limits), itinerary.constraint
        if prepared.route != itinerary.routes[0]:
            why = why or "A is too ill-conditioned for the quicker routes"
        if settings.method == "auto" and not itinerary.constraint and _gave_up(done, settings, itinerary):
            why = "a quicker route did not converge"
            done = attempt(preparer, preparer.first_sound(itinerary.exact[-1:]), settings, None, context.limits)
        with clock.phase("report"):
            exact = _exact(preparer, done, settings, itinerary, context, key)
            return Reporter(preparer, settings, context.column_names, source.flat).solution(done, exact, why)


def working_memory(A: Any, b: Any, options: Options, limit: int | None = None, reuse: bool = False) -> int:
    """The bytes beyond A and b that a solve needs, planned to fit `limit`. `reuse` is for a solve with a cache."""
    limits = Limits(limit, limit, max_iterations=2**62, max_sketch_size=2**62, max_sketch_flops=np.inf)
    source = locate(A, b, None, limits)
    own = Options.model_construct(**{name: getattr(options, name) for name in Options.model_fields})
    return plan_routes(source.outline, own, limits, reuse, source.overhead).memory


@contextmanager
def opened(source: Source, context: Context) -> Iterator[Rows]:
    if context.column_names is not None and len(context.column_names) != source.outline.columns:
        detail = f"There are {len(context.column_names)} column names for {source.outline.columns} columns."
        raise InvalidProblem("shape_mismatch", detail)
    # Overflow is met on purpose, in bad input and in diverging runs, and is checked for where it matters.
    with context.active(), pool.serial_blas(), np.errstate(all="ignore"), closing(source.open()) as rows:
        yield rows


def surveyed(
    rows: Rows, options: SketchOptions, context: Context, clock: Clock, intercept: bool = False, ridge: float = 0.0
) -> Preparer:
    with clock.phase("read"):
        system = System(rows, survey(rows, intercept, ridge, context.column_names))
    # 48 bits survive a JSON reader that holds every number as a float.
    seed = secrets.randbits(48) if options.seed is None else options.seed
    return Preparer(system, seed, DEFAULT_RCOND if options.rcond is None else max(options.rcond, 1e-17), clock)


def factor_key(rows: Rows, options: Options, weights: Any) -> Hashable:
    digest = None if weights is None else hashlib.blake2b(np.ascontiguousarray(weights, np.float64).data).digest()
    return replace(rows.outline, targets=0), options.intercept, options.ridge, digest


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
    values += outline.rows * outline.targets * ("residuals" in options.include)
    if values > limits.max_reply_values:
        detail = f"The result could hold {values} numbers, and the limit is {limits.max_reply_values}."
        raise LimitExceeded("max_reply_values", f"{detail} Include less, or lower max_iterations.")


def _gave_up(done: Attempt, options: Options, itinerary: Itinerary) -> bool:
    """Whether QR of all of A may do better. It cannot if it was what ran, or if the caller capped the steps."""
    if not itinerary.exact or done.prepared.route == itinerary.exact[-1]:
        return False
    return done.status != "converged" and (done.status != "max_iterations" or options.max_iterations is None)


def _exact(
    preparer: Preparer, done: Attempt, options: Options, itinerary: Itinerary, context: Context, key: Hashable
) -> Attempt | None:
    if not {"statistics", "errors"} & set(options.include):
        return None
    if done.method == "direct" and options.tol is None:
        return done
    quiet = Preparer(preparer.system, preparer.seed, preparer.rcond, Clock(Context()))
    prepared = done.prepared if done.method == "direct" else quiet.cached(itinerary.exact, context, key)
    return attempt(quiet, prepared, Options(method="direct"), None, context.limits)
