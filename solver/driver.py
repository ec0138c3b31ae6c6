"""`solve`, as a sequence of stages. For a tall dense A and the default options they are:

1. Check the arguments (`stages/check.py`).
2. Plan, from the shapes alone (`planning/planner.py`). A plan lists *routes*, quickest first. Each is one way to a
   factor: Cholesky or QR, of all of A or of a sketch.
3. Precondition (`factorization/prepare.py`). Centre and scale the columns, and factor by the first route that proves
   accurate enough, which gives H ≈ AᵀA. From here on the problem is the scaled one of `problem/system.py`:
   minimise ‖b̃ − Ãx‖² + ‖Dx‖², where the diagonal D is the ridge.
4. Iterate until x is backward stable (`stages/iterate.py`). `iteration/loop.py` drives the steps, and with a sketch
   they are the paper's Algorithm 2, in `methods/optimal.py`.
5. Refine x, to lower its forward error (`stages/refine.py`).
6. Report it in the caller's units, with any statistics (`reporting/report.py`).

Two more stages may come before step 4. `ridge_path` chooses the ridge by cross-validation, and bounds choose the *free
set*, which is the coefficients that are not held at a bound. A sparse, wide or labelled A, or one with a ridge, may
first try plans whose preconditioner needs no d×d factor (`planning/offers.py`).
"""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .core.cache import FactorCache
from .core.clock import Clock
from .core.context import Context, Limits
from .core.options import Covariance, EmbeddingName, MethodName, Options
from .core.solution import Solution
from .core.spellings import BoundsLike, IncludeLike, RidgesLike
from .factorization.prepare import PreparedProblem
from .factorization.provider import FactorProvider
from .factorization.result import FactorSpec
from .planning.offers import Plans
from .planning.planner import SolvePlan
from .preconditioners.base import FallsShort
from .problem.locate import locate
from .reporting.outcome import Outcome
from .reporting.path import with_path
from .reporting.report import Reporter
from .stages.batches import solve_in_batches
from .stages.check import CheckedProblem, check, plan
from .stages.choose_free_set import choose_free_set
from .stages.choose_ridge import (
    HeadStart,
    choose_before_planning,
    choose_on_factor,
    memory_without_factor,
    plan_for_choice,
)
from .stages.iterate import solve_exactly
from .stages.solve_prepared import solve_prepared


def solve(
    A: Any,
    b: Any = None,
    *,
    weights: Any = None,
    groups: Any = None,
    x0: Any = None,
    context: Context | None = None,
    method: MethodName = "auto",
    embedding: EmbeddingName | None = None,
    sketch_size: int | None = None,
    seed: int | None = None,
    rcond: float | None = None,
    tol: float | None = None,
    precision: Literal["double", "extended"] = "double",
    max_iterations: int | None = None,
    start: Literal["sketch", "zero"] = "sketch",
    safeguard: bool = True,
    perturbation: float = 0.0,
    ridge: ArrayLike = 0.0,
    ridge_path: RidgesLike = None,
    ridge_per_target: bool = False,
    folds: Any = None,
    lower: BoundsLike = None,
    upper: BoundsLike = None,
    intercept: bool = False,
    include: IncludeLike = (),
    covariance: Covariance | None = None,
    confidence: float = 0.95,
    **unknown: Any,
) -> Solution:
    """Minimise Σ wᵢ|aᵢx − bᵢ|² + ridge·‖x‖². No argument is changed.

    A is an array, which may be memory-mapped, a SciPy sparse matrix, `Columns`, a `Design`, `Shards` or a Dask array.
    b has one dimension, or a column for each right-hand side. `groups` has a label for each row, for standard errors
    by cluster, and `folds` may have one too. The keywords from `method` on are the fields of `Options`, which describes
    them. Unless `covariance` is given, it is cluster with groups and classical without.

    Raises `InvalidProblem` for wrong data or options, an `unknown` one among them.
    """
    # An option left at its default is not passed on, so that `Options` knows which ones the caller set.
    arguments = locals()
    given = {name: arguments[name] for name in Options.model_fields if arguments[name] is not _DEFAULTS[name]}
    context = context or Context()
    labels = {"groups": groups}
    if folds is not None and not np.isscalar(folds):
        labels["folds"] = given.pop("folds")
    problem = check(A, b, weights, labels, x0, Options.parse(given | unknown), context)
    head_start = HeadStart()  # empty, unless the ridge is chosen before planning
    if problem.options.ridge_path:
        head_start = choose_before_planning(problem, context)
    if head_start.scores is None:
        return _follow_plans(problem, plan(problem, context), context, head_start)
    chosen, planned = plan_for_choice(problem, head_start, context)
    return with_path(_follow_plans(chosen, planned, context, head_start), head_start.scores, problem.options)


_DEFAULTS = solve.__kwdefaults__ or {}


def _follow_plans(problem: CheckedProblem, planned: Plans, context: Context, head_start: HeadStart) -> Solution:
    """Try each plan in turn, once its memory is granted, until one's preconditioner does not raise `FallsShort`."""
    clock = head_start.clock
    passes = head_start.passes
    shortfall = ""
    for solve_plan in planned.plans:
        if shortfall:
            solve_plan = replace(solve_plan, constraint=shortfall)
        with problem.located.opened(context, solve_plan.memory, clock) as (rows, clock):
            rows.passes = passes
            provider = head_start.provider(problem, rows, context, clock)
            try:
                if solve_plan.batch_size:
                    return solve_in_batches(problem, solve_plan, provider, _run_stages)
                return _run_stages(problem, solve_plan, provider)
            except FallsShort as error:
                shortfall = str(error)
                passes = rows.passes
    refusal = planned.refusal
    assert refusal is not None
    raise type(refusal)(refusal.code, f"A dense factor is needed, as {shortfall}. {refusal.detail}")


def _run_stages(problem: CheckedProblem, solve_plan: SolvePlan, provider: FactorProvider) -> Solution:
    """Steps 3 to 6 for one plan, with the choice of the ridge and of the free set if the options call for them."""
    options = problem.options
    limits = provider.context.limits
    clock = provider.clock
    spec = FactorSpec.of(solve_plan.routes, options, options.intercept, options.least_ridge)

    # A ridge and a free set are chosen on a factor of all of A. A sketch that was asked for comes after that.
    exact = None
    if options.ridge_path or problem.box:
        exact = provider.prepare(replace(spec, routes=solve_plan.exact) if solve_plan.sketches else spec)

    scores = None
    if exact and options.ridge_path:
        scores, exact = choose_on_factor(problem, exact, provider)
        options = options.model_copy(update={"ridge": scores.ridge})
        problem = replace(problem, options=options)
        spec = replace(spec, ridge=exact.spec.ridge)

    free_set = None
    if exact and problem.box:
        with clock.phase("iterate"):
            free_set = choose_free_set(exact, problem.box, limits)

    prepared = _precondition(provider, spec, solve_plan, exact)
    if free_set:
        prepared = free_set.restrict(prepared)
    outcome = solve_prepared(prepared, problem, provider)
    del prepared  # or its compact copy would stay beside the next factorization
    if free_set:
        outcome = free_set.confine(outcome)

    route = outcome.prepared.factorization.route
    if route.preconditioner != "dense" and not route.last_resort and _fell_short(outcome, options):
        raise FallsShort(f"the {route.preconditioner} preconditioner did not converge in {outcome.history.steps} steps")
    why = _why_this_route(outcome, solve_plan)
    if _qr_may_do_better(outcome, options, solve_plan):
        last_resort = provider.prepare(replace(spec, routes=solve_plan.exact[-1:]), outcome.system)
        outcome = solve_prepared(last_resort, replace(problem, x0=None), provider)
        why = "a quicker route did not converge"

    with clock.phase("report"):
        reference = None
        if options.reports_exact:
            reference = free_set.solution if free_set else _direct_solve(outcome, exact, options, solve_plan, provider)
        names = provider.context.column_names
        reporter = Reporter(options, names, problem.located, clock, problem.box, solve_plan.no_meat)
        solution = reporter.solution(outcome, reference, why)
        return with_path(solution, scores, options) if scores else solution


def _precondition(
    provider: FactorProvider, spec: FactorSpec, solve_plan: SolvePlan, exact: PreparedProblem | None
) -> PreparedProblem:
    """Step 3. `exact` is the problem with a factor of all of A, if an earlier stage made one."""
    if exact is None:
        return provider.prepare(spec)
    if solve_plan.sketches:
        return provider.prepare(spec, exact.system)
    return exact


def _direct_solve(
    outcome: Outcome, exact: PreparedProblem | None, options: Options, solve_plan: SolvePlan, provider: FactorProvider
) -> Outcome:
    """A direct solve to full accuracy, for the statistics and the true errors."""
    if not outcome.method.sketches and options.tol is None:
        return outcome
    if not outcome.method.sketches:
        exact = outcome.prepared
    elif exact is None:
        without_progress = replace(provider, clock=Clock(Context()))
        exact = without_progress.prepare(replace(outcome.prepared.spec, routes=solve_plan.exact), outcome.system)
    return solve_exactly(exact, provider.context.limits)


def _why_this_route(outcome: Outcome, solve_plan: SolvePlan) -> str:
    """The reason to report for the route that was taken, which is empty if it was simply the quickest."""
    if not solve_plan.constraint and outcome.prepared.factorization.route != solve_plan.routes[0]:
        return "A is too ill-conditioned for the quicker routes"
    return solve_plan.constraint


def _fell_short(outcome: Outcome, options: Options) -> bool:
    """Whether the steps failed, other than by reaching the caller's own limit on them."""
    if outcome.steps_status == "max_iterations":
        reached_own_limit = options.max_iterations is not None and outcome.history.steps >= options.max_iterations
        return options.tol != 0 and not reached_own_limit
    return outcome.steps_status in ("stalled", "diverged")


def _qr_may_do_better(outcome: Outcome, options: Options, solve_plan: SolvePlan) -> bool:
    """Whether `auto` was free to choose, fell short, and has a QR of all of A still to try."""
    if options.method != "auto" or options.needs_exact or solve_plan.must_sketch or outcome.status == "converged":
        return False
    has_qr = any(route.factorization == "qr" for route in solve_plan.exact)
    if not has_qr or outcome.prepared.factorization.route == solve_plan.exact[-1]:
        return False
    if outcome.steps_status != "converged":
        return _fell_short(outcome, options)
    # Only the digits of precision=extended are missing. QR cannot help if A lacks rank, or if they were refined.
    return outcome.refined.extended is None and outcome.refined.obstacle != "rank"


def working_memory(A: Any, b: Any, options: Options, limit: int | None = None, reuse: bool = False) -> int:
    """The bytes beyond A and b that a solve needs, planned to fit `limit`. `reuse` is for a solve with a cache."""
    limits = Limits(limit, limit, max_iterations=2**62, max_sketch_size=2**62, max_sketch_flops=np.inf)
    solver_options = Options.model_construct(**{name: getattr(options, name) for name in Options.model_fields})
    problem = CheckedProblem(locate(A, b, None, limits), solver_options, None, None)
    context = Context(limits=limits, cache=FactorCache(0) if reuse else None)
    to_choose_ridge = memory_without_factor(problem, context)
    if to_choose_ridge is None:
        return plan(problem, context).plans[0].memory
    _, planned = plan_for_choice(problem, HeadStart(), context)
    return max(to_choose_ridge, planned.plans[0].memory)
