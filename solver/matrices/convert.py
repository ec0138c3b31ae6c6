"""From what a caller passes to a checked `Block`."""

from typing import Any

import numpy as np
import scipy.sparse

from solver.arrays import Array
from solver.errors import InvalidProblem
from solver.matrices.base import first_not_finite
from solver.matrices.block import Block
from solver.matrices.columns import Columns
from solver.matrices.dense import dense
from solver.matrices.sparse import Sparse


def numbers(values: Any, name: str) -> Array:
    """`values` as an array of at most two dimensions, not copied if it is one."""
    try:
        array = np.asanyarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InvalidProblem("not_numeric", f"{name} must be a rectangular array of numbers.") from None
    if np.ma.is_masked(array):
        raise InvalidProblem("not_finite", f"{name} has masked entries. Fill them, or leave out their rows.")
    if array.dtype.kind not in "biufc":
        raise InvalidProblem("not_numeric", f"{name} must hold numbers, but its type is {array.dtype}.")
    if not 1 <= array.ndim <= 2:
        raise InvalidProblem(
            "invalid_shape", f"{name} must have one or two dimensions, but its shape is {array.shape}."
        )
    return array if isinstance(array, np.memmap) else np.asarray(array)


def matrix_like(A: Any) -> Any:
    """A with two dimensions: an array, `Columns` or a sparse matrix."""
    if not isinstance(A, Columns) and not scipy.sparse.issparse(A):
        A = numbers(A, "A")
    return A.reshape(-1, 1) if A.ndim == 1 else A


def check_shapes(A: tuple[int, ...], b: tuple[int, ...] | None, weights: tuple[int, ...] | None = None) -> None:
    both = f"A has shape {A}" + ("" if b is None else f" and b has shape {b}")
    if 0 in A or (b is not None and 0 in b):
        raise InvalidProblem("empty", f"{both}: at least one row and one column are needed.")
    if b is not None and b[0] != A[0]:
        raise InvalidProblem("shape_mismatch", f"{both}: they must have the same number of rows.")
    if weights is not None and weights not in ((A[0],), (A[0], 1)):
        raise InvalidProblem("shape_mismatch", f"A has shape {A} and weights has shape {weights}: give one a row.")


def working_type(*arrays: Any) -> np.dtype[Any]:
    is_complex = any(array is not None and array.dtype.kind == "c" for array in arrays)
    return np.dtype(np.complex128 if is_complex else np.float64)


def make_block(A: Any, b: Any, weights: Any, dtype: Any, index: int = 0, first_row: int = 0, name: str = "") -> Block:
    A = matrix_like(A)
    matrix = Sparse(A, dtype) if scipy.sparse.issparse(A) else dense(A, dtype)
    b = np.empty((A.shape[0], 0)) if b is None else np.asarray(b, dtype)
    root = np.empty(0) if weights is None else _root(np.asarray(weights).ravel(), first_row, name)
    return Block(matrix, b[:, None] if b.ndim == 1 else b, root, index, first_row, name)


def place(row: int, first_row: int, name: str) -> str:
    return f"row {first_row + row}" + (f" of {name}" if name else "")


def _root(weights: Array, first_row: int, name: str) -> Array:
    if weights.dtype.kind == "c":
        raise InvalidProblem("invalid_weights", "The weights must be real.")
    weights = weights.astype(np.float64)
    if (row := first_not_finite(weights)) is not None:
        raise not_finite(f"weights has {weights[row]} at {place(row, first_row, name)}")
    if (weights < 0).any():
        row = int((weights < 0).argmax())
        where = place(row, first_row, name)
        raise InvalidProblem("invalid_weights", f"weights has {weights[row]} at {where}: none may be negative.")
    return np.sqrt(weights)


def not_finite(what: str) -> InvalidProblem:
    what = what.replace(" has nan ", " has NaN ").replace(" has inf ", " has Inf ").replace(" has -inf ", " has -Inf ")
    cure = "Every value must be finite; the service's missing=drop leaves out rows with a NaN."
    return InvalidProblem("not_finite", f"{what} (counting from 0). {cure}")
