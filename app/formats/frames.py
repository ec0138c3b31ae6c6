"""What decoders return: rows and columns that are read only once it is known which are wanted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse

from app.formats.reading import Reading
from solver import Array

Sparse: TypeAlias = "scipy.sparse.csr_array[Any, tuple[int, int]]"
Cell = float | str | None


@dataclass(frozen=True)
class ColumnSet:
    """A matrix held as columns, each a list of 1-D chunks."""

    columns: list[list[Array]]
    rows: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, len(self.columns)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*({chunk.dtype for column in self.columns for chunk in column} or {np.dtype(float)}))

    def toarray(self) -> Array:
        out = np.empty(self.shape, self.dtype, order="F")
        for j, column in enumerate(self.columns):
            if column:
                np.concatenate(column, out=out[:, j])
        return out


Matrix: TypeAlias = "Array | Sparse | ColumnSet"


class Piece(Protocol):
    """Some rows of a frame, as numbers. Columns keep the positions that they have in the frame."""

    def pick(self, columns: Sequence[int]) -> Matrix: ...

    def labels(self, columns: Sequence[int]) -> list[str] | None:
        """A name for each column of `pick(columns)`."""


class Frame(ABC):
    """An array or a table. `rows` is None where only reading it all would tell."""

    def __init__(self, reading: Reading, rows: int | None, width: int, names: list[str] | None = None) -> None:
        self.reading, self.rows, self.width, self.names = reading, rows, width, names
        #: Columns that only label the rows. They are left out unless asked for by name.
        self.index: set[int] = set()
        #: Columns with no name and no values, which are left out without a word.
        self.blank: set[int] = set()
        #: What each column that is not numbers holds instead.
        self.other: dict[int, str] = {}
        #: Columns of lists, each of which spreads into several.
        self.nested: set[int] = set()

    def label(self, column: int) -> str:
        return self.names[column] if self.names else str(column)

    def count(self) -> int:
        return self.rows or 0

    @abstractmethod
    def load(self, columns: Sequence[int], start: int = 0, stop: int | None = None) -> Piece:
        """Read these columns of rows `start` to `stop`."""

    @abstractmethod
    def head(self, rows: int) -> list[list[Cell]]:
        """The first cells of each column, for people to look at."""

    def blocks(self, columns: Sequence[int], block_bytes: int) -> Iterator[Piece]:
        """Read these columns in pieces of about `block_bytes`."""
        step = self.block_rows(columns, block_bytes)
        for start in range(0, self.count(), step):
            yield self.load(columns, start, start + step)

    def block_rows(self, columns: Sequence[int], block_bytes: int) -> int:
        spread = self.nested.intersection(columns)
        width = len(columns) + (self.load(sorted(spread), 0, 1).pick(sorted(spread)).shape[1] if spread else 0)
        return max(1, block_bytes // (8 * max(width, 1)))

    def working_bytes(self) -> int:
        """Memory that `blocks` needs however small they are."""
        return 0

    def breaks(self) -> Sequence[int]:
        """The rows at which reading can start without decoding those before, if it cannot start anywhere."""
        return ()


def cell(value: object) -> Cell:
    if isinstance(value, bool | int | float):
        return float(value) if abs(value) < 1e308 else None if value != value else str(value)[:80]
    return None if value is None else str(value)[:80]


class Grid(Frame):
    """A dense array. `flat` records that it is a vector, and not a matrix with one column."""

    def __init__(self, reading: Reading, values: Array, names: list[str] | None = None) -> None:
        if values.ndim not in (1, 2):
            raise reading.invalid("bad_shape", f"the array has shape {values.shape}. Send a matrix or a vector.")
        self.flat = values.ndim == 1
        self.values = values[:, None] if self.flat else values
        super().__init__(reading, self.values.shape[0], self.values.shape[1], names)

    def load(self, columns: Sequence[int], start: int = 0, stop: int | None = None) -> Piece:
        return self if start == 0 and stop is None else Grid(self.reading, self.values[start:stop], self.names)

    def head(self, rows: int) -> list[list[Cell]]:
        return [[cell(value) for value in column] for column in self.values[:rows].T.tolist()]

    def labels(self, columns: Sequence[int]) -> list[str] | None:
        return [self.names[j] for j in columns] if self.names else None

    def pick(self, columns: Sequence[int]) -> Matrix:
        first, count = (columns[0] if columns else 0), len(columns)
        if count == self.width and list(columns) == list(range(count)):
            return self.values
        if list(columns) == list(range(first, first + count)):
            return self.values[:, first : first + count]
        if self.values.flags.f_contiguous:
            return ColumnSet([[self.values[:, j]] for j in columns], len(self.values))
        self.reading.reserve(len(self.values) * count * self.values.itemsize)
        return np.take(self.values, columns, axis=1)


class SparseGrid(Frame):
    """A sparse matrix whose structure has been checked."""

    def __init__(self, reading: Reading, values: Any, names: list[str] | None = None) -> None:
        self.values = values
        super().__init__(reading, values.shape[0], values.shape[1], names)

    def _by_rows(self) -> Sparse:
        # Put off until now because it costs memory for every declared row.
        if self.values.format != "csr":
            self.reading.spend(8 * self.count() + 24 * self.values.nnz)
            self.values = scipy.sparse.csr_array(self.values)
        by_rows: Sparse = self.values
        return by_rows

    def load(self, columns: Sequence[int], start: int = 0, stop: int | None = None) -> Piece:
        return (
            self if start == 0 and stop is None else SparseGrid(self.reading, self._by_rows()[start:stop], self.names)
        )

    def head(self, rows: int) -> list[list[Cell]]:
        return Grid(self.reading, self._by_rows()[:rows].toarray()).head(rows)

    def labels(self, columns: Sequence[int]) -> list[str] | None:
        return [self.names[j] for j in columns] if self.names else None

    def pick(self, columns: Sequence[int]) -> Matrix:
        values = self._by_rows()
        if list(columns) == list(range(self.width)):
            return values
        self.reading.reserve(8 * self.count() + 16 * values.nnz)
        picked: Sparse = values[:, np.array(columns, np.intp)]
        return picked


#: The names under which a request, an npz or a JSON object holds data.
ROLES = ("data", "A", "b", "weights", "x0")


@dataclass(frozen=True)
class Bundle:
    """A file that holds several of `ROLES`, each decoded on demand, and perhaps options."""

    members: dict[str, Callable[[Reading], Frame]]
    options: dict[str, Any] = field(default_factory=dict)
