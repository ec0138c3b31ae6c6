"""Which rows of a typed column have no value: a null, a NaN or empty text, as a solve would find."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from sketchls.formats import repeats
from sketchls.formats.tables import GAP_BYTES, GAP_CELLS, Csr, Table, row_spans
from sketchls.solver import Array

#: A batch that is read in parts is decoded again for each, so up to this many of its rows are read at once.
_MOST_ROWS = 2**20
#: Cells of a batch that are decoded at a time.
_READ_CELLS = 2**22
_types = pa.types


def read_gaps(table: Table, columns: Sequence[int]) -> Iterator[Csr]:
    """`Table.gap_blocks`, for a table whose `label_values` are the file's own columns."""
    reading = table.reading
    starts = table.batch_starts()
    longest_batch = int(np.diff(starts).max(initial=1))
    step = max(GAP_CELLS // max(len(columns), 1), min(longest_batch, _MOST_ROWS))
    for start, stop in row_spans(table.row_count(), step, starts):
        columns_at_once = max(1, _READ_CELLS // (stop - start))
        rows: list[Array] = []
        for first in range(0, len(columns), columns_at_once):
            with reading.temporary_memory():
                reading.memory.claim(GAP_BYTES * (stop - start))
                rows += map(rows_with_gaps, table.label_values(columns[first : first + columns_at_once], start, stop))
            reading.memory.claim_scratch(GAP_BYTES * sum(map(len, rows)))
        column_starts = np.cumsum([0, *map(len, rows)])
        entries = (np.ones(column_starts[-1], bool), np.concatenate([np.zeros(0, int), *rows]), column_starts)
        yield scipy.sparse.csc_array(entries, shape=(stop - start, len(columns))).tocsr()


def rows_with_gaps(column: "pa.ChunkedArray | Array") -> Array:
    """Return their indices. A list has a gap if any of its entries has."""
    if isinstance(column, np.ndarray):
        return np.flatnonzero(_numpy_gaps(column).any(axis=tuple(range(1, column.ndim))))
    masks = [_arrow_gaps(chunk) for chunk in column.chunks if len(chunk)]
    return np.flatnonzero(np.concatenate([np.zeros(0, bool), *masks]))


def _numpy_gaps(values: Array) -> Array:
    if values.dtype.kind in "fcmM":
        return np.asarray(np.isnan(values))
    if values.dtype.kind in "US":
        return np.asarray(values == values.dtype.type())
    return np.zeros(values.shape, bool)


def _arrow_gaps(chunk: pa.Array) -> Array:
    data_type = chunk.type
    if isinstance(chunk, pa.ExtensionArray):
        return _arrow_gaps(chunk.storage)
    if _types.is_dictionary(data_type) or _types.is_run_end_encoded(data_type):
        encoded = repeats.as_dictionary(chunk)
        # A null index picks the entry at the end.
        by_entry = np.append(_arrow_gaps(encoded.dictionary), True)
        indices = encoded.indices.cast(pa.int64()).fill_null(-1)
        return np.asarray(by_entry[np.asarray(indices)])
    if repeats.is_bytes(data_type):
        return np.asarray(np.asarray(repeats.byte_lengths(chunk).fill_null(0)) == 0)
    if _types.is_floating(data_type):
        return np.asarray(np.isnan(chunk.to_numpy(zero_copy_only=False)))
    gaps = np.array(chunk.is_null())
    if _types.is_list(data_type) or _types.is_large_list(data_type) or _types.is_fixed_size_list(data_type):
        ends = np.cumsum(np.asarray(pc.list_value_length(chunk).fill_null(0)))
        entries = np.flatnonzero(_arrow_gaps(chunk.flatten()))
        gaps[np.searchsorted(ends, entries, side="right")] = True
    return gaps
