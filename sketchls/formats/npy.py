"""NumPy's npy, decoded in place."""

import ast
import math
import re
import struct
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchls.core.deferred import Deferred
from sketchls.formats.reading import Reading
from sketchls.formats.tables import DenseTable, Format, Table
from sketchls.solver import Array

if TYPE_CHECKING:
    from sketchls.formats import columns
else:
    columns = Deferred("sketchls.formats.columns")

MAGIC = b"\x93NUMPY"
#: Memory for each byte of a long header, which Python parses into a syntax tree with a node for every few bytes.
HEADER_COST = 300
_USUAL = re.compile(
    r"\{'descr': '([<>|][biufc]\d+)', 'fortran_order': (False|True), 'shape': \((\d+),(?: (\d+))?\), \}\s*"
)


def _parse_header(text: str) -> tuple[np.dtype[Any], bool, tuple[int, ...]]:
    """Parse the header's dictionary into the dtype, whether the order is Fortran's, and the shape.

    NumPy's own reader has no public entry for format 3.0, and takes longer than a small solve.
    """
    usual = _USUAL.fullmatch(text)
    if usual:
        return np.dtype(usual[1]), usual[2] == "True", tuple(int(size) for size in usual.groups()[2:] if size)
    try:
        with warnings.catch_warnings(action="ignore"):
            header = ast.literal_eval(re.sub(r"(?<=\d)L(?=[,)])", "", text))  # Python 2 wrote 3L
            dtype = np.lib.format.descr_to_dtype(header["descr"])
        fortran = header["fortran_order"]
        shape = header["shape"]
    except (SyntaxError, MemoryError, AttributeError, KeyError, ValueError):  # the last quotes a node by its address
        raise ValueError("the header cannot be parsed") from None
    if type(fortran) is not bool or type(shape) is not tuple or any(type(n) is not int or n < 0 for n in shape):
        raise ValueError("the header's shape or order is not valid")
    return dtype, fortran, shape


def read_header(
    read: Callable[[int, int], memoryview], size: int, reading: Reading
) -> tuple[np.dtype[Any], bool, tuple[int, ...], int]:
    """Return the dtype, whether the order is Fortran's, the shape, and the values' offset in a file of `size` bytes."""
    view = read(0, 12)
    if view[:6] != MAGIC or len(view) < 12 or view[6] not in (1, 2, 3):
        raise reading.damaged("it does not start with the header of npy format 1, 2 or 3")
    layout, start = ("<H", 10) if view[6] == 1 else ("<I", 12)
    end = start + struct.unpack_from(layout, view, 8)[0]
    if end > size:
        raise reading.damaged("it ends inside its npy header")
    reading.limits.enforce("max_line_bytes", end - start, f"{reading.subject} has a header of", "bytes")
    if end > 2**16:
        reading.memory.claim(HEADER_COST * end)
    encoding = "utf-8" if view[6] == 3 else "latin-1"
    dtype, fortran, shape = _parse_header(str(read(start, end), encoding))
    if dtype.hasobject:
        raise reading.invalid(
            "not_numeric",
            "the array has dtype object, which is stored as a pickle and is never loaded. "
            "Save array.astype(float), or use scipy.sparse.save_npz for a sparse matrix.",
        )
    declared_bytes = math.prod(shape) * dtype.itemsize
    available_bytes = size - end
    if declared_bytes > available_bytes:
        reading.check_decoded(declared_bytes)
    if declared_bytes != available_bytes:
        raise reading.damaged(
            f"its header declares shape {shape[:8]}, or {declared_bytes:,} bytes, but {available_bytes:,} follow"
        )
    return dtype, fortran, shape, end


def read_array(view: memoryview, reading: Reading) -> Array:
    """Return the array as a view of the file's bytes, or as a copy if they are not aligned."""
    dtype, fortran, shape, end = read_header(lambda start, stop: view[start:stop], len(view), reading)
    array: Array = np.ndarray(shape, dtype, view, end, order="F" if fortran else "C")
    if dtype.names is not None or array.flags.aligned:
        return array
    return reading.memory.copy(array)


def table_of(array: Array, reading: Reading) -> Table:
    """Wrap an array as a table: named columns if it is structured, and otherwise a matrix or a vector."""
    if array.dtype.names is not None and array.ndim == 1:
        return columns.MemoryTable(reading, {name: array[name] for name in array.dtype.names})
    if reading.labels and array.ndim and array.size == len(array):
        return columns.MemoryTable(reading, {"groups": array.ravel()})
    table = DenseTable(reading, array)
    reading.describe_matrix(table.row_count(), table.width, array.dtype.name)
    return table


def decode(view: memoryview, reading: Reading) -> Table:
    return table_of(read_array(view, reading), reading)


FORMAT = Format("npy", decode, signature=MAGIC, in_source=True)
