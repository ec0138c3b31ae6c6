"""What a caller passes as data, in one of the few forms that can be both read in place and streamed.

A part is a `Path`, the bytes of a file, a NumPy array, a SciPy sparse matrix, an Arrow table, or one of the solver's
own matrices. This module only chooses the form. What counts as a number or a gap is for `solver.conversion` to say.
"""

import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sketchls.solver import Array, Columns, Design, Indicators
from sketchls.solver.conversion import has_masked_rows, is_missing, is_sparse, loaded_classes, numbers

#: Below this a float holds every integer.
_EXACT_INTEGERS = 2**53


def is_native(value: Any) -> bool:
    """Whether it is a matrix that only the solver reads, and that has no columns to choose among."""
    lazy = loaded_classes("sketchls.solver.problem.rows", "Shards") + loaded_classes("dask.array", "Array")
    return isinstance(value, (Columns, Design, Indicators, *lazy))


def as_part(value: Any, role: str, *, labels: bool, drop: bool, named: Collection[str]) -> Any:
    """`labels`: it may hold text. `drop`: it may have gaps. `named` are the columns that the options speak of."""
    if type(value) is np.ndarray:
        return _from_array_like(value, role, labels, drop)
    if isinstance(value, str | os.PathLike):
        return _from_path(Path(os.fsdecode(value)).expanduser())
    if isinstance(value, bytes | bytearray):
        return memoryview(value)
    if hasattr(type(value), "read") and not hasattr(value, "__arrow_c_stream__"):
        content = value.read()
        return memoryview(content.encode() if isinstance(content, str) else content)
    if is_sparse(value):
        return _from_sparse(value, role)
    if is_native(value):
        return value
    if _is_tabular(value):
        return _as_table(value, role, named)
    return _from_array_like(value, role, labels, drop)


def _from_path(path: Path) -> Path | memoryview:
    if path.is_file() or path.is_dir():
        return path
    return memoryview(path.read_bytes())  # a pipe can be read only once, and cannot be mapped


def _from_sparse(value: Any, role: str) -> Any:
    if value.ndim != 1:
        return value
    if role == "A":
        return value.tocoo().reshape((-1, 1))
    return value.toarray()


def _is_tabular(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], Mapping)
    pandas = loaded_classes("pandas", "DataFrame", "Series", "Index", "Categorical")
    if isinstance(value, (Mapping, *pandas, *loaded_classes("polars", "LazyFrame"))):
        return True
    return hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__")


def _as_table(value: Any, role: str, named: Collection[str] = ()) -> Any:
    from sketchls.arguments.frames import as_table  # pyarrow, which a client of plain arrays does without

    return as_table(value, role, named)


def _from_array_like(value: Any, role: str, labels: bool, drop: bool) -> Any:
    array = _as_array(value)
    if array is None:
        return numbers(value, role)
    masked = np.ma.is_masked(array)
    if role in ("A", "groups", "folds") and not masked and _has_long_integers(value, array):
        return _as_json(value)
    if not masked and array.dtype.kind in "biufcV" and not array.dtype.hasobject:
        return np.asarray(array)
    if array.ndim == 1 and array.dtype.names:
        return _as_table({name: array[name] for name in array.dtype.names}, role)
    if labels and array.ndim in (1, 2):
        if isinstance(value, list | tuple):
            array = np.array(value, object)  # or one cell of text would turn every number into text
        columns = array.T if array.ndim == 2 else [array]
        return _as_table({str(j): column for j, column in enumerate(columns)}, role)
    if drop and masked and array.dtype.kind in "biufc":
        return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    if drop and array.dtype.kind == "O":
        gaps = np.vectorize(is_missing, [bool])(array)
        value = np.where(gaps, np.nan, array)
    return numbers(value, role)


def _has_long_integers(value: Any, array: Array) -> bool:
    """Whether Python's own numbers include integers, such as ids, that floats would round. `array` is NumPy's form."""
    if array.ndim not in (1, 2):
        return False
    if array.dtype.kind != "O":
        was_converted = isinstance(value, list | tuple) and array.dtype.kind == "f"
        if not was_converted or not (np.abs(array) >= _EXACT_INTEGERS).any():
            return False
    cells = np.array(value, object).ravel()
    if not all(cell is None or isinstance(cell, int | float | np.integer | np.float32) for cell in cells):
        return False
    return any(isinstance(cell, int | np.integer) and abs(int(cell)) >= _EXACT_INTEGERS for cell in cells)


def _as_json(value: Any) -> memoryview:
    """JSON keeps every digit of an integer beside floats, and needs no names for the columns."""
    rows = np.array(value, object).tolist()
    return memoryview(json.dumps(rows, default=np.generic.item).encode())


def _as_array(value: Any) -> Array | None:
    """None if NumPy cannot make one array of it, or would lose masks."""
    if has_masked_rows(value):
        return None
    try:
        array: Array = np.asanyarray(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return array
