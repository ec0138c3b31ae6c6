"""A, b and the weights over the same rows: taking them from a frame, and dropping the incomplete ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import solver
from app.config.errors import InvalidInput
from app.formats.frames import ColumnSet, Matrix, Piece
from app.formats.sink import Reserve
from app.intake.selection import Choice
from solver import Array

SCAN_VALUES = 2**20
_NATIVE = (np.dtype(np.float32), np.dtype(np.float64))


def working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float32 if dtype.str[1:] == "f4" else np.float64)


def for_solver(A: Matrix, reserve: Reserve) -> Any:
    """A as the solver takes it, with memory reserved for whatever it will have to convert."""
    dtype = A.dtype
    size = 16 if dtype.kind == "c" else 8
    if isinstance(A, ColumnSet) and dtype.kind == "c":
        A = dense(A, reserve)
    if isinstance(A, ColumnSet):
        chunks = (chunk for column in A.columns for chunk in column)
        reserve(
            size * sum(len(c) for c in chunks if dtype not in _NATIVE or c.dtype != dtype or not c.flags.contiguous)
        )
        return solver.Columns(A.columns) if A.rows and A.columns else np.empty(A.shape)
    if isinstance(A, np.ndarray) and dtype not in _NATIVE:
        reserve(size * A.size)
    return A


def dense(matrix: Matrix, reserve: Reserve) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    reserve(matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize)
    return matrix.toarray()


def vector(matrix: Matrix, reserve: Reserve) -> Array:
    """One column as a vector, and several as they are."""
    values = dense(matrix, reserve)
    return values[:, 0] if values.shape[1] == 1 else values


def _nan_rows(matrix: Matrix) -> Array:
    found = np.zeros(matrix.shape[0], bool)
    if isinstance(matrix, ColumnSet):
        for column in matrix.columns:
            found |= np.concatenate([np.isnan(chunk) for chunk in column])
    elif not isinstance(matrix, np.ndarray):
        found[np.searchsorted(matrix.indptr, np.flatnonzero(np.isnan(matrix.data)), side="right") - 1] = True
    elif matrix.dtype.kind in "fc" and matrix.size:
        step = max(1, SCAN_VALUES * len(matrix) // matrix.size)
        for start in range(0, len(matrix), step):
            block = np.isnan(matrix[start : start + step])
            found[start : start + step] = block.reshape(len(block), -1).any(axis=1)
    return found


def _kept(matrix: Matrix, keep: Array, reserve: Reserve) -> Matrix:
    rows = int(keep.sum())
    if not isinstance(matrix, np.ndarray | ColumnSet):
        reserve(16 * matrix.nnz + 16 * rows)
        return matrix[np.flatnonzero(keep)]
    reserve(rows * matrix.shape[1] * matrix.dtype.itemsize)
    if isinstance(matrix, ColumnSet):
        return ColumnSet([[np.concatenate(column)[keep]] for column in matrix.columns], rows)
    return np.asarray(matrix[keep])


@dataclass(frozen=True)
class Rows:
    A: Matrix
    b: Array | None = None
    weights: Array | None = None
    #: Which of the original rows are here, if some were dropped.
    keep: Array | None = None

    @classmethod
    def take(cls, piece: Piece, choice: Choice, reserve: Reserve) -> "Rows":
        b, weights = (vector(piece.pick(c), reserve) if c else None for c in (choice.targets, choice.weights))
        return cls(piece.pick(choice.features), b, weights)

    def complete(self, reserve: Reserve) -> "Rows":
        """Without the rows that have a NaN, which is also what a null has become."""
        reserve(2 * self.A.shape[0])
        incomplete = _nan_rows(self.A)
        for values in (self.b, self.weights):
            if values is not None:
                incomplete |= _nan_rows(values)
        if not incomplete.any():
            return self
        keep = ~incomplete
        b, weights = (None if values is None else values[keep] for values in (self.b, self.weights))
        return replace(self, A=_kept(self.A, keep, reserve), b=b, weights=weights, keep=keep)


def check_length(name: str, shape: tuple[int, ...], shape_of_A: tuple[int, ...]) -> None:
    if shape[0] != shape_of_A[0]:
        raise InvalidInput(
            "shape_mismatch",
            f"A has shape {shape_of_A} and {name} has shape {shape}. They need the same number of rows.",
        )
