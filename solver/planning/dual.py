"""The price of the dual preconditioner: the usual ladder of routes, on the adjoint of a wide A."""

from contextlib import suppress
from dataclasses import dataclass, replace

from ..core.context import Limits
from ..core.errors import InvalidProblem
from ..core.lazy import lazy
from ..core.options import Options
from ..core.solution import FactorizationName
from ..factorization.dual import BATCH_ENTRIES
from ..factorization.routes import Route
from ..methods import METHODS
from ..problem.transposed import DENSE_SHARE, transposed_outline
from .costs import CostModel
from .planner import SolvePlan, ladder_of, sketched_routes

#: With fewer entries the dense route takes a few milliseconds, and its diagnostics come from an SVD.
_LEAST_ENTRIES = 2**13
#: The passes that scale the rows, estimate the singular values and check the result.
_OTHER_PASSES = 6
#: A sketch of the adjoint reads A through a tile, at this cost for each entry in `Machine.vector_seconds`.
_TRANSPOSING = 1.0


@dataclass(frozen=True, kw_only=True)
class _AdjointCosts(CostModel):
    """Its `outline` is the adjoint's. A step takes two passes over A, wherever that is."""

    primal: CostModel

    @lazy
    def step_seconds(self) -> float:
        products = 4 * self.primal.entries * self.outline.targets / self._flops
        return 2 * self.primal.read_seconds + products + self._solve_seconds

    @lazy
    def expects_no_refinement(self) -> bool:
        return False

    @lazy
    def is_thin(self) -> bool:
        return False

    @lazy
    def read_seconds(self) -> float:
        """Of the adjoint as a dense matrix, which takes a pass over A for each of its blocks."""
        passes = len(self.outline.block_rows) * self.primal.read_seconds
        return passes + self.machine.vector_seconds(_TRANSPOSING * self.entries)

    @lazy
    def entries(self) -> int:
        return self.outline.rows * self.outline.columns

    def direct(self, factorization: FactorizationName) -> Route:
        route = super().direct(factorization)
        nonzeros = self.outline.nonzeros
        if nonzeros is None or factorization == "qr":
            return route
        density = min(nonzeros / self.entries / DENSE_SHARE, 1.0)
        setup = self._factor_seconds(density**2 * self.outline.rows, factorization)
        setup += self.machine.vector_seconds(40 * nonzeros + 10 * self.width**2)
        return replace(route, seconds=self.amortized(setup) + (route.steps + 1.5) * self.step_seconds)


def price_dual(model: CostModel, limits: Limits, dense: SolvePlan | None) -> Route | None:
    """The route's `ladder` has those to try on the adjoint."""
    outline = model.outline
    options = model.options
    rows = outline.rows - options.intercept
    if not 0 < rows < outline.columns - options.intercept or options.needs_exact or options.precision == "extended":
        return None
    if dense is not None and outline.rows * outline.columns < _LEAST_ENTRIES:
        return None
    must_sketch, why = _wants_sketch(options)

    adjoint = replace(transposed_outline(outline, rows), targets=outline.targets)
    # The dual's sketched start is its first step from zero.
    settings = options.model_copy(update={"intercept": False, "start": "zero", "include": ()})
    costs = _AdjointCosts(adjoint, settings, model.machine, model.reuse, primal=model)
    reserved = _reserved_bytes(model, adjoint.block_rows[0])
    assert limits.memory_bytes is not None
    memory = limits.memory_bytes - reserved
    kinds: list[FactorizationName] = ["cholesky64", "qr"]
    if outline.nonzeros is None:
        kinds.insert(0, "cholesky32")

    routes = []
    if not must_sketch:
        routes += [route for route in map(costs.direct, kinds) if route.memory <= memory]
    if must_sketch or (options.method == "auto" and options.tol != 0):
        with suppress(InvalidProblem):  # the dense plan's refusal says what a sketch of the columns needs
            routes += [route for route in sketched_routes(costs, kinds, limits, memory) if route.copy is None]
    if not routes:
        return None
    ladder = ladder_of(routes, max_steps=None if must_sketch else options.max_iterations)
    return replace(
        ladder[0],
        preconditioner="dual",
        why=why,
        ladder=tuple(ladder),
        steps=max(route.steps for route in ladder),
        seconds=ladder[0].seconds + _OTHER_PASSES * model.read_seconds,
        memory=max(route.memory for route in ladder) + reserved,
    )


def _wants_sketch(options: Options) -> tuple[bool, str]:
    """Return whether the options call for a sketch, and the reason for the route."""
    if options.sketch_size is not None and options.method == "auto":
        return True, "sketch_size was given"
    if options.embedding is not None and options.method == "auto" and options.tol != 0:
        return True, "an embedding was given"
    return options.method != "auto" and METHODS[options.method].sketches, "A has more columns than rows"


def _reserved_bytes(model: CostModel, strip_columns: int) -> int:
    """The memory beside that for the adjoint's factor."""
    outline = model.outline
    options = model.options
    itemsize = outline.dtype.itemsize
    iterate_bytes = (model.width + outline.rows) * outline.targets * itemsize
    total = (20 + 2 * model.machine.threads) * iterate_bytes
    total += 72 * model.width * itemsize  # the bases of the estimates
    total += 5 * min(BATCH_ENTRIES, outline.rows * model.width) * itemsize  # to confirm dependences
    if options.keeps_iterates:
        total += 4 * ((options.max_iterations or 200) + 1) * iterate_bytes
    if outline.nonzeros is not None:
        total += 5 * (itemsize + 8) * outline.nonzeros
    if outline.engine != "memory":
        total += 3 * strip_columns * outline.rows * itemsize
    return total
