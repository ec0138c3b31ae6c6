"""Sandwich variances, which let the noise differ from row to row, or be correlated within a cluster.

The covariance of x is Bᴴ(Σ sᴴs)B, where the "bread" B is H⁺. The scores s are

    hc0, hc1   r̄ᵢ·ãᵢ for each row i, whose residual is rᵢ
    hc2        the same over √(1 − hᵢ), where hᵢ is the row's leverage
    hc3        the same over 1 − hᵢ
    cluster    the sum of r̄ᵢ·ãᵢ over each cluster

This file makes the scores, and a `Bread` turns them into variances. A `Meat` sums them whole, in the same pass. The
caller applies small-sample corrections.

Sources: White (1980) for hc0, MacKinnon and White (1985) for hc1 to hc3, and Liang and Zeger (1986) for clusters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import ROUNDOFF, Array, abs_squared
from ..core.context import checkpoint
from ..core.errors import InvalidProblem, Place
from ..core.options import Covariance
from ..kernels import pool
from ..planning.extras import product_slab_rows
from ..problem.block import Block, add_each, add_into
from ..problem.groups import check_clusters
from ..problem.scaling import ColumnScaling, Scaling
from ..problem.system import System
from .covariances import Bread, Meat, Sandwich, Sums

#: The power of 1 − leverage by which a squared residual is divided.
_LEVERAGE_POWER = {"hc2": 1, "hc3": 2}
#: Such as `Bread.row_sums`.
_RowSums = Callable[[Any, Array], Sums]


@dataclass(frozen=True)
class MeatOrder:
    """The right-hand sides whose meat is wanted."""

    meat: Meat
    targets: Array
    #: With fewer clusters it is of no use, and is not summed.
    least_clusters: int = 0


@dataclass(frozen=True)
class _FittedModel:
    """What a worker needs to compute the residuals of its block."""

    scaling: ColumnScaling
    targets: Scaling
    x: Array

    def slabs(self, block: Block, span: tuple[int, int], slab_rows: int) -> Iterator[tuple[int, Any, Array]]:
        """Yield the index of each slab's first row, its rows of Ã, and their residuals."""
        a_parts = block.parts(self.scaling)
        b_parts = block.parts(None, self.targets)
        for lo, hi in pool.spans(*span, slab_rows):
            checkpoint()
            A = block.stored_slab(a_parts, lo, hi)
            residuals = block.slab(b_parts, lo, hi) - A @ self.x
            yield lo, A, residuals


def row_sandwich(
    system: System, x: Array, bread: Bread, order: MeatOrder, kind: Covariance, condition: float
) -> Sandwich:
    """For hc0 to hc3, in one pass, or in two if shared sums prove too rough. `condition` is that of the factor."""
    model = _FittedModel(system.scaling, system.targets, x)
    leverage_error = float(np.clip(16 * ROUNDOFF * condition**2, 1e-12, 1e-7))

    def one_pass(row_sums: _RowSums, meat_targets: Array) -> tuple[Sums, Sums]:
        wanted = replace(order, targets=meat_targets)
        task = partial(_block_row_sums, model, bread, row_sums, wanted, kind, leverage_error)
        return system.rows.reduce(task, _add_both)

    wants_every_meat = len(order.targets) == x.shape[1]
    shared = order.meat.shared_with(bread) if wants_every_meat else None
    if shared is None:
        return Sandwich(*one_pass(bread.row_sums, order.targets))
    no_targets = order.targets[:0]
    shared_sums, _ = one_pass(shared.row_sums, no_targets)
    sums, meats = shared.split(shared_sums)
    if sums is None:
        sums, _ = one_pass(bread.row_sums, no_targets)
    return Sandwich(sums, meats)


def _add_both(one: tuple[Sums, Sums], other: tuple[Sums, Sums]) -> tuple[Sums, Sums]:
    return add_each(one[0], other[0]), add_each(one[1], other[1])


def _block_row_sums(
    model: _FittedModel,
    bread: Bread,
    row_sums: _RowSums,
    order: MeatOrder,
    kind: Covariance,
    leverage_error: float,
    block: Block,
) -> tuple[Sums, Sums]:
    """Return the total of `row_sums`, and the meats that were ordered."""
    root_omegas = np.empty((len(order.targets), block.rows))

    def span_sums(span: tuple[int, int]) -> Sums | int:
        """Return the span's sums, or else its first row of leverage 1, so that the error does not depend on timing."""
        total = None
        for lo, A, residuals in model.slabs(block, span, bread.slab_rows):
            omega = abs_squared(residuals)
            if kind in _LEVERAGE_POWER:
                one_minus_leverage = 1 - bread.leverages(A)
                has_leverage_one = one_minus_leverage < leverage_error
                if has_leverage_one.any():
                    return lo + int(has_leverage_one.argmax())
                omega /= one_minus_leverage[:, None] ** _LEVERAGE_POWER[kind]
            root_omegas[:, lo : lo + len(omega)] = np.sqrt(omega[:, order.targets]).T
            sums = row_sums(A, omega)
            total = sums if total is None else add_each(total, sums)
        assert total is not None
        return total

    totals = []
    for result in pool.run(span_sums, pool.thread_spans(block.rows, 1024), block.A.nbytes / 8 * bread.work):
        if isinstance(result, int):
            raise _leverage_one_error(kind, Place(result, block.first_row, block.name))
        totals.append(result)
    if block.sqrt_weights.size:
        root_omegas *= block.sqrt_weights
    meats = tuple(order.meat.of_rows(replace(block, sqrt_weights=row_scales)) for row_scales in root_omegas)
    return reduce(add_each, totals), meats


def unit_noise_sums(system: System, bread: Bread) -> Sums:
    """Return the bread's sums for residuals that are all 1, in one pass over A."""
    return system.rows.reduce(partial(_block_unit_noise_sums, system.scaling, bread), add_each)


def _block_unit_noise_sums(scaling: ColumnScaling, bread: Bread, block: Block) -> Sums:
    parts = block.parts(scaling)

    def slab_sums(lo: int, hi: int) -> Sums:
        return bread.row_sums(block.stored_slab(parts, lo, hi), np.ones((hi - lo, 1)))

    return _in_slabs(slab_sums, block.rows, bread.slab_rows, block.A.nbytes / 8 * bread.work)


def _in_slabs(slab_sums: Callable[[int, int], Sums], count: int, height: int, work: float) -> Sums:
    """Add up `slab_sums(lo, hi)` over [0, count), of which each thread takes a span."""

    def checked_sums(slab: tuple[int, int]) -> Sums:
        checkpoint()
        return slab_sums(*slab)

    def span_sums(span: tuple[int, int]) -> Sums:
        return reduce(add_each, map(checked_sums, pool.spans(*span, height)))

    return reduce(add_each, pool.run(span_sums, pool.thread_spans(count, 256), work))


def _leverage_one_error(kind: Covariance, row: Place) -> InvalidProblem:
    detail = (
        f"covariance={kind} divides by 1 − leverage, and {row} (counting from 0) has leverage 1: it alone "
        "settles a coefficient, as the only row of a level does. Leave out such rows, or use covariance=hc1."
    )
    return InvalidProblem("invalid_option", detail).at(row)


def cluster_sandwich(system: System, x: Array, bread: Bread, order: MeatOrder) -> Sandwich:
    """For covariance=cluster.

    A cluster may have rows in any block, so its score is held until the pass ends. Each pass takes as many as fit.
    """
    rows = system.rows
    codes, sizes = rows.reduce(_cluster_sizes, _merge_cluster_sizes, reads=rows.outline.engine != "memory")
    check_clusters(len(codes))
    model = _FittedModel(system.scaling, system.targets, x)
    if len(codes) < order.least_clusters:
        order = replace(order, targets=order.targets[:0])
    terms = (_batch_sums(system, model, bread, order, batch) for batch in _batches(system, codes, sizes, bread))
    sums, meats = reduce(_add_both, terms)
    return Sandwich(sums, meats, len(codes))


def _batch_sums(system: System, model: _FittedModel, bread: Bread, order: MeatOrder, batch: Array) -> tuple[Sums, Sums]:
    """Return the bread's sums and the meat's for these clusters, in one pass over A."""
    k = model.x.shape[1]
    scores = system.rows.reduce(partial(_cluster_scores, model, batch), add_into)

    def slab_sums(lo: int, hi: int) -> Sums:
        return bread.score_sums(scores[lo * k : hi * k], k)

    sums = _in_slabs(slab_sums, len(batch), max(1, bread.slab_rows // k), scores.size * bread.work / 8)
    return sums, tuple(order.meat.of_scores(scores[target::k]) for target in order.targets)


def _cluster_sizes(block: Block) -> tuple[Array, Array]:
    """Return the codes of the clusters that have rows of nonzero weight, and how many such rows each has."""
    groups = block.groups
    if block.sqrt_weights.size:
        groups = groups[block.sqrt_weights > 0]
    return np.unique(groups, return_counts=True)


def _merge_cluster_sizes(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    codes, positions = np.unique(np.append(one[0], other[0]), return_inverse=True)
    sizes = np.bincount(positions, weights=np.append(one[1], other[1]), minlength=len(codes))
    return codes, sizes.astype(np.int64)


def _batches(system: System, codes: Array, sizes: Array, bread: Bread) -> list[Array]:
    """Split the ascending `codes` into runs whose scores fit in memory together."""
    outline = system.rows.outline
    shared_entries = outline.full_columns + 1  # which every row of a cluster has in the same columns
    own_entries = outline.row_entries - outline.full_columns
    entries_per_score = np.minimum(shared_entries + sizes * own_entries, system.width)
    values = entries_per_score * len(system.targets.scale)
    if outline.nonzeros is not None:
        values *= 2  # a sparse entry has an index too
    batch_numbers = (values.cumsum() - 1) // bread.score_values
    batch_starts = np.flatnonzero(np.diff(batch_numbers)) + 1
    return np.split(codes, batch_starts)


def _cluster_scores(model: _FittedModel, batch: Array, block: Block) -> Any:
    """Return the block's Σ r̄ᵢ·ãᵢ for each cluster of `batch`, of shape (clusters·k, unknowns). Sparse if Ã is."""
    width, k = model.x.shape
    shape = (len(batch) * k, width)
    is_sparse = block.sparse_height > 0
    scores: Any
    if is_sparse:
        scores = scipy.sparse.csr_array(shape, dtype=block.A.dtype)
        slab_rows = max(64, block.sparse_height // k)
    else:
        scores = np.zeros(shape, block.A.dtype)
        slab_rows = product_slab_rows(width * k)
    for lo, A, residuals in model.slabs(block, (0, block.rows), slab_rows):
        groups = block.groups[lo : lo + len(residuals)]
        members = np.flatnonzero((groups >= batch[0]) & (groups <= batch[-1]))
        # A code that is not in the batch has only rows of no weight, which add nothing wherever they go.
        clusters = _places(batch, groups[members])
        if is_sparse:
            scores = scores + _summation_matrix(residuals, members, clusters, len(batch)) @ A
        else:
            present, renumbered = np.unique(clusters, return_inverse=True)
            scores[_score_rows(present, k)] += _summation_matrix(residuals, members, renumbered, len(present)) @ A
    return scores


def _places(ascending: Array, codes: Array) -> Array:
    """`np.searchsorted`, which is not needed where the codes are consecutive."""
    if int(ascending[-1]) - int(ascending[0]) == len(ascending) - 1:
        return np.asarray(codes - ascending[0])
    return np.asarray(np.searchsorted(ascending, codes))


def _summation_matrix(residuals: Array, members: Array, clusters: Array, cluster_count: int) -> Any:
    """Return the sparse matrix whose product with a slab sums r̄ᵢ·ãᵢ over its rows `members`, by their `clusters`."""
    slab_rows, k = residuals.shape
    values = residuals[members].conj().ravel()
    coordinates = (_score_rows(clusters, k), members.repeat(k))
    return scipy.sparse.csr_array((values, coordinates), (cluster_count * k, slab_rows))


def _score_rows(clusters: Array, k: int) -> Array:
    """Return these clusters' rows in a matrix of scores. Each has k in a run, one for each right-hand side."""
    return np.asarray(clusters[:, None] * k + np.arange(k)).ravel()
