"""Which fold each row is in. Folds are numbered from 0, in the order of their first rows, however they are labelled."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from ..core.arrays import Array
from ..core.errors import InvalidProblem, Place
from ..problem.block import Block
from ..problem.rows import Rows


@dataclass(frozen=True)
class Folds:
    #: Gives a code for each row of a block. It may go to another process.
    codes_of: Callable[[Block], Array]
    #: The codes that occur, ascending, and the fold that each stands for.
    codes: Array
    numbers: Array
    #: √Σw, for each fold.
    masses: Array

    @property
    def count(self) -> int:
        return len(self.codes)

    def of_rows(self, block: Block) -> Array:
        """Return the fold of each of the block's rows."""
        return np.asarray(self.numbers[np.searchsorted(self.codes, self.codes_of(block))])


def check_fold_count(count: int, rows: int) -> None:
    if count > rows:
        raise InvalidProblem("invalid_option", f"folds is {count}, but A has only {rows} rows. Give fewer folds.")


def find_folds(rows: Rows, count: int | None) -> Folds | None:
    """Return `count` runs of consecutive rows, or the folds that the rows are labelled with, or None if neither."""
    if count is not None:
        return _runs(rows, count)
    if "folds" not in rows.outline.labels:
        return None
    codes_of = operator.attrgetter("folds")
    return _numbered(codes_of, _census(rows, codes_of))


def members(folds_of_rows: Array, wanted: range) -> Iterator[tuple[int, Array]]:
    """Yield each of the `wanted` folds that has any of these rows, and their positions."""
    positions = np.flatnonzero((folds_of_rows >= wanted.start) & (folds_of_rows < wanted.stop))
    positions = positions[np.argsort(folds_of_rows[positions], kind="stable")]
    folds, starts = np.unique(folds_of_rows[positions], return_index=True)
    return zip(folds.tolist(), np.split(positions, starts[1:]), strict=False)


@dataclass(frozen=True)
class _BlockCensus:
    index: int
    rows: int
    #: The block's first row, as a message names it.
    start: Place
    #: The block's distinct codes, and for each its first row and its √Σw.
    codes: Array
    first_rows: Array
    masses: Array


def _census(rows: Rows, codes_of: Callable[[Block], Array]) -> list[_BlockCensus]:
    return rows.reduce(partial(_block_census, codes_of), operator.add, reads=rows.outline.engine != "memory")


def _block_census(codes_of: Callable[[Block], Array], block: Block) -> list[_BlockCensus]:
    codes, first_rows, inverse = np.unique(codes_of(block), return_index=True, return_inverse=True)
    masses = np.zeros(len(codes))
    np.hypot.at(masses, inverse, block.row_scales(0, block.rows))
    start = Place(0, block.first_row, block.name)
    return [_BlockCensus(block.index, block.rows, start, codes, first_rows, masses)]


def _runs(rows: Rows, count: int) -> Folds:
    described = dict(enumerate(rows.outline.block_rows))
    codes_of = _Runs.of(described, count)
    census = _census(rows, codes_of)
    found = {block.index: block.rows for block in census}
    if found != described:  # a shard may have fewer rows than it was described with
        codes_of = _Runs.of(found, count)
        census = _census(rows, codes_of)
    return _numbered(codes_of, census)


@dataclass(frozen=True)
class _Runs:
    """Codes for k runs of consecutive rows, of which the first n mod k are one row longer."""

    #: The number of each block's first row, by the block's index.
    first_rows: dict[int, int]
    #: The row after each run.
    ends: Array

    @classmethod
    def of(cls, block_rows: dict[int, int], count: int) -> "_Runs":
        *first_rows, total = accumulate(block_rows.values(), initial=0)
        check_fold_count(count, total)
        lengths = np.full(count, total // count)
        lengths[: total % count] += 1
        return cls(dict(zip(block_rows, first_rows, strict=True)), lengths.cumsum())

    def __call__(self, block: Block) -> Array:
        row_numbers = self.first_rows[block.index] + np.arange(block.rows)
        return np.asarray(np.searchsorted(self.ends, row_numbers, side="right"))


def _numbered(codes_of: Callable[[Block], Array], census: list[_BlockCensus]) -> Folds:
    """Merge the blocks' codes, and refuse folds that cannot be held out."""
    offsets = accumulate((block.rows for block in census), initial=0)
    first_rows = np.concatenate([block.first_rows + offset for block, offset in zip(census, offsets, strict=False)])
    all_codes = np.concatenate([block.codes for block in census])
    codes, earliest, inverse = np.unique(all_codes, return_index=True, return_inverse=True)
    if len(codes) < 2:
        detail = "folds has one label for all the rows used, but it takes two folds: one to hold out, and one to fit."
        raise InvalidProblem("invalid_option", detail)
    first_rows = first_rows[earliest]
    numbers = np.argsort(np.argsort(first_rows))
    masses = np.zeros(len(codes))
    np.hypot.at(masses, numbers[inverse], np.concatenate([block.masses for block in census]))
    if not masses.all():
        row = _place(int(np.sort(first_rows)[masses.argmin()]), census)
        detail = f"One of the folds has no weight: all weights are zero in the fold of {row} (counting from 0)."
        raise InvalidProblem("invalid_weights", f"{detail} Give other folds, or leave its rows out.").at(row)
    return Folds(codes_of, codes, numbers, masses)


def _place(row: int, census: list[_BlockCensus]) -> Place:
    """Return the place of a row that is counted through all the blocks."""
    for block in census:
        if row < block.rows:
            break
        row -= block.rows
    return block.start._replace(row=row)
