"""Choose the ridge, by the held-out error of each one on the path.

Where it can, this comes before the solve is planned, which is then a solve with that ridge like any other. Otherwise
the ridge is chosen on a factor of all of A, and the solve goes on with that factor.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import ROUNDOFF
from ..core.clock import Clock
from ..core.context import Context
from ..core.errors import InvalidProblem, LimitExceeded
from ..core.machine import machine_bytes
from ..factorization.prepare import PreparedProblem
from ..factorization.provider import FactorProvider
from ..factorization.result import FactorSpec
from ..factorization.ridge_update import damped
from ..factorization.routes import MAX_CONDITION, Route
from ..kernels import pool
from ..planning.offers import Plans
from ..planning.path import chosen_bytes, eigenbasis_bytes, is_wide, needs_no_factor, path_length, tries_eigenbasis
from ..planning.planner import SolvePlan, wants_sketch
from ..problem.equilibration import equilibrate
from ..problem.known_sums import KnownSums
from ..problem.rows import Rows, Streamed
from ..problem.system import System
from ..ridges.dual import dual_scores
from ..ridges.folds import find_folds
from ..ridges.grid import automatic_grid
from ..ridges.path import accurate_scores, spectral_scores
from ..ridges.scores import Scores, Validation
from .check import CheckedProblem, check_result_size, plan

#: Any bounds beside a path are infinite.
_WITHOUT_PATH = {"ridge_path": None, "ridge_per_target": False, "folds": None, "lower": None, "upper": None}


@dataclass(frozen=True)
class HeadStart:
    """What the choice of the ridge hands to the solve. Its rows are closed by then."""

    scores: Scores | None = None
    #: The problem scaled for no ridge, perhaps with its sums.
    system: System | None = None
    clock: Clock | None = None
    passes: int = 0

    def provider(self, problem: CheckedProblem, rows: Rows, context: Context, clock: Clock) -> FactorProvider:
        """For the rows, now that they are open again. A cached factor brings its own scaling."""
        scaled = None
        if self.system and context.cache is None:
            scaled = replace(self.system, rows=rows)
        return FactorProvider(rows, problem.located.weights, context, clock, scaled=scaled)


def choose_before_planning(problem: CheckedProblem, context: Context) -> HeadStart:
    """The result has no scores if the ridge is still to be chosen on the solve's own factor."""
    options = problem.options
    head_start = HeadStart()
    memory = memory_without_factor(problem, context)
    if memory is not None:
        _, planned = plan_for_choice(problem, head_start, context)  # so that a refusal comes before the work
        check_result_size(problem.located.outline, options, planned.plans[0], context.limits)
        head_start = _choose_without_factor(problem, context, memory)
    if head_start.scores:
        return head_start
    solve_plan = _plan_with_factor(problem, context, after_failure=memory is not None)
    if not options.ridge_per_target:
        return head_start

    with problem.located.opened(context, solve_plan.memory, head_start.clock) as (rows, clock):
        rows.passes = head_start.passes
        spec = FactorSpec.of(solve_plan.exact, options, options.intercept)
        undamped = head_start.provider(problem, rows, context, clock).prepare(spec)
        scores, known = _score_on_factor(problem, undamped, context, clock)
        system = known if known and not is_wide(rows.outline, options) else undamped.system
        return HeadStart(scores, _detached(system), clock, rows.passes)


def _plan_with_factor(problem: CheckedProblem, context: Context, after_failure: bool) -> SolvePlan:
    try:
        return plan(problem, context).plans[-1]
    except LimitExceeded as error:
        if error.code != "memory_bytes" or not after_failure:
            raise
        cause = "A is too ill-conditioned at the least ridge of ridge_path for one eigendecomposition."
        raise LimitExceeded(error.code, f"{cause} Give larger ridges, or scale the columns. {error.detail}") from None


def memory_without_factor(problem: CheckedProblem, context: Context) -> int | None:
    """Return the memory to choose the ridge with no factor, or None if that is not tried."""
    outline = problem.located.outline
    if not needs_no_factor(outline, problem.options, reuse=context.cache is not None):
        return None
    memory = outline.overhead + eigenbasis_bytes(outline, problem.options, pool.threads())
    return memory if memory <= (context.limits.memory_bytes or machine_bytes()) else None


def plan_for_choice(problem: CheckedProblem, head_start: HeadStart, context: Context) -> tuple[CheckedProblem, Plans]:
    """Return the problem with the ridge chosen in place of its path, and its plans. Before the choice, any will do."""
    outline = problem.located.outline
    ridge = head_start.scores.ridge if head_start.scores else 1.0
    options = problem.options.model_copy(update={"ridge": ridge, **_WITHOUT_PATH})
    outline = replace(outline, overhead=outline.overhead + chosen_bytes(outline, problem.options))
    chosen = replace(problem, options=options, located=replace(problem.located, outline=outline))
    must_sketch, _ = wants_sketch(options, is_tall=True)
    if must_sketch or not isinstance(head_start.system, KnownSums):
        return chosen, plan(chosen, context)

    # With the Gram matrix at hand in double precision, its Cholesky factor costs less than any other route.
    planned = plan(replace(chosen, options=options.model_copy(update={"method": "auto"})), context)
    dense = planned.plans[-1]
    if planned.refusal or not dense.exact or options.needs_exact:
        return chosen, plan(chosen, context)
    routes = tuple(_to_its_own_limit(route) for route in dense.exact)
    direct = replace(dense, routes=routes, constraint="choosing the ridge had formed the Gram matrix")
    return chosen, replace(planned, plans=(direct,))


def _to_its_own_limit(route: Route) -> Route:
    """A factor that only preconditions is trusted further than one that must be exact."""
    if route.factorization == "qr":
        return route
    return replace(route, max_condition=MAX_CONDITION[route.factorization])


def choose_on_factor(
    problem: CheckedProblem, undamped: PreparedProblem, provider: FactorProvider
) -> tuple[Scores, PreparedProblem]:
    """Return the path, and the problem with its best ridge. `undamped` has a factor of all of A."""
    clock = provider.clock
    scores, _ = _score_on_factor(problem, undamped, provider.context, clock)
    assert scores.fits is not None and isinstance(scores.ridge, float)
    with clock.phase("factor"):
        prepared = damped(undamped, scores.ridge)
    return scores, replace(prepared, start=prepared.system.from_caller(scores.fits.centred[scores.best]))


def _choose_without_factor(problem: CheckedProblem, context: Context, memory: int) -> HeadStart:
    options = problem.options
    assert options.ridge_path is not None
    with problem.located.opened(context, memory) as (rows, clock):
        with clock.phase("read"):
            system = equilibrate(rows, options.intercept, names=context.column_names)
            validation = _validation(problem, system, context)
        if is_wide(rows.outline, options):
            with clock.phase("iterate"):
                scores = dual_scores(system, options.ridge_path, validation)
        else:
            with clock.phase("factor"):
                system = KnownSums.of(system)
            with clock.phase("iterate"):
                scores = spectral_scores(system, np.array(options.ridge_path), validation)
        if scores:
            scores = _with_callers_choice(scores, context)
        return HeadStart(scores, _detached(system), clock, rows.passes)


def _with_callers_choice(scores: Scores, context: Context) -> Scores:
    if context.choose_ridge is None:
        return scores
    best = np.asarray(context.choose_ridge(scores.path(is_flat=False)))
    count = len(scores.ridges)
    if (
        best.dtype.kind not in "iu"
        or best.shape not in ((), scores.best.shape)
        or not np.isin(best, range(count)).all()
    ):
        detail = (
            f"choose_ridge must return an index from 0 to {count - 1}, or with ridge_per_target one for each target."
        )
        raise InvalidProblem("invalid_option", detail)
    return replace(scores, best=best)


def _detached(system: System) -> System:
    """Without its rows, which may hold a converted copy of A."""
    return replace(system, rows=Streamed(system.rows.outline, ()))


def _score_on_factor(
    problem: CheckedProblem, undamped: PreparedProblem, context: Context, clock: Clock
) -> tuple[Scores, KnownSums | None]:
    """Return the path, and the sums if they were taken."""
    options = problem.options
    with clock.phase("iterate"):
        validation = _validation(problem, undamped.system, context)
        ridges = automatic_grid(undamped) if options.ridge_path == "auto" else np.array(options.ridge_path)
        known = None
        scores = None
        if tries_eigenbasis(problem.located.outline, options):
            known = _sums_of(undamped)
        has_failed = memory_without_factor(problem, context) is not None
        if known and not has_failed:
            scores = spectral_scores(known, ridges, validation)
        scores = scores or accurate_scores(undamped, ridges, validation, known)
    return _with_callers_choice(scores, context), known


def _sums_of(undamped: PreparedProblem) -> KnownSums:
    if isinstance(undamped.system, KnownSums):
        return undamped.system
    factor = undamped.factorization.factor
    R = factor.R * factor.normalizers
    return KnownSums.of(undamped.system, R.conj().T @ R)


def _validation(problem: CheckedProblem, system: System, context: Context) -> Validation:
    options = problem.options
    folds = find_folds(system.rows, options.folds)
    if folds is None and options.intercept and system.scaling.counted_rows < 2:
        raise InvalidProblem("invalid_option", "ridge_path with intercept needs two rows, as one is left out.")
    keeps_fold_errors = "fold_errors" in options.include
    if folds and keeps_fold_errors:  # only now is the number of labels known
        values = folds.count * path_length(options) * len(system.targets.scale)
        limit = context.limits.max_reply_values
        if values > limit:
            detail = f"include=fold_errors could hold {values} numbers, and the limit is {limit}. Give fewer folds."
            raise LimitExceeded("max_reply_values", detail)
    single = options.ridge_per_target and folds is None and problem.located.roundoff > ROUNDOFF
    return Validation(folds, options.ridge_per_target, keeps_fold_errors, single)
