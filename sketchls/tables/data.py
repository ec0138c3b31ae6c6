"""What a request hands to the solver: A, b, the weights and the labels over the same rows."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchls.core.memory import INDEX, Memory, csr_bytes
from sketchls.formats.reading import quoted
from sketchls.formats.tables import NumericMatrix, Table, stack_columns
from sketchls.schemas.records import Spellings, StoredLevels
from sketchls.schemas.tables import Category, InputReport
from sketchls.solver import Array, Columns, InvalidProblem, Notice, Shards

if TYPE_CHECKING:
    from sketchls.formats.labels import Labels

SCAN_VALUES = 2**20
#: How many columns a message on missing values names.
MOST_NAMED = 10


@dataclass(frozen=True)
class Data:
    """The arguments of one solve, with the names, warnings and report that go into its reply."""

    #: A numpy array, a SciPy sparse matrix, `solver.Columns`, `solver.Design`, or `solver.Shards`, which hold b too.
    A: Any
    b: Array | None = None
    weights: Array | None = None
    column_names: list[str] | None = None
    target_names: list[str] | None = None
    #: A code for each row, for those of `LABEL_ROLES` that are given.
    codes: Mapping[str, Array] = field(default_factory=dict)
    #: The categorical columns and then those of the roles, until they are coded. A has only the numbers till then.
    labels: Sequence["Labels"] = ()
    categories: dict[str, Category] | None = None
    #: For a matrix that was saved, what its columns of codes stand for.
    stored_levels: dict[str, StoredLevels] | None = None
    #: And how some of its columns of numbers were written, by their index.
    spellings: dict[int, Spellings] = field(default_factory=dict)
    #: Which of the rows that were read are here, if some were dropped.
    keep: Array | None = None
    #: The same as packed bits, for each shard that lost rows, by its name and its first row.
    kept_in: dict[tuple[str, int], Array] = field(default_factory=dict)
    #: How many rows were left out for a missing value.
    dropped: int = 0
    #: The missing values in those rows, by the name of their column.
    missing: Counter[str] = field(default_factory=Counter)
    x0: Array | None = None
    warnings: list[Notice] = field(default_factory=list)
    report: InputReport = field(default_factory=InputReport)
    #: A digest of which columns and rows of its table A holds. Empty if it holds all of them.
    selection: str = ""
    #: The table that A is from, if that holds all its rows.
    table: Table | None = None

    @contextmanager
    def numbered_as_sent(self) -> Iterator[None]:
        """Renumber the row in a solver's error as the input counts it, dropped rows included."""
        try:
            yield
        except InvalidProblem as error:
            place = error.place
            if not place:
                raise
            bits = self.kept_in.get((place.name, place.first_row))
            if bits is not None:
                raise error.moved(place._replace(row=int(np.flatnonzero(np.unpackbits(bits))[place.row]))) from None
            if self.keep is not None and not isinstance(self.A, Shards):
                row = int(np.flatnonzero(self.keep)[place.first_row + place.row])
                raise error.moved(place._replace(row=row, first_row=0)) from None
            raise

    def complete_rows(self, memory: Memory) -> Array | None:
        """Return a mask of the rows with no NaN and no missing label, or None if all rows are complete."""
        keep = complete_rows([self.A, self.b, self.weights, *self.codes.values()], memory)
        for labels in self.labels:
            present = labels.codes >= 0
            if not present.all():
                keep = present if keep is None else keep & present
        return keep

    def complete(self, memory: Memory) -> "Data":
        """Drop the rows that have a missing value."""
        keep = self.complete_rows(memory)
        if keep is None:
            return self
        return replace(
            self,
            b=rows_of(self.b, keep),
            weights=rows_of(self.weights, keep),
            codes={role: codes[keep] for role, codes in self.codes.items()},
            A=_filter_rows(self.A, keep, memory),
            labels=[labels[keep] for labels in self.labels],
            keep=keep,
            dropped=int((~keep).sum()),
        )


def rows_of(values: Array | None, rows: slice | Array) -> Array | None:
    """Index the rows of an array that may be absent."""
    if values is None:
        return None
    selected: Array = values[rows]
    return selected


def dense(matrix: NumericMatrix, memory: Memory) -> Array:
    """Return a matrix as one NumPy array, and claim memory if that takes a copy."""
    if isinstance(matrix, np.ndarray):
        return matrix
    memory.claim(matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize)
    if isinstance(matrix, Columns):
        return matrix[:]
    return matrix.toarray()


def vector(matrix: NumericMatrix, memory: Memory) -> Array:
    """Return a single column as a vector, and several as a dense matrix."""
    values = dense(matrix, memory)
    if values.shape[1] == 1:
        return values[:, 0]
    return values


def complete_rows(matrices: "list[NumericMatrix | None]", memory: Memory) -> Array | None:
    """Return a mask of the rows with no NaN in any of these matrices, or None if all rows are complete."""
    present = [matrix for matrix in matrices if matrix is not None]
    if not present:
        return None
    flags = memory.empty((2, present[0].shape[0]), bool)
    incomplete: Array = flags[0]
    keep: Array = flags[1]
    incomplete[:] = False
    for matrix in present:
        _mark_nan(matrix, incomplete)
    if incomplete.any():
        np.logical_not(incomplete, out=keep)
        return keep
    return None


def _mark_nan(matrix: NumericMatrix, incomplete: Array) -> None:
    """Set `incomplete` for each row of the matrix that holds a NaN."""
    if isinstance(matrix, Columns):
        for column in matrix.chunks:
            incomplete |= np.concatenate([np.isnan(chunk) for chunk in column])
    elif not isinstance(matrix, np.ndarray):
        nan_entries = np.flatnonzero(np.isnan(matrix.data))
        incomplete[np.searchsorted(matrix.indptr, nan_entries, side="right") - 1] = True
    elif matrix.dtype.kind in "fc" and matrix.size:
        step = max(1, SCAN_VALUES * len(matrix) // matrix.size)
        for start in range(0, len(matrix), step):
            block = np.isnan(matrix[start : start + step])
            incomplete[start : start + step] |= block.reshape(len(block), -1).any(axis=1)


def count_nan(matrix: NumericMatrix) -> Array:
    """Count the NaNs in each column of a matrix. A vector is one column."""
    if isinstance(matrix, Columns):
        return np.array([sum(np.count_nonzero(np.isnan(chunk)) for chunk in column) for column in matrix.chunks], int)
    if not isinstance(matrix, np.ndarray):
        return np.bincount(matrix.indices[np.isnan(matrix.data)], minlength=matrix.shape[1])
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    counts = np.zeros(matrix.shape[1], int)
    step = max(1, SCAN_VALUES // max(matrix.shape[1], 1))
    for start in range(0, len(matrix), step):
        counts += np.isnan(matrix[start : start + step]).sum(axis=0)
    return counts


def describe_missing(missing: Counter[str] | None) -> str:
    """Name the columns with the most missing values, as a sentence to add to a message."""
    if not missing:
        return ""
    counts = ", ".join(f"{count:,} in {quoted(name)}" for name, count in missing.most_common(MOST_NAMED))
    if len(missing) > MOST_NAMED:
        counts += f", and some in {len(missing) - MOST_NAMED:,} more columns"
    return f" Missing values: {counts}."


def _filter_rows(matrix: NumericMatrix, keep: Array, memory: Memory) -> NumericMatrix:
    """Copy the rows in the mask `keep`, in the matrix's own form."""
    rows = int(keep.sum())
    if not isinstance(matrix, np.ndarray | Columns):
        memory.claim(csr_bytes(rows, matrix.nnz) + INDEX * rows)  # and the list of the rows
        return matrix[np.flatnonzero(keep)]
    memory.claim(rows * matrix.shape[1] * matrix.dtype.itemsize)
    if isinstance(matrix, Columns):
        return stack_columns([[np.concatenate(column)[keep]] for column in matrix.chunks], rows, memory)
    return np.asarray(matrix[keep])
