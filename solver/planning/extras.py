"""The working memory of statistics and bounds, which size their buffers by these functions, and of the plain loops."""

from ..core.options import Options
from ..loops.choice import is_small
from ..loops.wide import SPARSE_RUN
from ..problem.rows import Outline

_SLAB_VALUES = 2**18
_SCORE_VALUES = 2**21
#: From measured peaks: NumPy's own buffers, and the temporaries of `wide.sparse_gradient` for each row and entry.
_NUMPY_BUFFER_BYTES = 2**16
_WIDE_BYTES = 400


def product_slab_rows(width: int) -> int:
    """Return the number of rows in a slab that is multiplied by a square matrix."""
    return max(256, _SLAB_VALUES // width)


def score_values(outline: Outline, width: int) -> int:
    """Return how many numbers the cluster scores of one pass may hold."""
    one_cluster = width * outline.targets
    eighth_of_a_block = max(outline.block_rows) * outline.row_entries // 8
    return max(_SCORE_VALUES, one_cluster, eighth_of_a_block)


def meat_values(outline: Outline, options: Options) -> int:
    """Return how many numbers the meat of one right-hand side holds, on a dense factor."""
    width = outline.columns + options.intercept
    return width**2 if options.ridge else width * min(width, outline.rows)


def meat_bytes(outline: Outline, options: Options, threads: int) -> int:
    """Return the memory to sum the meats, on a dense factor."""
    k = outline.targets
    # A block's meats, the total so far and their sum, and two for each thread. The factor's count covers four.
    copies = 3 * k + 2 * threads - 4
    return copies * meat_values(outline, options) * outline.dtype.itemsize + 8 * k * max(outline.block_rows)


def statistics_bytes(outline: Outline, options: Options, threads: int) -> int:
    """Return the memory for the covariance matrix and a sandwich. The bread is counted with the factor."""
    width = outline.columns + options.intercept
    itemsize = outline.dtype.itemsize
    k = outline.targets
    square = width**2 * itemsize
    total = 0
    if options.wants_covariance_matrix:
        total += (3 * k + 4) * square  # the matrices, their roots and a copy of those, and the work on one
    if options.covariance == "classical":
        return total
    if options.wants_covariance_matrix:
        total += meat_bytes(outline, options, threads)
    slab_rows = min(product_slab_rows(width), outline.rows)
    total += 4 * threads * slab_rows * (width + k) * itemsize
    if options.covariance == "cluster":
        all_scores = 2 * outline.rows * k * (outline.row_entries + 1)
        scores = min(score_values(outline, width), all_scores)
        total += 3 * scores * itemsize  # a block's, the total so far, and their sum if they are sparse
        total += 56 * outline.rows  # to sort, count and merge the clusters' codes
    return total


def bounds_bytes(outline: Outline, options: Options) -> int:
    """Return the memory for bounds."""
    if not options.bounded:
        return 0
    width = outline.columns + options.intercept
    k = outline.targets
    free_sets = min(k, 2 ** min(width, 62))
    rank = width if options.ridge else min(width, outline.rows)
    factors = 2 * free_sets * (rank**2 + 200)  # twice, while they change
    active_set_search = 4 * rank * width
    vectors = k * (12 * width + 100)
    return 8 * (factors + active_set_search + vectors)


def plain_loop_bytes(outline: Outline, options: Options) -> int:
    """Return what NumPy's temporaries take in a small problem, beyond the slabs that every route is allowed."""
    if not is_small(outline.rows, outline.columns, outline.nonzeros):
        return 0
    total = _NUMPY_BUFFER_BYTES
    if options.precision == "extended" and outline.nonzeros is not None:
        row_values = 1 + outline.row_entries + options.intercept
        total += _WIDE_BYTES * min(outline.rows * row_values, SPARSE_RUN + outline.columns)
    return total
