"""An origin as shards: planned from its segments' descriptions, and read by whichever process needs them."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

import solver
from app.formats.reading import listed, quoted
from app.formats.tables import Grid, Table, working_type
from app.intake.data import Data, complete_rows
from app.intake.finder import Finder
from app.intake.origin import Origin, Segment
from app.intake.selection import Selection
from app.runtime.memory import VALUE
from solver import Array

_MOST_WARNINGS = 10


def shards(origin: Origin, selection: Selection, keep: Array | None = None) -> Data:
    """The selection as `solver.Shards`, which each read only their own rows, when the solver asks.

    Where rows are dropped, a pass counts them first, unless `keep` already says which are complete.
    """
    first, base = origin.table, origin.files.base
    # Only a list column needs a row read, to show its length.
    sample = replace(selection, drop=False).read(first, 0, int(bool(first.nested.intersection(selection.columns))))
    columns, targets = widths = _widths(sample)
    read = columns + (targets if selection.targets else 0) + len(selection.weighting)
    step = max(1, origin.shard_bytes // (VALUE * max(read, 1)))
    dtypes = {np.dtype(np.complex128)} if selection.b is not None and np.iscomplexobj(selection.b) else set[Any]()
    parts: list[solver.Shard] = []
    dropped = claimed = 0
    for number, segment in enumerate(origin.segments):
        table = segment.open() if number else first
        if not table.count():
            continue
        own = _aligned(selection, first, table)
        if bad := [j for j in own.columns if j in table.other]:
            raise table.reading.invalid(
                "columns_differ", f"column {quoted(table.label(bad[0]))} holds {table.other[bad[0]]} here, not numbers."
            )
        if not origin.whole:
            table.settle(own.groups)
            base.warnings.extend(table.reading.warnings[: max(0, _MOST_WARNINGS - len(base.warnings))])
            base.limits.enforce("max_source_shards", len(parts) + table.count() // step, "The source makes", "shards")
        for start, stop in _spans(table.count(), step, table.breaks()):
            rows = stop - start if keep is None else int(keep[start:stop].sum())
            if selection.drop and keep is None:
                # One shard is held at a time, as it is stored and as numbers.
                needed = max(claimed, 2 * VALUE * read * rows)
                base.memory.claim(needed - claimed)
                claimed, rows = needed, _count_complete(table, own, start, stop)
            dropped += stop - start - rows
            if rows:
                load = partial(_load, segment, replace(own, drop=rows < stop - start), widths, start, stop)
                parts.append(solver.Shard(rows, load, segment.name, start))
        dtypes.add(working_type(table.values.dtype if isinstance(table, Grid) else np.dtype(float)))
    flat = sample.b is not None and sample.b.ndim == 1
    A = solver.Shards(parts, columns, None if flat else targets, np.result_type(*dtypes))
    return replace(sample, A=A, b=None, weights=None, keep=keep, dropped=dropped)


def _count_complete(table: Table, selection: Selection, start: int, stop: int) -> int:
    data = replace(selection, drop=False).read(table, start, stop)
    keep = complete_rows([data.A, data.b, data.weights], table.reading.memory)
    return stop - start if keep is None else int(keep.sum())


def _load(
    segment: Segment, selection: Selection, widths: tuple[int, int], start: int, stop: int
) -> tuple[Any, Array | None, Array | None]:
    table = segment.open()
    data = selection.read(table, start, stop)
    if _widths(data) != widths:
        raise table.reading.invalid("columns_differ", "its lists differ in length from those in the first rows.")
    return data.A, data.b, data.weights


def _widths(data: Data) -> tuple[int, int]:
    """Those of A and b, with list columns spread."""
    return data.A.shape[1], 0 if data.b is None else 1 if data.b.ndim == 1 else data.b.shape[1]


def _spans(rows: int, step: int, breaks: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Spans of at most `step` rows, which end on a break where one is in reach."""
    start = 0
    while start < rows:
        stop = min(start + step, rows)
        if breaks and (nearest := breaks[bisect_right(breaks, stop) - 1]) > start:
            stop = nearest
        yield start, stop
        start = stop


def _aligned(selection: Selection, first: Table, table: Table) -> Selection:
    """The first segment's selection, as positions in another, whose columns may be in another order."""
    if first.names == table.names and first.width == table.width:
        return selection
    ours, theirs = ([each.label(j) for j in Finder(each).visible] for each in (first, table))
    places = {table.label(j): j for j in range(table.width)}
    if (
        sorted(ours) == sorted(theirs)
        and len(places) == table.width
        and {*map(first.label, selection.columns)} <= {*places}
    ):
        groups = (selection.features, selection.targets, selection.weighting)
        features, targets, weighting = ([places[first.label(j)] for j in group] for group in groups)
        return replace(selection, features=features, targets=targets, weighting=weighting)
    odd = sorted({*ours} ^ {*theirs}) or [
        a or b for a, b in zip_longest(first.names or (), table.names or ()) if a != b
    ]
    detail = (
        f"They differ in {listed(odd)}" if first.names and table.names else f"It has {len(theirs)}, not {len(ours)}"
    )
    raise table.reading.invalid(
        "columns_differ", f"its columns are not those of {first.reading.subject[5:]}. {detail}. Make them agree."
    )
