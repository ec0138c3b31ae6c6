"""Tables of named columns of Arrow or numpy data, and how each kind of column becomes numbers."""

import json
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchls.core.memory import VALUE, Memory, text_bytes
from sketchls.errors import InvalidProblem
from sketchls.formats import repeats, vectors
from sketchls.formats.gaps import read_gaps
from sketchls.formats.labels import is_text
from sketchls.formats.reading import Reading, counted, quoted
from sketchls.formats.tables import (
    CELL_LENGTH,
    Cell,
    ColumnGroups,
    Csr,
    NumericMatrix,
    RowLabels,
    Table,
    cell,
    columns_in,
    stack_columns,
)
from sketchls.formats.totals import LABEL_COLUMNS, warn_of_totals
from sketchls.schemas.encoding import names_bytes
from sketchls.solver import Array

Column: TypeAlias = "pa.ChunkedArray | Array"

#: Chunks shorter than this on average cost more to visit than to merge.
TINY_CHUNK = 512
#: A table with more rows or cells than these is unlikely to be a report, and is not searched for totals.
REPORT_ROWS = 2**14
REPORT_CELLS = 2**20
#: Nor is a column whose text takes more than this in the file. Only the start of a label is looked at.
REPORT_TEXT_BYTES = 2**21
REPORT_LABEL_LENGTH = 80
#: A preview shows an ellipsis for a column of lists, records or raw bytes in which a value may be larger than this.
PREVIEW_VALUE_BYTES = 2**20
#: A cell of a preview, as a Python object and in the reply.
PREVIEW_CELL_BYTES = 100
#: The name of a list's entry, beside the column's own: a Python string with its index, and a place in a list.
NAME_BYTES = 80
#: A decimal becomes a float by way of text: its digits, sign, point and offset, in a buffer that grows by doubling.
DECIMAL_MARK_BYTES = 8
DECIMAL_COPIES = 3
_types = pa.types


def missing_value(reading: Reading, column: str, row: int) -> InvalidProblem:
    """Build the error for a missing value in this column and row."""
    return reading.invalid(
        "missing_value",
        f"column {quoted(column)} has no value in row {row} (data rows count from 0). "
        f"{reading.missing_hints.get(column, '')}Fill it in, or set missing=drop to leave out such rows.",
    )


def _value_type(data_type: pa.DataType) -> pa.DataType:
    """Return the type of the values under any dictionary, run-end or extension encoding."""
    if _types.is_dictionary(data_type) or _types.is_run_end_encoded(data_type):
        return data_type.value_type
    if getattr(data_type, "extension_name", "") in ("arrow.fixed_shape_tensor", "arrow.bool8"):
        order = list(getattr(data_type, "permutation", None) or ())
        if order == sorted(order):
            return data_type.storage_type
        return data_type
    return data_type


def _is_number(data_type: pa.DataType) -> bool:
    tests = (_types.is_floating, _types.is_integer, _types.is_boolean, _types.is_decimal, _types.is_null)
    return any(test(data_type) for test in tests)


def _is_list(data_type: pa.DataType) -> bool:
    return bool(
        _types.is_list(data_type)
        or _types.is_large_list(data_type)
        or _types.is_fixed_size_list(data_type)
        or _is_list_view(data_type)
    )


def _is_list_view(data_type: pa.DataType) -> bool:
    return bool(_types.is_list_view(data_type) or _types.is_large_list_view(data_type))


def _lengths(chunk: pa.Array) -> pa.Array:
    if _is_list(chunk.type):
        return pc.list_value_length(chunk)
    return vectors.lengths(chunk)


def _decoded(chunk: pa.Array) -> pa.Array:
    """Undo a chunk's dictionary, run-end or extension encoding."""
    if isinstance(chunk, pa.DictionaryArray):
        return chunk.dictionary_decode()
    if isinstance(chunk, pa.RunEndEncodedArray):
        return pc.run_end_decode(chunk)
    if isinstance(chunk, pa.ExtensionArray):
        return chunk.storage
    return chunk


def _to_numpy(chunk: pa.Array, reading: Reading) -> Array:
    """Convert a numeric chunk to NumPy, without a copy where possible. Nulls become NaN."""
    if _types.is_decimal(chunk.type) or _types.is_null(chunk.type):
        reading.reserve(VALUE * len(chunk))
        if _types.is_decimal(chunk.type):
            reading.memory.claim_scratch(DECIMAL_COPIES * (chunk.type.precision + DECIMAL_MARK_BYTES) * len(chunk))
        # Arrow's direct cast of a decimal can be off in the last place.
        chunk = chunk.cast(pa.string()).cast(pa.float64())
    elif chunk.null_count or _types.is_boolean(chunk.type):
        reading.reserve(VALUE * len(chunk))
        if chunk.type != pa.float32():
            chunk = chunk.cast(pa.float64(), safe=False)
    values: Array = chunk.to_numpy(zero_copy_only=False)
    if values.flags.aligned:
        return values
    return reading.memory.copy(values)


def _first_null(chunk: pa.Array) -> int:
    return int(pc.index(chunk.is_null(), True).as_py())


def _lists_to_matrix(chunk: pa.Array, width: int, name: str, row: int, reading: Reading) -> Array:
    """Convert a chunk of lists or Spark vectors to a matrix. `row` is the table's number for its first row."""
    lengths = _lengths(chunk)
    first_ragged = pc.index(pc.not_equal(lengths, width), True).as_py()
    if first_ragged >= 0:
        raise reading.invalid(
            "ragged_rows",
            f"the lists in column {quoted(name)} differ in length: the first has {counted(width, 'value')}, and "
            f"that in row {row + first_ragged} has {lengths[first_ragged]}. "
            "Give them one length, or leave the column out with exclude.",
        )
    if not _is_list(chunk.type):
        return vectors.vectors_to_matrix(chunk, width, name, row, reading)
    if _is_list_view(chunk.type):  # its rows may share their values, so that few bytes hold many
        reading.reserve(VALUE * len(chunk) * width)
    flat = chunk.flatten()
    if flat.null_count and reading.options.missing == "error":
        list_index, entry = divmod(_first_null(flat), width)
        raise missing_value(reading, f"{name}[{entry}]", row + list_index)
    values = _to_numpy(flat, reading).reshape(len(chunk) - chunk.null_count, width)
    if not chunk.null_count:
        return values
    reading.reserve(VALUE * len(chunk) * width)
    filled = np.full((len(chunk), width), np.nan)
    filled[chunk.is_valid().to_numpy(zero_copy_only=False)] = values
    return filled


def _first_list_length(chunks: Sequence[pa.Array]) -> int:
    """Return the length of the first list that is not null, or 1 if there is none."""
    for chunk in chunks:
        lengths = _lengths(chunk).drop_null()
        if len(lengths):
            return int(lengths[0].as_py())
    return 1


def _numpy_chunks(column: Column, name: str, row: int, reading: Reading) -> list[Array]:
    """Convert a column to NumPy chunks: 1-D, or 2-D for a column of lists. `row` is the number of its first row."""
    if isinstance(column, np.ndarray):
        if column.ndim > 2:
            return [column.reshape(len(column), int(np.prod(column.shape[1:])))]
        return [column]
    chunks = [chunk for chunk in column.chunks if len(chunk)]
    data_type = _value_type(column.type)
    if data_type != column.type:
        is_view = isinstance(column.type, pa.BaseExtensionType)  # its storage is used in place
        if not is_view:
            value_bytes = data_type.byte_width if _types.is_decimal(data_type) else VALUE
            reading.reserve(value_bytes * len(column))
        chunks = [_decoded(chunk) for chunk in chunks]
    nested = _is_list(data_type) or vectors.is_vector(data_type)
    # Older pyarrow cannot tell the size of a list view.
    if len(chunks) > 1 and len(column) < TINY_CHUNK * len(chunks) and not _is_list_view(data_type):
        reading.reserve(sum(chunk.nbytes for chunk in chunks) if nested else VALUE * len(column))
        chunks = [pa.concat_arrays(chunks)]
    width = None
    if nested:
        width = getattr(data_type, "list_size", None) or _first_list_length(chunks)
        reading.describe(len(column), width)
    converted = []
    for chunk in chunks:
        if chunk.null_count and reading.options.missing == "error":
            raise missing_value(reading, name, row + _first_null(chunk))
        if width is None:
            converted.append(_to_numpy(chunk, reading))
        else:
            converted.append(_lists_to_matrix(chunk, width, name, row, reading))
        row += len(chunk)
    return converted or [np.empty(0)]


class ColumnTable(Table):
    """A table whose columns each have their own type."""

    def __init__(self, reading: Reading, rows: int | None, width: int, names: list[str] | None = None) -> None:
        super().__init__(reading, rows, width, names)
        #: The length of the lists in each column that has them, which only reading shows.
        self._lengths: dict[int, int | None] = {}
        self._entry_names: dict[int, list[str]] = {}
        #: Names outlive a block of rows, whose memory may be on another account.
        self._memory = reading.memory

    def expanded_names(self, columns: Sequence[int]) -> list[str] | None:
        if self.names is None:
            return None
        labels = []
        for j in columns:
            name = self.names[j]
            length = self._lengths.get(j)
            if length is None:
                labels.append(name)
            else:
                labels += self._names_of_entries(j, length)
        return labels

    def _names_of_entries(self, j: int, length: int) -> list[str]:
        """Return a name for each entry of a column of lists. Each repeats the column's name, so they are made once."""
        if len(self._entry_names.get(j, ())) != length:
            name = self.column_name(j)
            self._memory.claim(length * (NAME_BYTES + text_bytes([name])))
            self._entry_names[j] = [f"{name}[{k}]" for k in range(length)]
        return self._entry_names.get(j, [])

    def classify(self, j: int, data_type: "pa.DataType | np.dtype[Any]") -> None:
        """Record whether column `j` holds numbers, lists of numbers, text or something else."""
        if isinstance(data_type, np.dtype):
            if data_type.base.kind not in "biufc":
                self.non_numeric[j] = {"M": "timestamps", "m": "durations", "V": "records"}.get(
                    data_type.base.kind, "text"
                )
            elif data_type.shape:
                self.list_columns.add(j)
            if data_type.kind in "US":
                self.text_columns.add(j)
            return
        value_type = _value_type(data_type)
        if is_text(value_type) or _types.is_dictionary(data_type):
            self.text_columns.add(j)
        is_numeric_list = (
            _is_list(value_type)
            and _is_number(value_type.value_type)
            and (value_type == data_type or hasattr(data_type, "storage_type"))
        )
        if is_numeric_list or vectors.is_vector(data_type):
            self.list_columns.add(j)
        elif not _is_number(value_type):
            name = str(value_type)[:60]
            self.non_numeric[j] = "text" if name.endswith(("string", "string_view")) else f"values of type {name}"

    def classify_schema(self, schema: pa.Schema) -> None:
        """Classify every column of an Arrow schema, and find the index that pandas stored among them."""
        try:
            index = list(json.loads((schema.metadata or {})[b"pandas"])["index_columns"])
        except (LookupError, TypeError, ValueError, RecursionError):
            index = []
        # Parquet gives a category of numbers back as plain numbers.
        with suppress(LookupError, TypeError, ValueError, RecursionError):
            pandas_columns = json.loads((schema.metadata or {})[b"pandas"])["columns"]
            categorical = {entry["field_name"] for entry in pandas_columns if entry["pandas_type"] == "categorical"}
            self.text_columns.update(j for j, name in enumerate(schema.names) if name in categorical)
        for j, column in enumerate(schema):
            self.classify(j, column.type)
            if (column.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
                self.non_numeric[j] = "periods"
            if column.name in index or column.name.startswith("__index_level_"):
                self.index.add(j)
        if len(index) == 1 and isinstance(index[0], dict):  # a RangeIndex, which takes no column
            with suppress(LookupError, TypeError, ValueError, OverflowError):
                index_range = range(*(int(np.int64(index[0][end])) for end in ("start", "stop", "step")))
                # Other tools keep this note when they drop rows.
                self.row_keys = index_range if len(index_range) == self.rows else None

    def row_labels(self) -> RowLabels:
        if self.row_keys is None:
            return self.read(sorted(self.index), 0, self.row_count())
        return self.row_keys

    @abstractmethod
    def read(self, columns: Sequence[int], start: int, stop: int) -> list[Column]:
        """Return rows `start` to `stop` of these columns, in the file's own types."""

    def values(self, columns: Sequence[int], start: int, stop: int) -> list[Column]:
        """Like `read`, for columns that are about to become numbers. A format may convert them as it decodes."""
        return self.read(columns, start, stop)

    def label_values(self, columns: Sequence[int], start: int, stop: int) -> Sequence[Column]:
        return self.read(columns, start, stop)

    def numbers(
        self, groups: ColumnGroups, values: Sequence[Column], start: int, join: bool = False
    ) -> list[NumericMatrix]:
        """Build a matrix for each group from `values`: the columns of all the groups, in order, from row `start`.

        `join` makes each one array, which is quicker for a block that is about to be written out.
        """
        if len({len(column) for column in values}) > 1:
            raise self.reading.damaged("its columns differ in length")
        read = zip(columns_in(groups), values, strict=True)
        chunks = {j: _numpy_chunks(column, self.column_name(j), start, self.reading) for j, column in read}
        for j in self.list_columns.intersection(chunks):
            first_chunk = chunks[j][0]
            self._lengths[j] = first_chunk.shape[1] if first_chunk.ndim == 2 else None
        rows = len(values[0]) if values else 0
        return [self._matrix([chunks[j] for j in group], rows, join) for group in groups]

    def _matrix(self, columns: list[list[Array]], rows: int, join: bool) -> NumericMatrix:
        """Stack chunked columns as one matrix, with a column of lists expanded into one column for each entry."""
        if len(columns) == 1 and len(columns[0]) == 1 and columns[0][0].ndim == 2:
            return columns[0][0]
        expanded: list[list[Array]] = []
        for chunks in columns:
            if chunks[0].ndim == 1:
                expanded.append(chunks)
            else:
                self.reading.describe(rows, len(expanded) + chunks[0].shape[1])
                expanded += [[chunk[:, k] for chunk in chunks] for k in range(chunks[0].shape[1])]
        return stack_columns(expanded, rows, self.reading.memory, join)

    def load(self, groups: ColumnGroups, start: int = 0, stop: int | None = None) -> list[NumericMatrix]:
        columns = columns_in(groups)
        stop = self.clamp_stop(stop)
        self.reading.check_decoded((stop - start) * len(columns))
        return self.numbers(groups, self.values(columns, start, stop), start)

    def gap_blocks(self, columns: Sequence[int]) -> Iterator[Csr]:
        return read_gaps(self, columns)

    def stored_bytes(self, j: int) -> int:
        """Return the bytes that must be decompressed to read column `j`, beyond those that any column needs."""
        return 0

    def check_for_totals(self, columns: Sequence[int]) -> None:
        """Warn of totals, in a table that has columns of text and is small enough to be a report."""
        label_columns = [j for j in sorted(self.text_columns) if j in self.non_numeric][:LABEL_COLUMNS]
        columns = [j for j in columns if j not in self.list_columns]
        rows = self.row_count()
        if not label_columns or not columns or not 2 < rows <= min(REPORT_ROWS, REPORT_CELLS // len(columns)):
            return
        label_columns = [j for j in label_columns if self.stored_bytes(j) <= REPORT_TEXT_BYTES]
        read = [column for column in self.read(label_columns, 0, rows) if not isinstance(column, np.ndarray)]
        read = [column for column in read if is_text(_value_type(column.type))]
        texts = [repeats.text_starts(column, REPORT_LABEL_LENGTH, self.reading.memory).fill_null("") for column in read]
        if texts:
            warn_of_totals(texts, lambda: np.asarray(self.load([columns])[0]).real, self.reading)

    def head(self, rows: int) -> list[list[Cell]]:
        rows = min(rows, self.row_count())
        self.reading.memory.claim(PREVIEW_CELL_BYTES * rows * self.width)
        head = []
        for column in self.read(range(self.width), 0, rows):
            head.append(_cells(column, self.reading.memory))
            texts = [value for value in head[-1] if isinstance(value, str)]
            self.reading.memory.claim(text_bytes(texts) + names_bytes(texts))
        return head


def _cells(column: Column, memory: Memory) -> list[Cell]:
    """Convert a column to cells for a preview. No more than one value is ever spelled out in full."""
    try:
        if isinstance(column, np.ndarray):
            return [cell(column[i : i + 1].tolist()[0]) for i in range(len(column))]
        if is_text(_value_type(column.type)):
            return list(repeats.text_starts(column, CELL_LENGTH, memory).to_pylist())
        if _types.is_temporal(column.type):
            column = column.cast(pa.string())
        if any(repeats.largest_value_bytes(chunk) > PREVIEW_VALUE_BYTES for chunk in column.chunks):
            return ["…"] * len(column)
        values = (scalar.as_py() for scalar in column)
        return [cell(float(value) if isinstance(value, Decimal) else value) for value in values]
    except (pa.ArrowException, ArithmeticError, LookupError, ValueError):  # such as a time zone unknown here
        return ["…"] * len(column)


class MemoryTable(ColumnTable):
    """Columns that are already in memory, or mapped."""

    def __init__(self, reading: Reading, columns: "Mapping[str, Column] | pa.Table") -> None:
        if isinstance(columns, Mapping):
            names = list(columns)
            self.columns = list(columns.values())
        else:
            names = columns.column_names
            self.columns = columns.columns
        lengths = {len(column): name for name, column in zip(names, self.columns, strict=True)}
        if len(lengths) > 1:
            sizes = " and ".join(f"{quoted(name)} has {rows}" for rows, name in list(lengths.items())[:2])
            raise reading.invalid("ragged_rows", f"the columns differ in their number of rows: {sizes}.")
        declared = reading.describe(next(iter(lengths), 0), len(names))
        names = [name.encode(errors="replace").decode() for name in names]
        super().__init__(reading, declared.rows, declared.columns, names)
        for j, column in enumerate(self.columns):
            if isinstance(column, np.ndarray):
                reading.describe(len(column), int(np.prod(column.shape[1:])))
                row_shape = column.shape[1:]
                row_dtype = np.dtype((column.dtype, row_shape)) if row_shape else column.dtype
                self.classify(j, row_dtype)
            else:
                self.classify(j, column.type)

    def read(self, columns: Sequence[int], start: int, stop: int) -> list[Column]:
        return [self.columns[j][start:stop] for j in columns]
