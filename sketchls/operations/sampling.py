"""Observed and fitted values for a sample of the rows: enough to plot a fit, however large the table is."""

import numpy as np

from sketchls.core.memory import VALUE
from sketchls.errors import InvalidProblem
from sketchls.schemas.replies import FitSample
from sketchls.solver import Array, Columns, Design, Shards, Solution
from sketchls.tables import Data

#: With many right-hand sides a sample has fewer rows, so that it holds at most so many values of b.
MOST_VALUES = 200_000
#: The product with x, and the term that is being added to it.
_COPIES = 2


def check_sample(data: Data) -> None:
    if isinstance(data.A, Shards):
        detail = "sample conflicts with an A that is read in shards, as a source or a very large matrix is."
        raise InvalidProblem("invalid_option", f"{detail} Use include=residuals.")


def spread_rows(rows: int, count: int) -> Array:
    """Cut the rows into `count` equal runs, and draw one from each. Equal steps would miss a pattern that repeats."""
    edges = np.arange(count + 1) * rows // count
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def sample_of_fit(data: Data, solution: Solution, size: int) -> FitSample:
    """Return b and Ax + intercept in `size` of the rows that were fitted, or in all of them if they are fewer."""
    assert data.b is not None
    assert data.table is not None
    row_count = len(data.b)
    target_count = data.b.size // row_count
    count = min(size, row_count, max(1, MOST_VALUES // target_count))
    picked = spread_rows(row_count, count)
    data.table.reading.memory.claim(_COPIES * max(VALUE, solution.x.itemsize) * data.b.size)
    A = data.A
    if isinstance(A, np.ndarray):
        A = A.reshape(row_count, -1)
    if isinstance(A, np.ndarray | Columns):
        A = Design([A])  # which converts a slab at a time
    with np.errstate(all="ignore"):
        fitted = (A @ solution.x)[picked]
        if solution.intercept is not None:
            fitted = fitted + solution.intercept
    rows = picked
    if data.keep is not None:
        rows = np.flatnonzero(data.keep)[picked]
    observed = data.b[picked].astype(fitted.dtype).reshape(fitted.shape)
    return FitSample(rows, data.table.sheet_rows(rows), observed, fitted)
