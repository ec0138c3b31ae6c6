"""Counting a table's missing values, so that a caller can tell what missing=drop would cost before it solves."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from sketchls.core.memory import INDEX, Memory
from sketchls.formats.tables import Csr, Table
from sketchls.schemas.tables import GapPattern, Gaps

#: The patterns are listed only while they name at most so many columns in all.
MOST_PATTERN_ENTRIES = 200_000
#: A pattern as a key of a counter, as a model, and as JSON; and the same for each column in it.
_PATTERN_BYTES = 900
_ENTRY_BYTES = 80
#: Arrays of one number for each row, or for each gap, that are held while a block's patterns are found.
_ARRAYS = 6


def count_gaps(table: Table, columns: Sequence[int]) -> Gaps:
    """Count the rows, each column's missing values, and the rows in which each set of columns is missing."""
    memory = table.reading.memory
    rows = 0
    missing = np.zeros(len(columns), int)
    patterns = _Patterns(len(columns), memory)
    for block in table.gap_blocks(columns):
        memory.claim_scratch(_ARRAYS * INDEX * (block.shape[0] + block.nnz))
        rows += block.shape[0]
        missing += np.bincount(block.indices, minlength=len(columns))
        patterns.add(block)
    return Gaps(rows=rows, missing=missing.tolist(), patterns=patterns.listed())


class _Patterns:
    """Counts the rows that lack each set of columns.

    A row's key is the sum of a random 64-bit number for each column that it lacks. So equal rows are found by a sort
    of one vector, and two different ones share a key with probability 2⁻⁶⁴.
    """

    def __init__(self, width: int, memory: Memory) -> None:
        self._memory = memory
        self._column_keys = np.random.default_rng(0).integers(2**64, size=width, dtype=np.uint64)
        self._counts: Counter[tuple[int, ...]] = Counter()
        self._entries = 0

    def add(self, block: Csr) -> None:
        if not block.nnz or self._entries > MOST_PATTERN_ENTRIES:
            return
        incomplete = np.flatnonzero(np.diff(block.indptr))
        keys = np.add.reduceat(self._column_keys[block.indices], block.indptr[incomplete])
        _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
        for row, count in zip(incomplete[firsts], counts, strict=True):
            lacking = block.indices[block.indptr[row] : block.indptr[row + 1]]
            pattern = tuple(sorted(lacking.tolist()))
            if pattern not in self._counts:
                self._entries += len(pattern)
                if self._entries > MOST_PATTERN_ENTRIES:
                    return
                self._memory.claim(_PATTERN_BYTES + _ENTRY_BYTES * len(pattern))
            self._counts[pattern] += int(count)

    def listed(self) -> list[GapPattern] | None:
        """The commonest first, or None if there are too many."""
        if self._entries > MOST_PATTERN_ENTRIES:
            return None
        return [GapPattern(columns=list(pattern), rows=count) for pattern, count in self._counts.most_common()]
