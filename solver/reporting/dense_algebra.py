"""Products and changes of units for the dense matrices that covariances are made of."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..core.arrays import Array, norms
from ..kernels import pool
from ..problem.scaling import ColumnScaling


def apply_in_panels(function: Callable[[Array], Array], M: Array, result_rows: int) -> Array:
    """Return function(M), a panel of columns at a time. The result's rows are contiguous, as sparse products need."""
    result = np.empty((result_rows, M.shape[1]), M.dtype)

    def fill(span: tuple[int, int]) -> None:
        panel = slice(*span)
        result[:, panel] = function(M[:, panel])

    pool.run(fill, pool.spans(0, M.shape[1], 256), M.size * result_rows / 16)
    return result


def product(left: Array, right: Array) -> Array:
    return apply_in_panels(partial(np.matmul, left), right, len(left))


def in_callers_units(L: Array, scaling: ColumnScaling) -> Array:
    """Undo the centring and scaling of a root L of the covariance."""
    unit_rows, row_norms = normalized_rows_in_callers_units(L, scaling)
    return np.asarray(unit_rows * row_norms[:, None])


def normalized_rows_in_callers_units(L: Array, scaling: ColumnScaling) -> tuple[Array, Array]:
    """Return the rows of `in_callers_units` at unit norm, and their norms."""
    d = len(scaling.shift)
    rows = L.copy()
    scale = scaling.scale.copy()
    if scaling.intercept:
        # The caller's intercept is that of the centred columns, less the means times the slopes.
        rows[d] = scale[d] * L[d] - (scaling.shift * scale[:d]) @ L[:d]
        scale[d] = 1.0
    row_norms = norms(rows.T)
    rows /= np.where(row_norms > 0, row_norms, 1.0)[:, None]
    return rows, row_norms * scale
