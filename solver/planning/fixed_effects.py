"""The price of eliminating the widest set of indicators, for L levels and p other columns."""

from ..core.context import Limits
from ..factorization.fixed_effects import most_null_entries
from ..factorization.routes import MAX_CONDITION, Route
from ..problem.level_sums import FEW_VECTORS, MOST_SLABS
from ..problem.rows import Outline
from .costs import CostModel
from .extras import score_values
from .planner import STATISTICS_CONDITION, SolvePlan

#: With fewer levels the dense factor costs next to nothing.
_LEAST_LEVELS = 200
#: The calls that it makes whatever the size.
_FIXED_SECONDS = 4e-3
#: A value and an index.
_ENTRY_BYTES = 12
_STEPS = 1
#: The statistics work on dense panels of about this many values, and of no fewer columns.
PANEL_VALUES = 2**20
LEAST_PANEL_WIDTH = 4
#: The most levels for which the F test forms a dense matrix, as it must if clusters cross them.
MOST_CROSSED_LEVELS = 1000


def price_fixed_effects(model: CostModel, limits: Limits, dense: SolvePlan | None) -> Route | None:
    if not _applies(model):
        return None
    max_condition = MAX_CONDITION["cholesky64"]
    if model.options.wants_statistics:
        max_condition = STATISTICS_CONDITION
    levels = max(model.outline.indicators)
    return Route(
        "cholesky64",
        max_condition,
        steps=_STEPS,
        seconds=_seconds(model),
        memory=_bytes(model),
        preconditioner="fixed_effects",
        why=f"a set of {levels} indicators can be eliminated exactly",
        last_resort=dense is None,
    )


def _applies(model: CostModel) -> bool:
    """Sketches, bounds, a ridge path, the last digit, the true errors and the covariance matrix need a dense R."""
    outline = model.outline
    options = model.options
    if max(outline.indicators, default=0) < _LEAST_LEVELS or outline.is_complex:
        return False
    if options.bounded or options.ridge_path or options.precision == "extended" or options.keeps_iterates:
        return False
    if options.wants_covariance_matrix:
        return False
    if options.method != "auto":
        return options.method == "direct"
    return options.sketch_size is None and options.embedding is None and options.tol != 0


def _coupling_entries(model: CostModel) -> int:
    """The most entries of B. A level has one for each number, and for each other indicator that it meets."""
    *other_sets, levels = sorted(model.outline.indicators)
    numbers = model.outline.full_columns + model.options.intercept
    return levels * numbers + sum(min(model.outline.rows, levels * width) for width in other_sets)


def _seconds(model: CostModel) -> float:
    outline = model.outline
    machine = model.machine
    levels = max(outline.indicators)
    p = model.width - levels
    coupling = _coupling_entries(model)
    sums = machine.vector_seconds(4.5 * outline.rows * len(outline.indicators) ** 2 + 12 * model.entries)
    products = 2 * outline.rows * outline.full_columns**2 / machine.flops
    schur_complement = min(machine.vector_seconds(4.5 * coupling**2 / levels), 2 * levels * p**2 / machine.flops)
    factorizations = 2 * p**3 / machine.speeds.flops
    estimates = machine.vector_seconds(40 * (coupling + levels))
    setup = _FIXED_SECONDS + 2 * model.read_seconds + sums + products + schur_complement + factorizations + estimates
    step = outline.targets * (model.read_seconds + machine.vector_seconds(4 * (coupling + levels) + p**2))
    return model.amortized(setup) + (_STEPS + 2.5) * step


def _bytes(model: CostModel) -> int:
    outline = model.outline
    threads = model.machine.threads
    d = model.width
    k = outline.targets
    p = d - max(outline.indicators)
    block_rows = max(outline.block_rows)

    squares = 10 * 8 * p**2
    coupling = (3 + threads) * _ENTRY_BYTES * _coupling_entries(model)
    null_vectors = 3 * _ENTRY_BYTES * most_null_entries(outline)
    slab_rows = min(block_rows, threads * max(d, block_rows // MOST_SLABS, 2**16))
    slabs = 3 * _ENTRY_BYTES * slab_rows * (outline.row_entries + 1)
    null_products = 8 * min(p, FEW_VECTORS) * ((3 + 2 * threads) * d + 2 * slab_rows)
    row_vectors = block_rows * (40 + 8 * k)
    column_vectors = 8 * d * (16 + k * (24 + 3 * threads))
    total = squares + coupling + null_vectors + null_products + slabs + row_vectors + column_vectors
    if "residuals" in model.options.include:
        total += 16 * outline.rows * k
    if model.options.wants_statistics:
        total += _statistics_bytes(model)
    return total


def level_score_values(outline: Outline, width: int) -> int:
    """Return how many numbers the cluster scores of one pass may hold. With a cluster for each level, they are many."""
    return max(score_values(outline, width), max(outline.block_rows) * outline.row_entries)


def _statistics_bytes(model: CostModel) -> int:
    outline = model.outline
    threads = model.machine.threads
    d = model.width
    k = outline.targets
    p = d - max(outline.indicators)
    slab_rows = max(4096, d, _coupling_entries(model) // (outline.row_entries + 1))
    panel = min(slab_rows * p, max(PANEL_VALUES, LEAST_PANEL_WIDTH * slab_rows))
    total = 8 * (2 * panel + 8 * d * k)
    if model.options.covariance == "classical" and not model.options.ridge:
        return total
    total += 8 * threads * (4 * panel + 3 * k * (p**2 + d + slab_rows))
    if model.options.covariance == "cluster":
        total += 3 * 8 * level_score_values(outline, d) + 56 * outline.rows
    return total


def level_meat_values(model: CostModel) -> int:
    """Return how many numbers the meat of one right-hand side holds. It is as sparse as B."""
    return max(model.outline.indicators) + _coupling_entries(model)


def level_meat_bytes(model: CostModel) -> int:
    """Return the memory to sum the meats. The factor's own copies of such sums are freed by then."""
    outline = model.outline
    levels = max(outline.indicators)
    # Where it shares the bread's sums it is dense, at up to twice B's entries, and each thread holds three.
    value_bytes = 3 * model.machine.threads * 2 * 8
    total = outline.targets * (value_bytes * level_meat_values(model) + 8 * max(outline.block_rows))
    if model.options.covariance == "cluster" and levels <= MOST_CROSSED_LEVELS:
        total += (3 * outline.targets * _ENTRY_BYTES + 64) * levels**2
    return total
