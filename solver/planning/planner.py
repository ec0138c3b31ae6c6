"""The routes that a solve will try, in order.

A route is one way to a factor (`factorization/routes.py`): Cholesky or QR, of a sketch or, if *direct*, of all of A.
A quick factorization is accurate only up to some condition number, and that of A is not known in advance. So the plan
is a ladder, which `factorize` climbs until a factor passes its checks.

1. List the direct routes that fit in memory: Cholesky in single and in double precision, and QR. Where QR does not
   fit, A is refused only once it proves to need it.
2. List the sketched routes likewise, each with the sketch size that the cost model finds quickest.
3. Leave out those that the options exclude, and sort the rest by their predicted time.
4. Keep a route only if it is trusted to a greater condition number than every quicker one.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

from ..core.context import Limits
from ..core.errors import InvalidProblem, LimitExceeded
from ..core.machine import Machine, machine_bytes, vector_bits
from ..core.options import EmbeddingName, Options
from ..core.solution import CopyType, FactorizationName
from ..embeddings import EMBEDDINGS, Embedding
from ..factorization.routes import Route
from ..kernels import pool
from ..methods import METHODS
from ..problem.rows import Outline
from .costs import CostModel
from .extras import bounds_bytes, plain_loop_bytes, statistics_bytes
from .path import path_bytes

#: If QR is predicted to take less than this, there is nothing to win by a factorization that may fail.
_TRIVIAL_SECONDS = 4e-3
#: A factorization that may fail must be this much quicker than one that cannot, to be worth trying first.
_RISK = 1.15
#: The condition number up to which a Cholesky factor serves for standard errors, which are off by its square times
#: the unit roundoff.
STATISTICS_CONDITION = 2e3
#: The same for choosing an active set. That needs less accuracy, as each round starts from the gradient on A.
_BOUNDS_CONDITION = 1e5
#: A matrix with fewer entries is read from cache, so a smaller copy would gain nothing.
_CACHED_ENTRIES = 2**21
#: The factorizations that a sketched route may pair with each kind of compact copy (`problem/compact_copy.py`).
#: Reading an entry of A for a fresh sketch takes as long as this many operations in a matrix product.
_FLOPS_PER_READ = 60
_WITH_COPIES: list[tuple[FactorizationName, CopyType | None]] = [
    ("cholesky32", "int16"),
    ("cholesky64", "int16"),
    ("cholesky64", "int32"),
    ("qr", "int32"),
]

#: Why a plan does not form the "meat" M of a robust covariance K⁺MK⁺, and so has no F test.
NoMeat = Literal["many_targets", "memory"]


@dataclass(frozen=True)
class SolvePlan:
    #: Cheapest first. Each is trusted up to a greater condition number than the one before.
    routes: tuple[Route, ...]
    #: Direct routes whose factor is accurate enough for statistics, true errors, a ridge path or bounds. The last is
    #: also what `auto` falls back on. Empty if none of those can be needed.
    exact: tuple[Route, ...]
    #: Why only sketched routes, or only direct ones, were open to auto.
    constraint: str
    #: The most working memory that it needs at once, in bytes.
    memory: int
    #: Whether the options call for a sketch.
    must_sketch: bool = False
    #: The most right-hand sides that are solved at once, or 0 if they are not taken in batches.
    batch_size: int = 0
    no_meat: NoMeat | None = None

    @property
    def sketches(self) -> bool:
        return self.routes[0].embedding is not None


def plan_routes(outline: Outline, options: Options, limits: Limits, reuse: bool = False) -> SolvePlan:
    """The plan with a dense d×d factor. `reuse` says that the factor will be cached."""
    return _plan(outline, canonical(options), limits, reuse)


def canonical(options: Options) -> Options:
    """Plans are cached by their options, so the values that change no plan are replaced by fixed ones."""
    fixed = {
        "seed": None,
        "ridge": 1.0 if options.ridge or options.ridge_path else 0.0,
        "lower": 0.0 if options.bounded else None,
        "upper": None,
    }
    return options.model_copy(update=fixed)


@lru_cache(256)
def _plan(outline: Outline, options: Options, limits: Limits, reuse: bool) -> SolvePlan:
    """Steps 1 to 4."""
    model = CostModel(outline, options, Machine(outline.threads or pool.threads(), vector_bits()), reuse)
    reserved = _reserved_bytes(outline, options)
    memory_limit = limits.memory_bytes or machine_bytes()
    memory = memory_limit - reserved

    qr = model.direct("qr")
    is_tall = outline.rows > model.width
    is_large = is_tall and qr.seconds > _TRIVIAL_SECONDS
    kinds = _factorizations(outline, is_large)
    all_direct = _direct_routes(model, kinds)
    direct = [route for route in all_direct if route.memory <= memory]
    exact = _exact_routes(direct, options, reuse)

    must_sketch, constraint = wants_sketch(options, is_tall)
    if must_sketch:
        routes = sketched_routes(model, kinds, limits, memory)
    elif options.needs_exact:
        routes = exact
        constraint = _why_exact(options)
    elif options.method == "auto" and is_large:
        try:
            routes = direct + sketched_routes(model, kinds, limits, memory)
        except LimitExceeded:  # nobody asked for a sketch, so no refusal speaks of one
            routes = direct
    else:
        routes = direct
    if not routes or (options.needs_exact and not exact):
        usable = all_direct
        if options.needs_exact:
            usable = _exact_routes(usable, options, reuse)
        least = min(route.memory for route in usable)
        detail = f"This problem needs {_size(least + reserved)} of working memory"
        raise LimitExceeded("memory_bytes", f"{detail}, and the limit is {_size(memory_limit)}.")

    if options.max_iterations is not None:
        surest = max(route.max_condition for route in routes)
        routes = [route for route in routes if route.steps <= options.max_iterations or route.max_condition == surest]
    ladder = ladder_of(routes, max_steps=None if must_sketch else options.max_iterations)
    if _worth_probing(model, ladder):
        ladder[0] = replace(ladder[0], probe=True)
    if not options.needs_exact and options.method != "auto":
        exact = []
    if options.needs_exact and must_sketch:  # both factors are held at once
        peak = _peak_bytes(ladder) + _peak_bytes(exact)
    else:
        peak = _peak_bytes(ladder + exact)
    return SolvePlan(tuple(ladder), tuple(exact), constraint, peak + reserved, must_sketch)


def _reserved_bytes(outline: Outline, options: Options) -> int:
    """Return the memory that is needed beside that of any route."""
    statistics = statistics_bytes(outline, options, pool.threads())
    path = path_bytes(outline, options, pool.threads())
    return outline.overhead + statistics + path + bounds_bytes(outline, options) + plain_loop_bytes(outline, options)


def _peak_bytes(routes: list[Route]) -> int:
    return max(route.memory for route in routes)


def _factorizations(outline: Outline, is_large: bool) -> list[FactorizationName]:
    if not is_large:
        return ["qr"]
    if outline.nonzeros is not None:
        return ["cholesky64", "qr"]
    return ["cholesky32", "cholesky64", "qr"]


def _direct_routes(model: CostModel, kinds: list[FactorizationName]) -> list[Route]:
    """A thin A's Gram matrix is always in double precision, so a route that trusts it less would only form it twice."""
    if model.is_thin:
        kinds = [kind for kind in kinds if kind != "cholesky32"]
    return [model.direct(kind) for kind in kinds]


def _exact_routes(direct: list[Route], options: Options, reuse: bool) -> list[Route]:
    """Return those of the direct routes whose factor is accurate enough for statistics, a ridge path or bounds."""
    max_condition = STATISTICS_CONDITION
    # A cached factor must also serve the next call, which may want more of it.
    if options.bounded and not options.reports_exact and not reuse:
        max_condition = _BOUNDS_CONDITION
    cholesky = [replace(route, max_condition=max_condition) for route in direct if route.factorization == "cholesky64"]
    qr = [route for route in direct if route.factorization == "qr"]
    return cholesky + qr


def _why_exact(options: Options) -> str:
    if options.ridge_path:
        return "ridge_path needs a factor of all of A"
    if options.bounded:
        return "bounds need a factor of all of A"
    return "the extras asked for need a factor of all of A"


def wants_sketch(options: Options, is_tall: bool) -> tuple[bool, str]:
    """Return whether the options call for a sketch, and the reason if `auto` has no choice."""
    if options.method != "auto":
        return METHODS[options.method].sketches, ""
    if options.sketch_size is not None:
        return True, "sketch_size was given"
    if not is_tall:
        return False, "A has no more rows than columns"
    if options.embedding is not None:
        return True, "an embedding was given"
    if "iterates" in options.include:
        return True, "the iterates were asked for"
    if options.tol == 0:
        return True, "tol=0 asks for the recurrence"
    return False, ""


def ladder_of(routes: list[Route], max_steps: int | None) -> list[Route]:
    """Sort the routes by time, and keep those of step 4. Routes that need more than `max_steps` sort last."""

    def cost(route: Route) -> tuple[bool, float]:
        too_many_steps = max_steps is not None and route.steps > max_steps
        risk = 1.0 if route.max_condition == math.inf else _RISK
        return too_many_steps, risk * route.seconds

    ladder: list[Route] = []
    for route in sorted(routes, key=cost):
        if not ladder or route.max_condition > ladder[-1].max_condition:
            ladder.append(route)
    return ladder


def _worth_probing(model: CostModel, ladder: list[Route]) -> bool:
    """Whether estimating the condition number from a sample of rows costs much less than a failed first route.

    If so, `factorization.prepare.build` may take the sample before it tries that route.
    """
    can_sample = model.outline.engine == "memory" and model.outline.nonzeros is None
    if ladder[0].one_pass:
        return False  # a failure wastes less than the passes that would confirm the guess
    if model.expects_no_refinement and ladder[0].factorization == "cholesky64":
        return False  # most of its time is for the right-hand sides, which a failure does not waste
    return can_sample and len(ladder) > 1 and model.probe_seconds() < 0.4 * ladder[0].seconds


@dataclass(frozen=True)
class _SketchCandidates:
    """The sketched routes with one kind of embedding, and the limits that they must keep to."""

    model: CostModel
    name: EmbeddingName
    limits: Limits
    memory: int

    def embedding(self, m: int) -> Embedding:
        return EMBEDDINGS[self.name](self.model.outline.block_rows, m)

    def sizes(self, least: int) -> list[int]:
        """Return the sketch sizes worth comparing, each 15% above the last.

        They start at about 2d, as a smaller sketch often has eigenvalues outside the limiting spectrum. They end at
        about n/2, or at n where many right-hand sides make each step costly.
        """
        width = self.model.width
        low = max(least, 2 * width, width + 40)
        high = self.embedding(low).padded_rows
        if self.model.outline.targets <= 4:
            high //= 2
        high = max(4 * low, high)
        count = int(math.log(high / low, 1.15)) + 1
        sizes = [round(low * 1.15**step) for step in range(count)] + [high]
        return sorted({int(min(m, self.embedding(m).most_rows)) for m in sizes})

    def quickest(self, sizes: list[int], kind: FactorizationName, copy: CopyType | None) -> Route | None:
        allowed = [m for m in sizes if self.broken_limit(m, kind, copy) is None]
        routes = [self.model.sketched(self.embedding(m), kind, copy) for m in allowed]
        return min(routes, key=lambda route: route.seconds, default=None)

    def broken_limit(self, m: int, kind: FactorizationName, copy: CopyType | None = None) -> tuple[str, str] | None:
        """Return the code of the first limit that this route breaks, and the words for it."""
        route = self.model.sketched(self.embedding(m), kind, copy)
        return sketch_past_limit(route, self._flops(route), self.limits, self.memory)

    def _flops(self, route: Route) -> float:
        """Return the operations of all the route's sketches. If there are several, each one's factor counts too."""
        model = self.model
        steps = model.options.max_iterations or route.steps
        if model.options.tol != 0:
            steps = min(steps, route.steps)
        draws = model.method.sketches_drawn(steps)
        flops = self.embedding(route.m).flops(model.width)
        if draws > 1:
            flops += 2 * route.m * model.width**2 + _FLOPS_PER_READ * model.entries
        return draws * flops


def sketch_past_limit(route: Route, flops: float, limits: Limits, memory: int) -> tuple[str, str] | None:
    """Return the code of the first limit that a sketched route breaks, and the words for it."""
    if route.m > limits.max_sketch_size:
        return "max_sketch_size", f"is past the limit of {limits.max_sketch_size} rows"
    if route.memory > memory:
        return "memory_bytes", f"needs {_size(route.memory)} of working memory, and the limit is {_size(memory)}"
    if flops > limits.max_sketch_flops:
        return "max_sketch_flops", f"needs {flops:.1e} operations, and the limit is {limits.max_sketch_flops:.1e}"
    return None


def sketched_routes(model: CostModel, kinds: list[FactorizationName], limits: Limits, memory: int) -> list[Route]:
    """Step 2. The last route is by QR, which cannot fail, if that fits. If none does, raise `LimitExceeded`."""
    options = model.options
    default_name: EmbeddingName = "srht" if model.outline.nonzeros is None else "sparse_sign"
    name = options.embedding or default_name
    candidates = _SketchCandidates(model, name, limits, memory)
    least = model.width + model.method.spare_rows(EMBEDDINGS[name].orthogonal)
    _check_size(model, candidates.embedding(options.sketch_size or least), least)
    if model.method.needs_qr or EMBEDDINGS[name].costly:
        kinds = ["qr"]
    variants: list[tuple[FactorizationName, CopyType | None]] = []
    if len(kinds) > 1 and may_copy(model.outline, options):
        variants += [(kind, copy) for kind, copy in _WITH_COPIES if kind in kinds]
    variants += [(kind, None) for kind in kinds]

    usual_sizes = candidates.sizes(least)
    sizes = [options.sketch_size] if options.sketch_size else usual_sizes
    quickest = [candidates.quickest(sizes, kind, copy) for kind, copy in variants]
    routes = [route for route in quickest if route is not None]
    if not routes:
        raise _sketch_too_large(candidates, kinds[0], sizes[0], usual_sizes)
    return routes


def _sketch_too_large(
    candidates: _SketchCandidates, kind: FactorizationName, m: int, usual_sizes: list[int]
) -> LimitExceeded:
    code, words = candidates.broken_limit(m, kind) or ("memory_bytes", "does not fit")
    remedies = []
    smaller = [size for size in usual_sizes if size < m and candidates.broken_limit(size, kind) is None]
    if smaller:
        remedies.append(f"sketch_size={smaller[-1]}")
    if EMBEDDINGS[candidates.name].costly:
        remedies.append("embedding=srht")
    remedies.append("method=auto with no sketch options")
    return LimitExceeded(code, f"A {candidates.name} sketch of {m} rows {words}. Try {', or '.join(remedies)}.")


def may_copy(outline: Outline, options: Options) -> bool:
    """Whether the steps may run on a compact copy. tol=0 promises the plain recurrence, on A itself."""
    is_real_array = outline.engine == "memory" and outline.nonzeros is None and not outline.is_complex
    return is_real_array and options.tol != 0 and outline.rows * outline.columns >= _CACHED_ENTRIES


def _check_size(model: CostModel, embedding: Embedding, least: int) -> None:
    n = model.outline.rows
    m = embedding.m
    columns = f"{model.width} columns"
    if model.options.intercept:
        columns += " (the intercept is one)"
    if n <= model.width:
        detail = f"A has {n} rows and {columns}, so only its columns could be sketched. That takes more columns than "
        detail += "rows, a sketch_size between the two that fits the limits, and nothing that needs a factor of all of "
        detail += "A: statistics, errors, bounds, ridge_path or precision=extended. Use method=auto"
        if model.options.sketch_size:
            detail += " with no sketch_size"
        raise InvalidProblem("no_sketch", f"{detail}.")
    if m < least:
        detail = f"sketch_size is {m}, but with {columns} it must be at least {least}."
        raise InvalidProblem("no_sketch", f"{detail} Raise it, or leave it out and use method=auto.")
    if m > embedding.most_rows:
        detail = f"sketch_size is {m}, but a {embedding.name} sketch of {n} rows has at most {embedding.most_rows}."
        raise InvalidProblem("no_sketch", f"{detail} Lower it, or leave it out and use method=auto.")


def _size(count: int) -> str:
    if count >= 1e9:
        return f"{count / 1e9:.1f} GB"
    return f"{count / 1e6:.1f} MB"
