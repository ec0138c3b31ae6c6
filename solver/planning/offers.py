"""The plans of a solve: those that need no dense d×d factor, quickest first, and then the one that does.

Each other kind of preconditioner prices itself. Its offer is taken if it fits in memory and beats the dense plan, or if
there is no dense plan. Whether it will work depends on A, so a plan that falls short hands over to the next one, which
claims its own memory only then.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

from ..core.context import Limits
from ..core.errors import InvalidProblem, LimitExceeded
from ..core.machine import Machine, machine_bytes, vector_bits
from ..core.options import Options
from ..factorization.routes import Route
from ..kernels import pool
from ..problem.rows import Outline
from .costs import CostModel
from .diagonal import price_diagonal
from .dual import price_dual
from .fixed_effects import price_fixed_effects
from .planner import SolvePlan, canonical, plan_routes
from .robust_f import with_robust_f
from .woodbury import asks_for_small_sketch, broken_limit, price_woodbury

#: Returns its route for the problem and its options, or None. It is given the limits, with `memory_bytes` set to what
#: the route may take, and the dense plan, if there is one.
Pricing = Callable[[CostModel, Limits, SolvePlan | None], Route | None]

PRICINGS: list[Pricing] = [
    price_diagonal,
    price_fixed_effects,
    price_dual,
    price_woodbury,
]

#: An offer may fall short, so it must be this much quicker than the dense plan.
_RISK = 1.15


@dataclass(frozen=True)
class Plans:
    #: In the order in which to try them. There is at least one.
    plans: tuple[SolvePlan, ...]
    #: Why there is no dense plan at the end, if there is none.
    refusal: InvalidProblem | None


def plan_solve(outline: Outline, options: Options, limits: Limits, reuse: bool = False) -> Plans:
    """`reuse` says that the preconditioner will be cached. Raises `InvalidProblem` if there is no plan at all."""
    return _plan_solve(outline, canonical(options), limits, reuse)


@lru_cache(256)
def _plan_solve(outline: Outline, options: Options, limits: Limits, reuse: bool) -> Plans:
    if (options.max_iterations or 0) > limits.max_iterations:
        detail = f"max_iterations is {options.max_iterations}, and the limit is {limits.max_iterations}."
        raise LimitExceeded("max_iterations", detail)
    if asks_for_small_sketch(options, outline.rows, outline.columns):
        return _with_small_sketch(outline, options, limits, reuse)
    dense = None
    refusal = None
    try:
        dense = plan_routes(outline, options, limits, reuse)
    except InvalidProblem as error:
        refusal = error.with_traceback(None)

    plans = [_plan_of(route, outline, options) for route in _offers(outline, options, limits, reuse, dense)]
    if dense is not None:
        plans.append(dense)
    elif plans:
        last = replace(plans[-1].routes[0], last_resort=True)
        plans[-1] = _plan_of(last, outline, options)
    else:
        assert refusal is not None
        raise _naming_the_cause(refusal, outline, options, limits)
    model = _model(outline, options, reuse)
    memory_limit = limits.memory_bytes or machine_bytes()
    return Plans(tuple(with_robust_f(plan, model, memory_limit) for plan in plans), refusal)


def _with_small_sketch(outline: Outline, options: Options, limits: Limits, reuse: bool) -> Plans:
    """A sketch of no more rows than columns and, should that prove too small, the plans that no size was given for."""
    asked = f"sketch_size={options.sketch_size}"
    causes = [cause for cause in _options_that_need_a_factor(options) if not cause.startswith("method=")]
    if causes:
        width = outline.columns + options.intercept
        detail = f"{asked} conflicts with {' and '.join(causes)}, for which a sketch needs more rows than the {width} "
        raise InvalidProblem("no_sketch", f"{detail}unknowns. Raise sketch_size, or leave one out.")
    offers = _offers(outline, options, limits, reuse, None)
    if not offers:
        code, words = broken_limit(_model(outline, options, reuse), _limits_of_a_route(outline, limits))
        raise LimitExceeded(code, f"{asked} {words}. Lower it, or leave it out.")
    try:
        later = _plan_solve(outline, options.model_copy(update={"sketch_size": None}), limits, reuse)
    except InvalidProblem as error:
        only = _plan_of(replace(offers[0], last_resort=True), outline, options)
        return Plans((only,), error.with_traceback(None))
    return Plans((_plan_of(offers[0], outline, options), *later.plans), later.refusal)


def _naming_the_cause(refusal: InvalidProblem, outline: Outline, options: Options, limits: Limits) -> InvalidProblem:
    """If the problem would be solved but for options that need a dense factor, say which those are."""
    causes = _options_that_need_a_factor(options)
    plain = Options(ridge=options.ridge, intercept=options.intercept)
    if refusal.code != "memory_bytes" or not causes or not _offers(outline, plain, limits, False, None):
        return refusal
    d = outline.columns + options.intercept
    verb = "needs" if len(causes) == 1 else "need"
    detail = f"{' and '.join(causes)} {verb} a dense {d}×{d} factor, which does not fit. {refusal.detail}"
    return LimitExceeded("memory_bytes", f"{detail} It can be solved without that.")


def _options_that_need_a_factor(options: Options) -> list[str]:
    asked = {
        "include=statistics": "statistics" in options.include,
        "include=covariance_matrix": options.wants_covariance_matrix,
        f"covariance={options.covariance}": options.covariance != "classical",
        "confidence": options.confidence != Options().confidence,
        "include=errors": "errors" in options.include,
        "a bound (lower or upper)": options.bounded,
        "ridge_path": options.ridge_path is not None,
        "precision=extended": options.precision == "extended",
        f"method={options.method}": options.method != "auto",
    }
    return [name for name, given in asked.items() if given]


def _model(outline: Outline, options: Options, reuse: bool) -> CostModel:
    return CostModel(outline, options, Machine(outline.threads or pool.threads(), vector_bits()), reuse)


def _limits_of_a_route(outline: Outline, limits: Limits) -> Limits:
    return replace(limits, memory_bytes=(limits.memory_bytes or machine_bytes()) - outline.overhead)


def _offers(outline: Outline, options: Options, limits: Limits, reuse: bool, dense: SolvePlan | None) -> list[Route]:
    model = _model(outline, options, reuse)
    limits = _limits_of_a_route(outline, limits)
    memory = limits.memory_bytes or 0
    routes = []
    for price in PRICINGS:
        route = price(model, limits, dense)
        if route is None or route.memory > memory:
            continue
        if dense is None or _RISK * route.seconds < dense.routes[0].seconds:
            routes.append(route)
    routes.sort(key=lambda route: route.seconds)
    later = routes[1:] + ([dense.routes[0]] if dense else [])
    for index, following in enumerate(later[: len(routes)]):
        routes[index] = _with_budget(routes[index], following.seconds)
    return routes


def _with_budget(route: Route, seconds: float) -> Route:
    """A route whose steps depend on A gets the time of the next plan, so that failing at most doubles the cost."""
    if route.step_budget is None:
        return route
    return replace(route, step_budget=min(route.step_budget, int(route.steps * seconds / route.seconds)))


def _plan_of(route: Route, outline: Outline, options: Options) -> SolvePlan:
    """A kind that offers a route where statistics are asked for can also give those."""
    exact = (route,) if options.needs_exact else ()
    return SolvePlan((route,), exact, route.why, route.memory + outline.overhead)
