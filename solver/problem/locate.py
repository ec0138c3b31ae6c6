"""From the arguments of a solve to the place where its rows are read."""

import mmap
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import ROUNDOFF
from ..core.clock import Clock
from ..core.context import Context, Limits
from ..core.errors import InvalidProblem
from ..core.machine import machine_bytes
from ..core.solution import Engine, Notice
from ..kernels import pool
from ..matrices.coded import copied_bytes
from ..matrices.dense import read_in_place
from ..matrices.design import Design
from .convert import check_shapes, make_block, matrix_like, optional_numbers, working_type
from .frames import aligned
from .groups import LABEL_ROLES, check_clusters, group_codes
from .rows import InMemory, Outline, Rows, Shard, Shards, Streamed


@dataclass(frozen=True)
class Located:
    """A problem whose shapes are checked, but of which nothing is read or converted until it is `opened`."""

    outline: Outline
    rows: Callable[[], Rows]
    #: Whether b was given with one dimension.
    flat: bool
    #: The rounding of the type that A came in, and what there is to say of how the arguments were read.
    roundoff: float = ROUNDOFF
    notices: tuple[Notice, ...] = ()
    #: The weights, in the order of A's rows.
    weights: Any = None

    @contextmanager
    def opened(self, context: Context, memory: int, clock: Clock | None = None) -> Iterator[tuple[Rows, Clock]]:
        """The rows, once `context` admits work that takes `memory` bytes, and `clock` or one that starts then."""
        if context.column_names is not None and len(context.column_names) != self.outline.columns:
            detail = f"There are {len(context.column_names)} column names for {self.outline.columns} columns."
            raise InvalidProblem("shape_mismatch", detail)
        # Overflow is met on purpose, in bad input and in diverging runs, and is checked for where it matters.
        with context.admit(memory), context.active(), pool.serial_blas(), np.errstate(all="ignore"):
            clock = clock or Clock(context)
            with closing(self.rows()) as rows:
                yield rows, clock


def locate(A: Any, b: Any, weights: Any, limits: Limits, labels: Mapping[str, Any] | None = None) -> Located:
    """Check the shapes of the arguments, and choose the engine that will read them: memory, disk or Dask.

    `labels` has the rows' labels for any of `LABEL_ROLES`.
    """
    given, notices = aligned({"A": A, "b": b, "weights": weights, **(labels or {})})
    labels = {role: given[role] for role in LABEL_ROLES if given.get(role) is not None}
    located = _locate_aligned(A, given["b"], given["weights"], labels, limits)
    return Located(located.outline, located.rows, located.flat, located.roundoff, tuple(notices), given["weights"])


def _roundoff(dtype: Any) -> float:
    """The unit roundoff of data that came in this type."""
    return 2.0**-24 if np.dtype(dtype).char in "fF" else ROUNDOFF


def _locate_aligned(A: Any, b: Any, weights: Any, labels: Mapping[str, Any], limits: Limits) -> Located:
    if isinstance(A, Shards):
        if b is not None or weights is not None or labels:
            raise InvalidProblem("invalid_option", "Shards carry their own b, weights and groups, and labels of folds.")
        return replace(_locate_shards(A), roundoff=_roundoff(A.dtype))
    if "dask.array" in sys.modules and isinstance(A, sys.modules["dask.array"].Array):
        from .dask_array import as_shards

        return replace(_locate_shards(as_shards(A, b, weights, labels), "dask"), roundoff=_roundoff(A.dtype))
    A = matrix_like(A)
    b = optional_numbers(b, "b")
    weights = optional_numbers(weights, "weights")
    check_shapes(A, b, weights)
    n, d = A.shape
    dtype = working_type(A, b)
    targets = 0 if b is None else b.size // n
    flat = b is not None and b.ndim == 1
    codes: dict[str, Any] = {role: group_codes(values, n, role) for role, values in labels.items()}
    groups = codes.get("groups")
    if groups is not None:
        # All that matters yet is whether there is more than one.
        check_clusters(2 if groups.min() < groups.max() else 1)

    def in_memory(outline: Outline) -> Located:
        def rows() -> Rows:
            block = make_block(A, b, weights, dtype, loops=outline.loops)
            return InMemory(outline, replace(block, **codes) if codes else block)

        return Located(outline, rows, flat, _roundoff(A.dtype))

    outline = Outline((n,), d, targets, dtype.kind == "c", dtype.itemsize, labels=tuple(codes))
    if isinstance(A, Design):
        return in_memory(replace(_with_indicators(outline, A.indicators), overhead=copied_bytes(A, dtype)))
    is_sparse: bool = scipy.sparse.issparse(A)
    if is_sparse:
        # Conversion to CSR makes a value and two indices for each entry.
        return in_memory(replace(outline, nonzeros=A.nnz, overhead=(16 + dtype.itemsize) * A.nnz))

    if dtype.kind != "c" and A.dtype == np.float32:
        outline = replace(outline, itemsize=A.dtype.itemsize)
    row_bytes = d * outline.itemsize
    copied_row_bytes = 0 if read_in_place(A, dtype) else row_bytes
    if copied_row_bytes:
        outline = replace(outline, overhead=n * copied_row_bytes)
    if not _is_mapped(A):
        return in_memory(outline)
    disk_above_bytes = limits.disk_above_bytes or machine_bytes()
    if n * row_bytes <= disk_above_bytes:
        return in_memory(outline)

    shard_bytes = min(disk_above_bytes // 8, 2**30)
    spans = pool.spans(0, n, max(1, shard_bytes // (d * dtype.itemsize + 64)))
    arrays = (A, b, weights, *map(codes.get, LABEL_ROLES))
    shards = [Shard(hi - lo, partial(_slice_rows, lo, hi, *arrays), first_row=lo) for lo, hi in spans]
    block_rows = tuple(shard.rows for shard in shards)
    outline = replace(outline, block_rows=block_rows, engine="disk", overhead=block_rows[0] * copied_row_bytes)
    return Located(outline, partial(Streamed, outline, shards), flat, _roundoff(A.dtype))


def _with_indicators(outline: Outline, widths: tuple[int, ...]) -> Outline:
    """The outline of a design that has sets of indicators of these widths. Each set stores one entry for a row."""
    full = outline.columns - sum(widths)
    if full < 0 or min(widths, default=0) < 0:
        detail = f"Indicators of widths {widths} do not fit in {outline.columns} columns."
        raise InvalidProblem("shape_mismatch", detail)
    sets = tuple(width for width in widths if width)
    return replace(outline, nonzeros=outline.rows * (full + len(sets)), full_columns=full, indicators=sets)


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


def _slice_rows(lo: int, hi: int, *arrays: Any) -> tuple[Any, ...]:
    return tuple(None if array is None else array[lo:hi] for array in arrays)


def _locate_shards(shards: Shards, local: Engine = "disk") -> Located:
    """Shards run on their Dask client, or without one in this process, under the engine name `local`."""
    check_shapes(shards)
    parts = [part for part in shards.parts if part.rows]
    dtype = working_type(np.empty(0, shards.dtype))
    targets = 1 if shards.targets is None else shards.targets
    rows = tuple(part.rows for part in parts)
    labels = tuple(compress(LABEL_ROLES, (shards.grouped, shards.folded)))
    outline = Outline(rows, shards.columns, targets, dtype.kind == "c", dtype.itemsize, engine=local, labels=labels)
    if any(shards.indicators):
        outline = _with_indicators(outline, shards.indicators)
    elif shards.nonzeros is not None:
        outline = replace(outline, nonzeros=shards.nonzeros)
    if shards.client is None:
        # A decoder may hold a shard twice: as it was stored, and as numbers.
        outline = replace(outline, overhead=2 * max(rows) * (outline.row_entries + targets) * dtype.itemsize)
        return Located(outline, partial(Streamed, outline, parts), shards.targets is None)
    from .cluster import Cluster, capacity

    threads, room = capacity(shards.client)
    outline = replace(outline, engine="dask", threads=threads)
    return Located(outline, partial(Cluster, outline, parts, shards.client, room), shards.targets is None)
