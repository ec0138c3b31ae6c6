"""Some of a stored matrix's columns or rows: a name for them, and a way to read them that needs no whole copy."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import solver
from app.formats.frames import Grid
from app.formats.sink import reserve_nothing
from app.intake.rows import Rows, for_solver, working_type
from app.intake.selection import Choice
from solver import Array

BLOCK_BYTES = 2**24


def selection_key(features: Sequence[int], width: int, keep: Array | None) -> str:
    if keep is None and list(features) == list(range(width)):
        return ""
    digest = hashlib.sha256(repr(list(features)).encode())
    if keep is not None:
        digest.update(np.packbits(keep).tobytes())
    return digest.hexdigest()


def streamed(
    stored: Grid, choice: Choice, b: Array | None, weights: Array | None
) -> tuple[solver.Shards, Array | None]:
    """The problem as shards that each copy only their own rows, and which rows are kept if any are dropped."""
    stored.reading.reserve(2 * BLOCK_BYTES + stored.count())
    grid = Grid(replace(stored.reading, reserve=reserve_nothing), stored.values)
    keep = None
    if stored.reading.options.missing == "drop":
        # A stored matrix is finite, so only what came with the request can be missing.
        keep = Rows(np.empty((grid.count(), 0)), b, weights).complete(stored.reading.reserve).keep

    def load(start: int, stop: int) -> tuple[Any, Array | None, Array | None]:
        rows = Rows.take(grid.load(choice.columns, start, stop), choice, reserve_nothing)
        rows = Rows(
            rows.A, rows.b if b is None else b[start:stop], rows.weights if weights is None else weights[start:stop]
        )
        rows = rows if keep is None else rows.complete(reserve_nothing)
        return for_solver(rows.A, reserve_nothing), rows.b, rows.weights

    step = grid.block_rows(choice.columns, BLOCK_BYTES)
    parts = [
        solver.Shard(min(step, grid.count() - start), partial(load, start, start + step), first_row=start)
        for start in range(0, grid.count(), step)
    ]
    first_b = load(0, 1)[1]
    targets = 0 if first_b is None else None if first_b.ndim == 1 else first_b.shape[1]
    dtype = np.result_type(
        working_type(grid.values.dtype), np.complex128 if b is not None and np.iscomplexobj(b) else np.float32
    )
    return solver.Shards(parts, len(choice.features), targets, dtype), keep
