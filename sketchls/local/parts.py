"""Parts as the operations read them, where they are: a file is mapped, and an array or a table is not copied."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchls.core.deferred import Deferred
from sketchls.core.memory import map_file
from sketchls.errors import InvalidProblem
from sketchls.formats import npy
from sketchls.formats.reading import Reading
from sketchls.formats.tables import DenseTable, SparseTable, Table
from sketchls.solver import Array
from sketchls.solver.conversion import is_sparse, well_formed
from sketchls.tables.parts import Opener

if TYPE_CHECKING:
    from sketchls.formats import columns
else:
    columns = Deferred("sketchls.formats.columns")


def content_of(part: Any, column_names: Sequence[str] | None = None) -> memoryview | Opener:
    """A file's bytes, or what opens a table in memory. That takes `column_names` if it has none."""
    if isinstance(part, memoryview):
        return part.toreadonly()
    if isinstance(part, Path):
        with part.open("rb") as file:
            return map_file(file.fileno()) or memoryview(file.read())
    return partial(_open_table, part, column_names)


def _open_table(part: Any, names: Sequence[str] | None, reading: Reading) -> Table:
    """As the decoder of the format that a `Client` would send it in."""
    table: Table
    if is_sparse(part):
        reading.report.format = "npz"
        table = SparseTable(reading, well_formed(part))
    elif isinstance(part, np.ndarray):
        reading.report.format = "npy"
        table = _matrix_of_records(part, reading) or npy.table_of(part, reading)
    else:
        reading.report.format = "arrow"
        table = columns.MemoryTable(reading, part)
        table.classify_schema(part.schema)
    if names is not None and table.names is None:
        if len(names) != table.width:
            raise InvalidProblem("shape_mismatch", f"There are {len(names)} column names for {table.width} columns.")
        table.names = list(names)
    return table


def _matrix_of_records(records: Array, reading: Reading) -> Table | None:
    """Records of floats of one type are the rows of a matrix, which needs no copy."""
    names = records.dtype.names or ()
    if len(names) < 2 or records.ndim != 1 or not records.flags.c_contiguous:
        return None
    dtype = records.dtype[0]
    if dtype.kind != "f" or records.dtype != np.dtype([(name, dtype) for name in names]):
        return None
    return DenseTable(reading, records.view(dtype).reshape(len(records), len(names)), list(names))
