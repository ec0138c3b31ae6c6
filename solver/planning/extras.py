"""The memory that the statistics take. They size their buffers by the same functions."""

from solver.core.options import Options
from solver.problem.rows import Outline

_SLAB_VALUES, _SCORE_VALUES = 2**18, 2**21


def moves_height(width: int) -> int:
    """The rows of a slab that is multiplied by a square matrix."""
    return max(256, _SLAB_VALUES // width)


def score_values(outline: Outline, width: int) -> int:
    """How many numbers the sums of one pass's clusters may hold."""
    return max(_SCORE_VALUES, width * outline.targets, max(outline.block_rows) * outline.row_entries // 8)


def statistics_bytes(outline: Outline, options: Options, threads: int) -> int:
    """Beyond the square matrices, which fit where the search for the rank had its own."""
    if options.covariance == "classical":
        return 0
    width, size, k = outline.columns + options.intercept, outline.dtype.itemsize, outline.targets
    total = 4 * threads * min(moves_height(width), outline.rows) * (width + k) * size
    if options.covariance == "cluster":
        # A block's sums, the total so far, and their sum if they are sparse. Codes are sorted, counted and merged.
        scores = min(score_values(outline, width), 2 * outline.rows * k * (outline.row_entries + 1))
        total += 3 * scores * size + 56 * outline.rows
    return total
