"""Equilibration of a thin A, by a pass that also forms the normal equations.

With few columns, a Gram matrix costs little more than reading A, so the solve takes as long as its passes. This one
does the work of three: the scaling, ÃᵀÃ and Ãᵀb̃. The means are not known until it ends, so:

1. With an intercept, take the provisional shift s from a sample of the rows. Without one, s = 0.
2. In one pass, form the inner products P of the columns of √w·[A − s, b − s, 1]. They include every sum that
   `equilibration` needs, which then gives the means μ and the scales.
3. Move the products to the means: P ← TᵀPT, where T = [[I, 0], [(s − μ)ᵀ, 1]]. Then scale them.

Step 3 cancels if s is far from μ. The products are then dropped, and later passes form them as for any other A.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..matrices.base import Part
from .block import Block
from .column_sums import Measurer, ReferenceRow
from .cross_products import cross_products
from .equilibration import equilibrate_by
from .known_sums import KnownSums
from .rows import Rows
from .system import System

_SAMPLE_ROWS = 256
#: The most by which centring may shrink a column's sum of squares, which costs the Gram matrix three bits.
_MOST_CANCELLATION = 8.0


def equilibrate_thin(rows: Rows, intercept: bool, ridge: float, names: Sequence[str] | None) -> tuple[System, System]:
    """Return the scaled system, and the same with ÃᵀÃ and Ãᵀb̃ known, if they could be kept. The data is real."""
    measurer = _ProductMeasurer(with_A=True, names=names, intercept=intercept)
    system, sums = equilibrate_by(measurer, rows, intercept, ridge)
    if sums.products is None:  # the squares left the range of a float, so the columns were summed again
        return system, system
    products = sums.products
    if intercept:
        means = np.concatenate([system.scaling.shift, system.targets.shift])
        products = _moved(products, means - sums.shift)
        if (_MOST_CANCELLATION * products.diagonal() < sums.products.diagonal()).any():
            return system, system

    d = rows.outline.columns
    of_b = np.arange(d, d + rows.outline.targets)
    of_A = np.delete(np.arange(len(products)), of_b)
    scale = system.scaling.scale
    scaled_rows = products[of_A] * scale[:, None]
    gram = scaled_rows[:, of_A] * scale
    rhs = scaled_rows[:, of_b] * system.targets.scale
    return system, KnownSums(rows, system.scaling, system.targets, gram, rhs, scale)


def _moved(products: Array, offsets: Array) -> Array:
    """Step 3: TᵀPT, where `offsets` is μ − s. T subtracts from each column its offset times the column of ones."""
    T = np.eye(len(products))
    T[-1, :-1] = -offsets
    return np.asarray(T.T @ products @ T)


@dataclass(frozen=True, kw_only=True)
class _ProductMeasurer(Measurer):
    intercept: bool

    def _block_reference_row(self, block: Block) -> ReferenceRow:
        """Step 1: the weighted mean of evenly spaced rows.

        It is summed as differences from the row of greatest weight, so the mean of a constant column is exact.
        """
        heaviest = super()._block_reference_row(block)
        chosen = np.arange(0, block.rows, max(1, block.rows // _SAMPLE_ROWS))
        sample = np.hstack([matrix.take(chosen) for matrix in self._matrices(block).values()])
        with np.errstate(all="ignore"):
            weights = np.ones(len(chosen))
            if block.sqrt_weights.size:
                weights = (block.sqrt_weights[chosen] / heaviest.weight) ** 2
            mean = heaviest.row + weights @ (sample - heaviest.row) / (1 + weights.sum())
        return replace(heaviest, row=np.where(np.isfinite(mean), mean, heaviest.row))

    def _block_moments(self, block: Block, shift: Array, scale: Array) -> tuple[Array, Array | None]:
        """Step 2."""
        parts = []
        width = 0
        for matrix in self._matrices(block).values():
            columns = slice(width, width + matrix.shape[1])
            parts.append(Part(matrix, shift[columns], scale[columns]))
            width = columns.stop
        if self.intercept:
            parts.append(block.ones_part(np.ones(1)))
        products, magnitudes = cross_products(parts, block.sqrt_weights)
        # The first moments are needed only with an intercept.
        totals = products[-1] if self.intercept else np.zeros(width)
        return np.array([totals[:width], products.diagonal()[:width], magnitudes[:width]]), products
