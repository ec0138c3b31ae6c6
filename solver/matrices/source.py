"""From the arguments of a solve to the place where its rows are read."""

import mmap
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from solver.context import Limits
from solver.errors import InvalidProblem
from solver.kernels import pool
from solver.matrices.convert import check_shapes, make_block, matrix_like, optional_numbers, working_type
from solver.matrices.dense import REAL_TYPES, read_in_place
from solver.matrices.rows import InMemory, Outline, Rows, Shard, Shards, Streamed
from solver.solution import Engine


@dataclass(frozen=True)
class Source:
    """A problem whose shapes are checked, but of which nothing is read or converted until `open`."""

    outline: Outline
    open: Callable[[], Rows]
    #: Whether b was given with one dimension.
    flat: bool
    #: The bytes that reading it takes beyond the arguments themselves.
    overhead: int = 0


def machine_bytes() -> int:
    """Half of the physical memory."""
    if not hasattr(os, "sysconf"):
        return 2**33
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2


def locate(A: Any, b: Any, weights: Any, limits: Limits) -> Source:
    if isinstance(A, Shards):
        if b is not None or weights is not None:
            raise InvalidProblem("invalid_option", "Shards carry their own b and weights.")
        return _sharded(A)
    if "dask.array" in sys.modules and isinstance(A, sys.modules["dask.array"].Array):
        from solver.matrices.dask_array import as_shards

        return _sharded(as_shards(A, b, weights), "dask")
    A, b, weights = matrix_like(A), optional_numbers(b, "b"), optional_numbers(weights, "weights")
    check_shapes(A, b, weights)
    (n, d), dtype = A.shape, working_type(A, b)
    targets, flat = (0, False) if b is None else (b.size // n, b.ndim == 1)
    sparse = scipy.sparse.issparse(A)
    native = dtype.kind != "c" and A.dtype in REAL_TYPES
    itemsize = A.dtype.itemsize if native and not sparse else dtype.itemsize
    outline = Outline((n,), d, targets, dtype.kind == "c", itemsize, A.nnz if sparse else None)
    copied = 0 if sparse or read_in_place(A, dtype) else itemsize
    above = limits.disk_above_bytes or machine_bytes()
    if _is_mapped(A) and n * d * itemsize > above:
        spans = pool.spans(0, n, max(1, min(above // 8, 2**30) // (d * dtype.itemsize + 64)))
        shards = [Shard(hi - lo, partial(_cut, lo, hi, A, b, weights), first_row=lo) for lo, hi in spans]
        outline = replace(outline, block_rows=tuple(shard.rows for shard in shards), engine="disk")
        return Source(outline, partial(Streamed, outline, shards), flat, shards[0].rows * d * copied)
    overhead = (16 + itemsize) * A.nnz if sparse else n * d * copied
    return Source(outline, lambda: InMemory(outline, make_block(A, b, weights, dtype)), flat, overhead)


def _is_mapped(A: Any) -> bool:
    """Whether A is a view of a mapped file. Anonymous maps have no file, and so no size to ask for."""
    while isinstance(A, np.ndarray | memoryview):
        A = A.obj if isinstance(A, memoryview) else A.base
        if isinstance(A, np.memmap):
            return A.filename is not None
    try:
        return isinstance(A, mmap.mmap) and A.size() > 0
    except (OSError, ValueError):
        return False


def _cut(lo: int, hi: int, *arrays: Any) -> tuple[Any, ...]:
    return tuple(None if array is None else array[lo:hi] for array in arrays)


def _sharded(shards: Shards, local: Engine = "disk") -> Source:
    check_shapes(shards)
    parts = [part for part in shards.parts if part.rows]
    dtype = working_type(np.empty(0, shards.dtype))
    targets = 1 if shards.targets is None else shards.targets
    rows = tuple(part.rows for part in parts)
    outline = Outline(rows, shards.columns, targets, dtype.kind == "c", dtype.itemsize, engine=local)
    if shards.client is None:
        # A decoder may hold a shard twice: as it was stored, and as numbers.
        overhead = 2 * max(rows) * (shards.columns + targets) * dtype.itemsize
        return Source(outline, partial(Streamed, outline, parts), shards.targets is None, overhead)
    from solver.matrices.cluster import Cluster

    outline = replace(outline, engine="dask")
    return Source(outline, partial(Cluster, outline, parts, shards.client), shards.targets is None)
