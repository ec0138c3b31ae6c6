"""The sums over the rows that eliminate the widest set of indicators.

The columns of Ã are split three ways:

    Z   (n, L)   the widest set of indicators, whose columns are the levels
    F   (n, f)   the other sets, which stay sparse
    N   (n, m)   the numbers, and then the intercept
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array, ceil_div
from ..core.context import checkpoint
from ..kernels import pool
from ..kernels.householder import stacked_r_factor
from ..loops.plain import Loops
from ..matrices.base import Part
from ..matrices.coded import Coded
from .block import Block, add_each
from .scaling import ColumnScaling
from .system import System

#: A slab adds to sums that are as long as the levels, so a block is cut into no more slabs than this.
MOST_SLABS = 32
#: Up to this many sparse vectors are quicker to multiply as dense ones.
FEW_VECTORS = 16
#: The values in a dense piece that should stay in cache.
_PIECE_VALUES = 2**17


@dataclass(frozen=True)
class Layout:
    """Where Z, F and N are among the columns of Ã."""

    #: The first column of each set of indicators and the one after its last, with the widest set first.
    sets: tuple[tuple[int, int], ...]
    width: int

    @property
    def levels(self) -> Array:
        return np.arange(*self.sets[0])

    @property
    def indicators(self) -> Array:
        return np.concatenate([np.arange(0), *(np.arange(*columns) for columns in self.sets[1:])])

    @property
    def numbers(self) -> Array:
        is_number = np.ones(self.width, bool)
        for left, right in self.sets:
            is_number[left:right] = False
        return np.flatnonzero(is_number)


@dataclass(frozen=True)
class LevelSums:
    """ZᵀZ, which is diagonal, has shape (L,). ZᵀN is dense, and ZᵀF and FᵀF are sparse."""

    layout: Layout
    ZZ: Array
    ZN: Array
    ZF: Any
    FF: Any


def level_sums(system: System) -> LevelSums | None:
    """One pass. None unless every block is a `Design` with its sets in the same places."""
    sums = system.rows.reduce(partial(block_level_sums, system.scaling), _add_level_sums)
    return sums[0] if sums else None


def block_level_sums(scaling: ColumnScaling, block: Block) -> list[LevelSums]:
    """The block's sums, or none."""
    if not isinstance(block.A, Coded) or not block.A.indicator_sets:
        return []

    def sums(lo: int, hi: int) -> tuple[Any, ...]:
        Z, F, N = _split_slab(block, scaling, lo, hi)
        ZZ = np.bincount(Z.indices, Z.data**2, Z.shape[1])
        return ZZ, Z.T @ N, (F.T @ Z).T, F.T @ F

    sets = tuple((columns.start, columns.stop) for columns, _ in _widest_first(block.A))
    layout = Layout(sets, len(scaling.scale))
    return [LevelSums(layout, *_sum_over_slabs(block, scaling, sums))]


def _add_level_sums(one: list[LevelSums], other: list[LevelSums]) -> list[LevelSums]:
    if not one or not other or one[0].layout != other[0].layout:
        return []
    [a] = one
    [b] = other
    return [LevelSums(a.layout, a.ZZ + b.ZZ, a.ZN + b.ZN, a.ZF + b.ZF, a.FF + b.FF)]


def demeaned_products(system: System, means: Array) -> tuple[Array, ...]:
    """Return ZᵀN̂, FᵀN̂ and N̂ᵀN̂, all dense, for N̂ = N − Z·means. One pass."""
    return system.rows.reduce(partial(_block_demeaned_products, system.scaling, means), add_each)


def _block_demeaned_products(scaling: ColumnScaling, means: Array, block: Block) -> tuple[Array, ...]:
    def sums(lo: int, hi: int) -> tuple[Array, ...]:
        Z, F, N = _split_slab(block, scaling, lo, hi)
        N -= Z @ means
        return Z.T @ N, F.T @ N, N.T @ N

    return _sum_over_slabs(block, scaling, sums)


def sparse_normal_product(system: System, V: Any) -> tuple[Any, Array]:
    """`System.normal_product` for a sparse V and no ridge. ÃᵀÃV is then sparse too."""
    if V.shape[1] <= FEW_VECTORS:
        dense_product, squared_norms = system.normal_product(V.toarray())
        return csr_array(dense_product), squared_norms
    product, squared_norms = system.rows.reduce(partial(_block_normal_product, system.scaling, V), add_each)
    return product, squared_norms


def _block_normal_product(scaling: ColumnScaling, V: Any, block: Block) -> tuple[Any, ...]:
    parts = block.parts(scaling)

    def sums(lo: int, hi: int) -> tuple[Any, ...]:
        A = block.stored_slab(parts, lo, hi)
        image = A @ V
        squared_norms = np.bincount(image.indices, image.data**2, V.shape[1])
        return (image.T @ A).T, squared_norms

    return _sum_over_slabs(block, scaling, sums)


def r_factor_of_product(system: System, V: Any) -> Array:
    """Return the R of a QR factorization of [Ã; D]·V, for a sparse V. One pass."""
    R = system.rows.reduce(partial(_block_r_factor, system.scaling, V), stacked_r_factor)
    if system.damped:
        R = _with_rows(R, csr_array(V * system.scaling.damping[:, None]), system.rows.outline.loops)
    return R


def _block_r_factor(scaling: ColumnScaling, V: Any, block: Block) -> Array:
    parts = block.parts(scaling)
    R = np.zeros((V.shape[1], V.shape[1]))
    height = max(block.sparse_height, ceil_div(block.rows, 8 * MOST_SLABS))
    for lo, hi in pool.spans(0, block.rows, height):
        R = _with_rows(R, block.stored_slab(parts, lo, hi) @ V, block.A.loops)
    return R


def _with_rows(R: Array, rows: Any, loops: Loops) -> Array:
    """The R factor of [R; rows]. The sparse `rows` are made dense a piece at a time."""
    height = max(2 * len(R), _PIECE_VALUES // len(R))
    for lo, hi in pool.spans(0, rows.shape[0], height):
        checkpoint()
        R = stacked_r_factor(R, loops.tsqr_reduce(rows[lo:hi].toarray()))
    return R


def _widest_first(A: Coded) -> list[tuple[slice, Array]]:
    return sorted(A.indicator_sets, key=lambda each: each[0].start - each[0].stop)


def _split_slab(block: Block, scaling: ColumnScaling, lo: int, hi: int) -> tuple[Any, Any, Array]:
    """Rows [lo, hi) of Z, F and N."""
    A = block.A
    assert isinstance(A, Coded)
    row_scales = block.row_scales(lo, hi)
    sets = [(scaling.scale[columns], codes[lo:hi]) for columns, codes in _widest_first(A)]
    Z = _indicator_rows(sets[:1], row_scales)
    F = _indicator_rows(sets[1:], row_scales)

    count = int(np.count_nonzero(A.is_number))
    N = np.empty((hi - lo, count + scaling.intercept))
    if A.numbers:
        scale = scaling.scale[: A.shape[1]]
        numbers = Part(A.numbers, scaling.shift[A.is_number], scale[A.is_number])
        block.slab([numbers], lo, hi, out=N)
    if scaling.intercept:
        N[:, count] = row_scales * scaling.scale[-1]
    return Z, F, N


def _indicator_rows(sets: list[tuple[Array, Array]], row_scales: Array) -> Any:
    """The sets side by side, as CSR, given each one's column scales and codes. A reference level stores a zero."""
    rows = len(row_scales)
    data = np.empty((rows, len(sets)))
    indices = np.empty((rows, len(sets)), np.int32)
    left = 0
    for entry, (scale, codes) in enumerate(sets):
        # The code -1 picks the zero at the end.
        data[:, entry] = np.append(scale, 0.0).take(codes) * row_scales
        indices[:, entry] = np.maximum(codes, 0) + left
        left += len(scale)
    index_type = np.int32 if data.size < 2**31 else np.int64
    indptr = np.arange(rows + 1, dtype=index_type) * len(sets)
    return csr_array((data.ravel(), indices.ravel(), indptr), (rows, left))


def _sum_over_slabs(
    block: Block, scaling: ColumnScaling, sums: Callable[[int, int], tuple[Any, ...]]
) -> tuple[Any, ...]:
    """Add up `sums(lo, hi)` over the slabs of a block, of which each thread takes a run."""
    height = max(block.sparse_height, len(scaling.scale), ceil_div(block.rows, MOST_SLABS))

    def checked_sums(span: tuple[int, int]) -> tuple[Any, ...]:
        checkpoint()
        return sums(*span)

    def sum_over(span: tuple[int, int]) -> tuple[Any, ...]:
        return reduce(add_each, map(checked_sums, pool.spans(*span, height)))

    spans = pool.thread_spans(block.rows, least=max(4096, len(scaling.scale) // 2))
    return reduce(add_each, pool.run(sum_over, spans, work=4 * block.A.nbytes))
