"""Check the arguments, and plan the solve, before any of A is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bounds.box import Box
from ..core.arrays import Array
from ..core.context import Context, Limits
from ..core.errors import InvalidProblem, LimitExceeded
from ..core.options import Options
from ..planning.batches import plan_batches
from ..planning.offers import Plans
from ..planning.path import path_length
from ..planning.planner import SolvePlan
from ..problem.convert import not_finite, numbers
from ..problem.frames import column_names
from ..problem.locate import Located, locate
from ..problem.rows import Outline
from ..ridges.folds import check_fold_count
from .iterate import step_limit


@dataclass(frozen=True)
class CheckedProblem:
    """The arguments of a solve, once they are known to agree with each other."""

    #: The shapes of A, b and the weights, and the means to read their rows.
    located: Located
    options: Options
    #: In the caller's units, with shape (d, k).
    x0: Array | None
    #: The bounds on x, if there are any.
    box: Box | None
    #: For a batch whose right-hand sides differ in their ridges: each one's ridge divided by `options.ridge`.
    ridge_ratios: Array | None = None


def check(
    A: Any, b: Any, weights: Any, labels: Mapping[str, Any], x0: Any, options: Options, context: Context
) -> CheckedProblem:
    """Raise `InvalidProblem` unless the shapes and options agree. `labels` has the rows' "groups" and "folds"."""
    located = locate(A, b, weights, context.limits, labels)
    outline = located.outline
    options = _with_covariance_for_groups(options, "groups" in outline.labels)
    _check_folds(options, outline)
    if not outline.targets:
        raise InvalidProblem("missing_target", "There is no b to solve for.")
    if options.precision == "extended" and outline.is_complex:
        raise InvalidProblem("invalid_option", "precision=extended is not offered for complex data.")
    if isinstance(options.ridge, tuple) and len(options.ridge) != outline.targets:
        detail = f"ridge is a list of {len(options.ridge)}, but the number of right-hand sides is {outline.targets}."
        raise InvalidProblem("shape_mismatch", f"{detail} Give one number, or one for each.")
    start = None if x0 is None else _checked_start(x0, outline)
    box = None
    if options.bounded:
        box = Box.of(options, outline, context.column_names or column_names(A), context.indicator_names)
    return CheckedProblem(located, options, start, box)


def plan(problem: CheckedProblem, context: Context) -> Plans:
    """The plans to try. Raises `LimitExceeded` if none fits the limits, or if the result would not."""
    outline = problem.located.outline
    planned = plan_batches(outline, problem.options, context.limits, reuse=context.cache is not None)
    for solve_plan in planned.plans:
        check_result_size(outline, problem.options, solve_plan, context.limits)
    return planned


def _with_covariance_for_groups(options: Options, grouped: bool) -> Options:
    options.check_groups(grouped)
    if grouped:
        return options.model_copy(update={"covariance": "cluster"})
    return options


def _check_folds(options: Options, outline: Outline) -> None:
    labelled = "folds" in outline.labels
    options.check_folds(labelled)
    if options.folds and labelled:
        raise InvalidProblem("invalid_option", "folds conflicts with shards that load their own folds. Leave one out.")
    if options.folds:
        check_fold_count(options.folds, outline.rows)


def _checked_start(x0: Any, outline: Outline) -> Array:
    start = numbers(x0, "x0")
    d = outline.columns
    k = outline.targets
    if start.shape not in ((d, k), (d,), (d, 1)):
        raise InvalidProblem("shape_mismatch", f"x0 has shape {start.shape}, but A has {d} columns and b has {k}.")
    if start.dtype.kind == "c" and not outline.is_complex:
        raise InvalidProblem("not_numeric", "x0 is complex, but A and b are real.")
    start = np.broadcast_to(start.astype(outline.dtype).reshape(d, -1), (d, k))
    if not np.isfinite(start).all():
        row, column = np.argwhere(~np.isfinite(start))[0]
        raise not_finite(f"x0 has {start[row, column]} at row {row}, column {column}")
    return start


def check_result_size(outline: Outline, options: Options, solve_plan: SolvePlan, limits: Limits) -> None:
    """Raise `LimitExceeded` if the solution could hold more numbers than `limits.max_reply_values`."""
    iterates = step_limit(options, max(route.steps for route in solve_plan.routes), limits) + 1
    if options.max_iterations is None:
        iterates = max(iterates, (solve_plan.routes[0].step_budget or 0) + 1)
    coefficients = outline.columns * outline.targets
    with_intercepts = coefficients + outline.targets
    per_ridge = outline.targets + 2 if options.ridge_per_target else with_intercepts + 3
    values = 2 * coefficients + 5 * iterates + path_length(options) * per_ridge
    if "iterates" in options.include:
        values += iterates * coefficients
    if "residuals" in options.include:
        values += outline.rows * outline.targets
    if options.precision == "extended":
        values += with_intercepts
    if options.bounded:
        values += coefficients
    if options.wants_statistics:
        values += 5 * coefficients
    if options.wants_covariance_matrix:  # and its root
        values += 2 * (outline.columns + options.intercept) ** 2 * outline.targets
    if values > limits.max_reply_values:
        detail = f"The result could hold {values} numbers, and the limit is {limits.max_reply_values}."
        raise LimitExceeded("max_reply_values", f"{detail} Include less, or lower max_iterations.")
