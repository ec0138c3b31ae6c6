"""The problem exactly as it was sent, for refinement in extended precision.

It has no centring, and the weights themselves, not their rounded square roots. Only the powers of two that scale its
columns are kept, as they are exact. Its unknowns y are the system's x, but for the intercept:

    y[:-1] = x[:-1],    y[-1] = x[-1] + b_means − meansᵀ·x[:-1]

where `means` and `b_means` are the shifts of A and b, in units of the intercept's scaled column.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..core.arrays import ROUNDOFF, Array, ceil_div, norms, round_up
from ..core.context import checkpoint
from ..core.lazy import lazy
from ..kernels import pool
from ..kernels.expansions import TERMS, column_sums, product, summed
from ..kernels.layout import WIDE_COLUMNS
from ..matrices.sparse import kernel_arrays
from .block import Block
from .scaling import ColumnScaling
from .system import System

_SLAB_VALUES = 2**15


@dataclass(frozen=True)
class UnscaledProblem:
    """Every y is a floating-point expansion, of shape (terms, unknowns, right-hand sides)."""

    system: System
    ridge: float

    @lazy
    def _means(self) -> Array:
        """How much of the intercept's column was taken from each other column."""
        scaling = self.system.scaling
        return np.asarray(scaling.shift * scaling.scale[: len(scaling.shift)] / scaling.scale[-1])[:, None]

    @lazy
    def _b_means(self) -> Array:
        return np.asarray(self.system.targets.shift * self.system.targets.scale / self.system.scaling.scale[-1])

    def start(self, x: Array) -> Array:
        """The y that goes with the system's x."""
        y = np.zeros((1, *x.shape))
        y[0, -1] = self._b_means
        return self.moved(y, x)

    def moved(self, y: Array, delta: Array) -> Array:
        """y after a step in the system's coordinates."""
        intercept_change = np.zeros((TERMS, *delta.shape))
        if self.system.scaling.intercept:
            intercept_change[:, -1] = column_sums(product(-self._means, delta[None, :-1]))
        return summed(y, delta[None], intercept_change)

    def rows_of(self, M: Array) -> Array:
        """The change of variables applied to M: its rows go with x, and those of the result with y."""
        if not self.system.scaling.intercept:
            return M
        return np.vstack([M[:-1], M[-1:] - self._means.T @ M[:-1]])

    def negative_gradient(self, y: Array, deep: bool) -> tuple[Array, Array]:
        """`System.negative_gradient` at y, in one pass, with no rounding to double precision until the end.

        Sums are in double-double, or with `deep` in triple-double. The result is in the system's coordinates.
        """
        scaling = self.system.scaling
        d = len(scaling.shift)
        uncentred = replace(scaling, shift=np.zeros_like(scaling.shift))
        task = partial(_block_gradient, uncentred, self.system.targets.scale, y, deep)
        g, rss = self.system.rows.reduce(task, _add_gradients)
        terms = [g]
        if self.ridge:
            negative_penalty = np.zeros((len(scaling.scale), 1))
            negative_penalty[:d, 0] = -self.ridge * scaling.scale[:d] * scaling.scale[:d]
            terms.append(product(negative_penalty, y))
        if scaling.intercept:
            # The transpose of the change of variables: g[:-1] −= means·g[-1].
            negative_means = np.append(-self._means, 0.0)[:, None]
            terms.append(product(negative_means, summed(g[:, -1:])))
        return summed(*terms)[0], rss

    def noise(self, y: Array, rss: Array, spread: Array, deep: bool) -> Array:
        """A generous estimate of the rounding error in ‖R⁻ᵀg‖: that of forming r = b − Ay, plus that of forming Aᵀr.

        `spread` has the norms of the rows of R⁻¹.
        """
        scaling = self.system.scaling
        targets = self.system.targets
        column_norms = scaling.norms.copy()
        b_norms = targets.norms
        if scaling.intercept:
            column_norms[:-1] += np.abs(self._means[:, 0]) * column_norms[-1]
            b_norms = b_norms + np.abs(self._b_means) * column_norms[-1]
        from_residual = (column_norms @ np.abs(y[0]) + b_norms) * (len(column_norms) ** 0.5 + 4)
        residual_norms = np.sqrt(rss)
        from_gradient = 16 * norms(column_norms[:, None] * spread) * residual_norms
        if deep:
            from_residual *= ROUNDOFF * len(column_norms)
            from_gradient *= ROUNDOFF * (64 + scaling.counted_rows)
        return np.asarray(ROUNDOFF**2 * (from_residual + from_gradient))


def _add_gradients(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    return summed(one[0], other[0]), one[1] + other[1]


def _block_gradient(scaling: ColumnScaling, b_scale: Array, y: Array, deep: bool, block: Block) -> tuple[Array, Array]:
    """AᵀW(b − Ay) over one block, as an expansion shaped like y, and the weighted sum of squares of b − Ay."""
    unweighted = replace(block, sqrt_weights=np.empty(0))
    parts = unweighted.parts(scaling)
    _, width, target_count = y.shape
    padded_width = round_up(width, WIDE_COLUMNS)
    # The kernels take one right-hand side at a time, with a padded row for each term.
    x = np.zeros((target_count, TERMS, padded_width))
    x[:, :, :width] = y.transpose(2, 0, 1)
    slab_rows = min(block.rows, ceil_div(_SLAB_VALUES, padded_width))
    height = block.sparse_height or round_up(slab_rows, 64)

    def sums_over(span: tuple[int, int]) -> tuple[Array, Array]:
        g = np.zeros_like(x)
        rss = np.zeros(target_count)
        slab = np.zeros((0 if block.sparse_height else height, padded_width))
        for lo, hi in pool.spans(*span, height):
            checkpoint()
            weights = block.weights[lo:hi].copy()
            targets = np.multiply(block.b[lo:hi].T, b_scale[:, None], order="C")
            if block.sparse_height:
                arrays = kernel_arrays(unweighted.stored_slab(parts, lo, hi))
                for k, b in enumerate(targets):
                    rss[k] += block.A.loops.wide_sparse_gradient(arrays, b, weights, x[k], g[k])
            else:
                unweighted.slab(parts, lo, hi, out=slab)
                for k, b in enumerate(targets):
                    rss[k] += block.A.loops.wide_gradient(slab, b, weights, x[k], g[k], deep)
        return g[:, :, :width].transpose(1, 2, 0), rss

    spans = block.A.loops.thread_spans(block.rows, least=1024, each=2)
    return reduce(_add_gradients, pool.run(sums_over, spans, work=block.A.nbytes * target_count))
