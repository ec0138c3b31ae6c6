"""`Table`, which every decoder returns, and its dense and sparse forms. Values are decoded only when asked for."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse

from sketchls.core.deferred import Deferred
from sketchls.core.memory import INDEX, VALUE, Memory, csr_bytes
from sketchls.errors import InvalidProblem
from sketchls.formats.reading import Reading
from sketchls.schemas.records import Spellings, StoredLevels
from sketchls.solver import Array, Columns

if TYPE_CHECKING:
    import pyarrow as pa

    from sketchls.formats import cell_texts, label_reading
    from sketchls.formats.labels import Labels
else:
    cell_texts = Deferred("sketchls.formats.cell_texts")
    label_reading = Deferred("sketchls.formats.label_reading")

Csr: TypeAlias = "scipy.sparse.csr_array[Any, tuple[int, int]]"
#: A matrix in one of the forms that the solver takes.
NumericMatrix: TypeAlias = "Array | Csr | Columns"
#: Lists of positions of columns, each of which is wanted as one matrix.
ColumnGroups = Sequence[Sequence[int]]
Cell = float | str | None
#: What a file calls its rows: a run of integers, or a column for each level of an index.
RowLabels: TypeAlias = "range | list[pa.ChunkedArray]"
#: A preview shows so many characters of a cell.
CELL_LENGTH = 80
#: Cells that are read at a time where only their labels are kept.
LABEL_CELLS = 2**21
#: The most that a cell takes while gaps are found: its value, a flag, and its coordinates in two sparse forms.
GAP_BYTES = 40
#: Cells that are read at a time to find those.
GAP_CELLS = 2**19


def working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype that the solver is given for this one: complex128, float32 or float64."""
    if dtype.kind == "c":
        return np.dtype(np.complex128)
    if dtype.str[1:] == "f4":  # in either byte order
        return np.dtype(np.float32)
    return np.dtype(np.float64)


def columns_in(groups: ColumnGroups) -> list[int]:
    """Return the distinct columns of all the groups, sorted."""
    return sorted({j for group in groups for j in group})


def row_spans(rows: int, step: int, boundaries: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Divide the rows into spans of at most `step`, each of which ends on one of `boundaries` if it can."""
    start = 0
    while start < rows:
        stop = min(start + step, rows)
        if boundaries:
            nearest = boundaries[bisect_right(boundaries, stop) - 1]
            if nearest > start:
                stop = nearest
        yield start, stop
        start = stop


def stack_columns(columns: list[list[Array]], rows: int, memory: Memory, join: bool = False) -> NumericMatrix:
    """Stack columns, each a list of 1-D chunks, as one matrix.

    With `join` it is one new array. Otherwise only chunks of another type or stride are copied.
    """
    types = {chunk.dtype for column in columns for chunk in column}
    dtype = working_type(np.result_type(*types) if types else np.dtype(float))
    if rows and columns and dtype.kind != "c" and not join:
        return Columns([[memory.contiguous(chunk, dtype) for chunk in column] for column in columns])
    matrix = memory.empty((rows, len(columns)), dtype, "F")
    for j, column in enumerate(columns):
        np.concatenate(column, out=matrix[:, j])
    return matrix


@dataclass(frozen=True)
class EmptyLines:
    """The lines of a file that may be rows of missing values, or may only space it out."""

    #: The indices of those that are among its rows.
    rows: Array
    #: How many more there may be, above the first row or under the last.
    outside: int = 0


class Table(ABC):
    """One file's rows and columns, named or not. `rows` is None where only reading it all would tell."""

    #: Whether its cells are untyped text, so that only a whole column shows whether NA is a label or missing.
    untyped = False
    #: Empty lines at the end of the file. They are rows only if a file that it is paired with has that many more.
    spare_rows = 0
    #: Set for a stored matrix, whose columns became floats: how some were written, by their index.
    spellings: Mapping[int, Spellings] | None = None

    def __init__(self, reading: Reading, rows: int | None, width: int, names: list[str] | None = None) -> None:
        self.reading = reading
        self.rows = rows
        self.width = width
        self.names = names
        #: Columns that only label the rows. They are left out unless asked for by name.
        self.index: set[int] = set()
        #: Columns with no name and no values, which are left out silently.
        self.blank: set[int] = set()
        #: For each column that is not numeric, a description of what it holds.
        self.non_numeric: dict[int, str] = {}
        #: Columns of text, and dictionaries: what `categorical=*` stands for.
        self.text_columns: set[int] = set()
        #: The columns of a stored matrix that hold codes, and what those stand for.
        self.stored_levels: Mapping[int, StoredLevels] = {}
        #: Columns whose values are the names of folders, and so are untyped text too.
        self.folder_columns: Collection[int] = ()
        #: Columns of lists, each of which expands into several columns.
        self.list_columns: set[int] = set()
        #: Labels of the rows that the file keeps apart from its columns.
        self.row_keys: RowLabels | None = None

    def column_name(self, column: int) -> str:
        """Return a column's name, or its index as text if the table has no names."""
        if self.names:
            return self.names[column]
        return str(column)

    def expanded_names(self, columns: Sequence[int]) -> list[str] | None:
        """Return a name for each column of the matrix that these were last loaded as, with lists expanded."""
        if not self.names:
            return None
        return [self.names[j] for j in columns]

    def row_count(self) -> int:
        """Return the number of rows, reading the file if that is the only way to tell."""
        return self.rows or 0

    def clamp_stop(self, stop: int | None) -> int:
        """Return the row at which a read ends: `stop`, or the end of the table if that is sooner or `stop` is None."""
        if stop is None:
            return self.row_count()
        return min(stop, self.row_count())

    def number_type(self) -> np.dtype[Any]:
        """Return a dtype that can hold everything that `load` returns."""
        return np.dtype(np.float64)

    @property
    def has_row_labels(self) -> bool:
        return self.row_keys is not None or bool(self.index)

    def row_labels(self) -> RowLabels:
        """Return the index of the rows that `load` gives. If `rows` was None, all must have been loaded first."""
        if self.row_keys is None:
            return range(self.row_count())
        return self.row_keys

    @abstractmethod
    def load(self, groups: ColumnGroups, start: int = 0, stop: int | None = None) -> list[NumericMatrix]:
        """Return rows `start` to `stop`, as a matrix for each group of columns."""

    def label_values(self, columns: Sequence[int], start: int, stop: int) -> "Sequence[pa.ChunkedArray | Array]":
        """Return rows `start` to `stop` of these columns, in the type that best keeps their spelling."""
        vectors = []
        for j in columns:
            (matrix,) = self.load([[j]], start, stop)
            if isinstance(matrix, scipy.sparse.csr_array):
                matrix = matrix.toarray()
            vectors.append(np.ravel(matrix))
        return vectors

    def load_with_labels(
        self, groups: ColumnGroups, labelled: Sequence[int], start: int = 0, stop: int | None = None
    ) -> tuple[list[NumericMatrix], list["Labels"]]:
        """Like `load`, and also give the `labelled` columns of those rows, dictionary-encoded. Groups may be empty."""
        if not labelled:
            return self.load(groups, start, stop), []
        end = self.clamp_stop(stop)
        labels = label_reading.read_labels(self, labelled, start, end)
        if any(groups):
            return self.load(groups, start, stop), labels
        empty: list[NumericMatrix] = [np.empty((end - start, 0))] * len(groups)
        return empty, labels

    def encode_labels(self, column: int, values: "pa.ChunkedArray | Array") -> "Labels":
        """Dictionary-encode the `label_values` of a column."""
        return label_reading.encode_labels(self, column, values)

    def written_as_text(self, columns: Sequence[int]) -> Sequence[int]:
        """Return those of these numeric columns whose cells are text, and so may be spelled like 01."""
        if self.untyped:
            return columns
        return []

    def label_blocks(self, groups: ColumnGroups, labelled: Sequence[int]) -> Iterator[list["Labels"]]:
        """Yield the `labelled` columns of the rows that `blocks(groups)` gives, a block at a time."""
        for start, stop in row_spans(self.row_count(), max(1, LABEL_CELLS // len(labelled)), self.batch_starts()):
            yield self.load_with_labels([], labelled, start, stop)[1]

    @abstractmethod
    def head(self, rows: int) -> list[list[Cell]]:
        """Return the first cells of each column, for a preview."""

    def gap_blocks(self, columns: Sequence[int]) -> Iterator[Csr]:
        """Yield all the rows of these columns, a block at a time, with an entry for each missing value."""
        step = max(1, GAP_CELLS // max(len(columns), 1))
        for start in range(0, self.row_count(), step):
            with self.reading.temporary_memory():
                (values,) = self.load([columns], start, start + step)
                self.reading.memory.claim(GAP_BYTES * values.shape[0] * len(columns))
                gaps = scipy.sparse.csr_array(np.isnan(np.asarray(values)))
            yield gaps

    def cell_texts(self, columns: Sequence[int]) -> list[list[str | None]]:
        """Return these columns as text, for all the rows that were last loaded."""
        values = self.label_values(columns, 0, self.row_count())
        return [cell_texts.texts_of(column, self.reading.memory) for column in values]

    def sheet_rows(self, rows: Array) -> Array | None:
        """Return the number that a spreadsheet shows beside each of these rows, which ascend, as last loaded.

        Only a CSV or a sheet has such numbers.
        """
        return None

    def with_sheet_row(self, error: InvalidProblem, row: int) -> InvalidProblem:
        """Add to an error about a row the number that a spreadsheet gives that row."""
        numbers = self.sheet_rows(np.array([row]))
        if numbers is None:
            return error
        return InvalidProblem(error.code, f"{error.detail} Row {row} of the data is row {numbers[0]} in a spreadsheet.")

    def blocks(self, groups: ColumnGroups, block_bytes: int) -> Iterator[list[NumericMatrix]]:
        """Like `load`, but yield all the rows, about `block_bytes` at a time."""
        step = self.block_rows(columns_in(groups), block_bytes)
        for start in range(0, self.row_count(), step):
            yield self.load(groups, start, start + step)

    def block_rows(self, columns: Sequence[int], block_bytes: int) -> int:
        """Return how many rows of these columns make about `block_bytes`, with lists expanded."""
        width = len(columns)
        list_columns = sorted(self.list_columns.intersection(columns))
        if list_columns:
            (first_row,) = self.load([list_columns], 0, 1)
            width += first_row.shape[1]
        return max(1, block_bytes // (VALUE * max(width, 1)))

    def resolve_row_count(self, groups: ColumnGroups) -> None:  # noqa: B027
        """Make `row_count` agree with what `load` gives for these columns, where reading may drop rows of totals."""

    def check_for_totals(self, columns: Sequence[int]) -> None:  # noqa: B027
        """Warn of rows that sum up others in these columns, unless reading leaves such rows out."""

    def working_bytes(self) -> int:
        """Return the memory that `blocks` needs, however small they are."""
        return 0

    def empty_lines(self) -> EmptyLines:
        """Find the empty lines, which only a CSV or a sheet has. It takes a pass over the file."""
        return EmptyLines(np.empty(0, int))

    def skip_empty_lines(self) -> None:
        """Read the file without its empty lines from now on."""
        return

    def batch_starts(self) -> Sequence[int]:
        """Return the rows at which batches or row groups start, or nothing if a read can cheaply start anywhere."""
        return ()


def cell(value: object) -> Cell:
    """Convert a value to a preview's cell: a finite float, short text, or None for NaN and null."""
    if value is None:
        return None
    if isinstance(value, bool | int | float):
        if abs(value) < 1e308:
            return float(value)
        if value != value:  # NaN
            return None
    return str(value)[:CELL_LENGTH]


class DenseTable(Table):
    """A dense array. `flat` records that it is a vector, and not a matrix with one column."""

    def __init__(self, reading: Reading, values: Array, names: list[str] | None = None) -> None:
        if values.ndim not in (1, 2):
            raise reading.invalid("bad_shape", f"the array has shape {values.shape}. Send a matrix or a vector.")
        self.flat = values.ndim == 1
        self.values = values[:, None] if self.flat else values
        super().__init__(reading, self.values.shape[0], self.values.shape[1], names)

    def number_type(self) -> np.dtype[Any]:
        return working_type(self.values.dtype)

    def load(self, groups: ColumnGroups, start: int = 0, stop: int | None = None) -> list[NumericMatrix]:
        values = self.values
        if start != 0 or stop is not None:
            values = values[start:stop]
        return [self._select(values, columns) for columns in groups]

    def head(self, rows: int) -> list[list[Cell]]:
        return [[cell(value) for value in column] for column in self.values[:rows].T.tolist()]

    def _select(self, values: Array, columns: Sequence[int]) -> NumericMatrix:
        """Select columns, as a view where they are consecutive."""
        first = columns[0] if columns else 0
        count = len(columns)
        if list(columns) == list(range(first, first + count)):
            if count == self.width:
                return values
            return values[:, first : first + count]
        if values.flags.f_contiguous:
            return stack_columns([[values[:, j]] for j in columns], len(values), self.reading.memory)
        return self.reading.memory.take(values, columns)


class SparseTable(Table):
    """A sparse matrix whose structure has been checked."""

    def __init__(self, reading: Reading, values: Any, names: list[str] | None = None) -> None:
        self.values = values
        super().__init__(reading, values.shape[0], values.shape[1], names)

    def _as_csr(self) -> Csr:
        """Convert the matrix to CSR, once."""
        # Put off until now because it costs memory for every declared row. On the way, each entry has its row too.
        if self.values.format != "csr":
            self.reading.reserve(csr_bytes(self.row_count(), self.values.nnz) + INDEX * self.values.nnz)
            self.values = scipy.sparse.csr_array(self.values)
        csr: Csr = self.values
        return csr

    def load(self, groups: ColumnGroups, start: int = 0, stop: int | None = None) -> list[NumericMatrix]:
        values = self._as_csr()
        if start != 0 or stop is not None:
            values = values[start:stop]
        return [self._select(values, columns) for columns in groups]

    def head(self, rows: int) -> list[list[Cell]]:
        return DenseTable(self.reading, self._as_csr()[:rows].toarray()).head(rows)

    def gap_blocks(self, columns: Sequence[int]) -> Iterator[Csr]:
        values = self._select(self._as_csr(), columns)
        self.reading.memory.claim(csr_bytes(values.shape[0], values.nnz))
        entries = (np.isnan(values.data), values.indices.copy(), values.indptr.copy())
        gaps = scipy.sparse.csr_array(entries, shape=values.shape)
        gaps.eliminate_zeros()
        yield gaps

    def cell_texts(self, columns: Sequence[int]) -> list[list[str | None]]:
        self.reading.memory.claim(self.row_count() * self.width * self.values.dtype.itemsize)
        return DenseTable(self.reading, self._as_csr().toarray()).cell_texts(columns)

    def _select(self, values: Csr, columns: Sequence[int]) -> Csr:
        if list(columns) == list(range(self.width)):
            return values
        self.reading.memory.claim(csr_bytes(values.shape[0], values.nnz))
        picked: Csr = values[:, np.array(columns, np.intp)]
        return picked


#: The names under which a request, an npz or a JSON object holds data.
ROLES = ("data", "A", "b", "weights", "groups", "folds", "x0")
#: Those that give each row a label, in the order in which a shard loads them.
LABEL_ROLES = ("groups", "folds")
#: Those that are also options, which name a column.
COLUMN_OR_DATA = ("weights", *LABEL_ROLES)


@dataclass(frozen=True)
class Bundle:
    """A file that holds several of `ROLES`, each decoded on demand, and perhaps options."""

    members: dict[str, Callable[[Reading], Table]]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Format:
    """How to tell a format from its bytes, and how to read it."""

    name: str
    decode: Callable[[memoryview, Reading], Table | Bundle]
    #: What a binary file starts with.
    signature: bytes | tuple[bytes, ...] = ()
    #: For a binary file with no signature: whether these bytes are one.
    probe: Callable[[memoryview], bool] | None = None
    #: For a format that is a zip: whether files of these names make one.
    members: Callable[[list[str]], bool] | None = None
    #: For a format that is text: whether a file that starts so, in UTF-8, is one.
    sniff: Callable[[bytes], object] | None = None
    #: Whether a `source` may hold it: any span of rows can be read alone, or else a file is never very large.
    in_source: bool = False
