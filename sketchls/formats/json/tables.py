"""Interpreting a JSON value: as a request, an array, or a table given by records, columns or rows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchls.core.spelling import written_type
from sketchls.formats.columns import Column, MemoryTable
from sketchls.formats.csv.cells import MISSING
from sketchls.formats.csv.labels import infer_written
from sketchls.formats.csv.numeric_names import KnownNames
from sketchls.formats.json import long
from sketchls.formats.json.cells import JsonColumn, array_of, column_of, columns_of, is_word
from sketchls.formats.json.long import ARRAY, OBJECT, LongArray, LongObject
from sketchls.formats.json.parser import parse, unique_members
from sketchls.formats.labels import Labels, Written
from sketchls.formats.reading import Reading, counted, quoted
from sketchls.formats.tables import COLUMN_OR_DATA, ROLES, Bundle, ColumnGroups, DenseTable, NumericMatrix, Table

Entries = list[Any] | LongArray
Members = Mapping[str, Any]
#: For each cell of a table of records, given or not: a pointer in each of two lists, and its number.
CELL_BYTES = 24
#: Cells of records that are turned into columns at a time.
BATCH_CELLS = 2**18
#: For each byte of JSON that becomes Python objects: a number of some 16 bytes is a float and a pointer, twice over.
OBJECT_BYTES = 4
_NUMERIC = {float, int, type(None)}


class JsonTable(MemoryTable):
    """A table of named JSON columns."""

    def __init__(self, names: Sequence[str], columns: Sequence[JsonColumn], reading: Reading) -> None:
        super().__init__(
            reading, unique_members(reading, [(n, column.values) for n, column in zip(names, columns, strict=True)])
        )
        self.non_numeric |= {j: column.non_numeric for j, column in enumerate(columns) if column.non_numeric}
        self._text_readers = {j: column.as_text for j, column in enumerate(columns) if column.as_text}
        self._only_numbers = {j for j, column in enumerate(columns) if column.as_text and column.only_numbers}

    def label_values(self, columns: Sequence[int], start: int, stop: int) -> Sequence[Column]:
        values = []
        for j in columns:
            column = self._text_readers[j]() if j in self._text_readers else self.columns[j]
            values.append(column[start:stop])
        return values

    def written_as_text(self, columns: Sequence[int]) -> Sequence[int]:
        return [j for j in columns if j in self._text_readers and j not in self.list_columns]

    def encode_labels(self, column: int, values: Column) -> Labels:
        """Long integers come as text, and so do dates and times, for which JSON has no type."""
        labels = super().encode_labels(column, values)
        if column in self._only_numbers:
            return replace(labels, written=infer_written(labels.values))
        if column in self.text_columns and written_type(pc.unique(self.columns[column])) == "time":
            return replace(labels, written=Written("time"))
        return labels


class JsonArray(DenseTable):
    """An array of numbers. Its labels are read from the JSON again, as a float loses a long id, or the 0 of "01"."""

    def __init__(self, entries: Entries, reading: Reading) -> None:
        super().__init__(reading, array_of(entries, reading))
        self._entries = entries

    def _encoded_again(self, j: int, start: int, stop: int | None) -> Labels:
        def batches() -> Iterator[list[list[Any]]]:
            for rows in _row_batches(self._entries, self.width):
                yield [rows if self.flat else [row[j] for row in rows]]

        column = JsonTable([str(j)], columns_of(batches, 1), self.reading)
        return column.load_with_labels([], [0], start, stop)[1][0]

    def load_with_labels(
        self, groups: ColumnGroups, labelled: Sequence[int], start: int = 0, stop: int | None = None
    ) -> tuple[list[NumericMatrix], list[Labels]]:
        return self.load(groups, start, stop), [self._encoded_again(j, start, stop) for j in labelled]


def _with_row_labels(table: Table, labels: pa.ChunkedArray) -> Table:
    """Attach row labels to a table, if there is one for each row."""
    table.row_keys = [labels] if len(labels) == table.rows else None
    return table


def _row_batches(values: Entries, width: int) -> Iterator[list[Any]]:
    """Yield rows of this width in batches of about `BATCH_CELLS` cells."""
    step = max(1, BATCH_CELLS // max(width, 1))
    pieces = (piece.load() for piece in values.pieces) if isinstance(values, LongArray) else [values]
    for rows in pieces:
        for start in range(0, len(rows), step):
            yield rows[start : start + step]


def _from_records(records: Entries, reading: Reading) -> Table:
    """Build a table from objects, one for each row. A key that an object lacks is a missing value."""
    if not long.kinds(records) <= {*OBJECT}:
        raise reading.invalid("ragged_rows", "some rows are JSON objects and some are not.")
    names: dict[str, Any] = {}
    for record in records:
        names.update(record if type(record) is dict else ((name, None) for name in record))
        if len(names) > reading.limits.max_columns:
            break
    reading.describe(len(records), len(names))
    reading.reserve(CELL_BYTES * len(records) * len(names))

    def batches() -> Iterator[list[list[Any]]]:
        for batch in _row_batches(records, len(names)):
            rows = [row if type(row) is dict else dict(long.items(row)) for row in batch]
            yield [[row.get(name) for row in rows] for name in names]

    return JsonTable(list(names), columns_of(batches, len(names)), reading)


def _from_rows(names: Sequence[str], rows: Entries, reading: Reading, skip: int = 0) -> Table:
    """Build a table from arrays of cells under these names, without the first `skip` rows."""
    reading.describe(len(rows), len(names))

    def batches() -> Iterator[list[list[Any]]]:
        start = -skip
        for batch in _row_batches(rows, len(names)):
            for i, row in enumerate(batch, start):
                if not isinstance(row, ARRAY) or len(row) != len(names):
                    detail = (
                        f"there are {counted(len(names), 'name')}, but row {i} of the data is not a list of as many."
                    )
                    raise reading.invalid("ragged_rows", detail)
            yield [list(column[max(-start, 0) :]) for column in zip(*batch, strict=True)]
            start += len(batch)

    return JsonTable(names, columns_of(batches, len(names)), reading)


def _is_header(row: Any, reading: Reading) -> bool:
    """Whether a first row holds names: words, or the expected names, or text where some of those are numbers."""
    if not isinstance(row, ARRAY) or not len(row):
        return False
    if all(is_word(cell) and cell not in MISSING for cell in row):
        return True
    known = KnownNames(reading.expected.names)
    if not known.numbers:
        return False
    cells = [str(cell) for cell in row]
    is_text = all(isinstance(cell, str) for cell in row)
    if known.are_small_counts:
        return is_text and known.spelled_by(cells)
    numbers = [cell for cell in cells if not is_word(cell)]
    return known.spelled_by(cells) or (is_text and known.have_the_form_of(numbers) and known.are_near(numbers))


def _from_array(values: Entries, reading: Reading) -> Table:
    """Build a table from an array: of records, of rows under a header, or of unnamed values."""
    first = None
    if values:
        first = values[0]
    if isinstance(first, OBJECT):
        return _from_records(values, reading)
    if len(values) > 1 and _is_header(first, reading):
        names = KnownNames(reading.expected.names).respelled([str(cell) for cell in values[0]])
        return _from_rows(names, values, reading, skip=1)
    return _from_unnamed(values, reading)


def _from_unnamed(values: Entries, reading: Reading) -> Table:
    """Build a table from a vector or from rows. Text is allowed if labels are expected, or the first row has some."""
    first = None
    if values:
        first = values[0]
    first_cells = first if isinstance(first, ARRAY) else [first]
    has_words = any(map(is_word, first_cells))
    if not values or not (has_words or reading.labels or reading.options.categorical):
        return JsonArray(values, reading)
    if isinstance(first, ARRAY):
        table = _from_rows([str(j) for j in range(len(first))], values, reading)
    else:
        column = column_of(values)
        if not column.non_numeric and not column.as_text:
            return DenseTable(reading, array_of(values, reading))
        table = JsonTable(["0"], [column], reading)
    table.names = None
    return table


def _is_split(value: Members) -> bool:
    """Whether an object is pandas' orient="split", of a DataFrame or of a Series."""
    keys = value.keys()
    if not any({title, "data"} <= keys <= {title, "data", "index"} for title in ("columns", "name")):
        return False
    return "columns" in value or not isinstance(value["name"], ARRAY + OBJECT)


def _from_split(value: Members, reading: Reading) -> Table:
    """Build a table from pandas' orient="split"."""
    names = value.get("columns", [])
    rows = value["data"]
    index = value.get("index")
    if not isinstance(names, ARRAY) or not isinstance(rows, ARRAY):
        raise reading.invalid("ragged_rows", "each row of data must be a list with one value for each of columns.")
    named = "columns" in value
    table = _from_rows([str(name) for name in names], rows, reading) if named else _from_unnamed(rows, reading)
    if not isinstance(index, ARRAY):
        return table
    labels = [long.pack_keys([str(label) for label in batch]) for batch in _row_batches(index, 1)]
    return _with_row_labels(table, pa.chunked_array(labels, pa.binary()))


def _has_schema(value: Members) -> bool:
    """Whether an object is pandas' orient="table"."""
    return value.keys() == {"schema", "data"} and isinstance(value["schema"], OBJECT) and "fields" in value["schema"]


def _from_schema(value: Members, reading: Reading) -> Table:
    """Build a table from pandas' orient="table". Its primary key is the row index."""
    table = table_of(value["data"], reading)
    keys = value["schema"].get("primaryKey")
    table.index |= {j for j, name in enumerate(table.names or ()) if isinstance(keys, list) and name in keys}
    return table


def _is_numbered(value: Members) -> bool:
    """Whether all of an object's keys are digits."""
    if isinstance(value, LongObject):
        return bool(pc.all(pc.match_substring_regex(value.names, "^[0-9]+$")).as_py())
    return all(map(str.isdigit, value))


def _same_keys(one: Members, other: Members) -> bool:
    if type(one) is type(other) is dict:
        return one.keys() == other.keys()
    ours = long.names(one)
    theirs = long.names(other)
    return len(one) == len(other) and (ours == theirs or pc.all(pc.is_in(ours, theirs.combine_chunks())).as_py())


def _is_columns(value: Members) -> bool:
    """Whether an object's values are all arrays, or all objects with the same keys."""
    columns = long.entries(value)
    if value and long.kinds(columns) <= {*OBJECT}:
        first = columns[0]
        return all(_same_keys(first, column) for column in columns)
    return bool(value) and long.kinds(columns) <= {*ARRAY}


def _from_columns(value: Members, reading: Reading) -> Table:
    """Build a table from an object of columns, or from pandas' orient="index"."""
    columns = long.entries(value)
    first = columns[0]
    if isinstance(first, OBJECT) and _is_numbered(value) and not _is_numbered(first):  # pandas' orient="index"
        return _with_row_labels(_from_records(columns, reading), long.names(value))
    reading.describe(len(first), len(value))
    if isinstance(first, ARRAY):
        return JsonTable(list(value), [column_of(column) for column in columns], reading)
    labels = long.names(first)  # pandas keys each column by the index
    aligned = []
    for members in columns:
        column = column_of(long.entries(members))
        own_labels = long.names(members)
        if own_labels != labels:
            column = column.take(pc.index_in(labels, own_labels.combine_chunks()))
        aligned.append(column)
    return _with_row_labels(JsonTable(list(value), aligned, reading), labels)


def _is_series(value: Members, any_labels: bool, reading: Reading) -> bool:
    """Whether an object is a vector keyed by its index, as pandas writes a Series."""
    kinds = long.kinds(long.entries(value))
    if not value or kinds.intersection(ARRAY + OBJECT):
        return False
    return reading.labels or (any_labels and kinds <= _NUMERIC) or _is_numbered(value)


def _is_complex(value: Members) -> bool:
    return value.keys() == {"real", "imag"}


def table_of(value: Any, reading: Reading) -> Table:
    """Build a table from any JSON value that holds one, or raise."""
    if isinstance(value, ARRAY):
        return _from_array(value, reading)
    if isinstance(value, OBJECT):
        if _is_series(value, True, reading):
            return _with_row_labels(_from_unnamed(long.entries(value), reading), long.names(value))
        if _is_complex(value) and long.kinds(long.entries(value)) <= {*ARRAY}:
            real = array_of(value["real"], reading)
            imag = array_of(value["imag"], reading)
            if real.shape != imag.shape:
                raise reading.invalid("bad_shape", f"real has shape {real.shape}, but imag has shape {imag.shape}.")
            return DenseTable(reading, np.stack([real, imag], axis=-1).view(np.complex128)[..., 0])
        if _is_split(value):
            return _from_split(value, reading)
        if _has_schema(value):
            return _from_schema(value, reading)
        if _is_columns(value):
            return _from_columns(value, reading)
    raise reading.invalid("not_numeric", f"expected a JSON array or table, but found {quoted(value)}.")


def _is_request(value: Members, reading: Reading) -> bool:
    """Tell {"A": …, "b": …, "tol": …} from a table that is an object of columns."""
    known = {*ROLES, *reading.option_names}
    # Numbers under any names are a vector where one is expected, or where they are too many to be options.
    labels = isinstance(value, LongObject) or reading.vector
    if _is_split(value) or _has_schema(value) or _is_complex(value) or _is_series(value, labels, reading):
        return False
    # Beside A and b, any other list is a misspelled option, which must not become a feature.
    if {"A", "b"} <= value.keys() or value.keys() <= known or not _is_columns(value):
        return True
    first = value.get("A", value.get("data"))
    return isinstance(first, ARRAY) and bool(first) and isinstance(first[0], ARRAY + OBJECT)


def members(view: memoryview, reading: Reading, wanted: Collection[str]) -> Any:
    """Parse a JSON object that is not data. Members that are not `wanted` are None."""
    value = parse(view, reading)
    if not isinstance(value, OBJECT):
        return value
    reading.limits.enforce("max_columns", len(value), f"{reading.subject} is a JSON object of", "members")
    return {name: long.materialize(member) if name in wanted else None for name, member in long.items(value)}


def decode(view: memoryview, reading: Reading) -> Table | Bundle:
    """Decode JSON as one table or, if it is a request, as a `Bundle` of tables and options."""
    reading.report.guessed.pop("encoding", None)
    value = parse(view, reading)
    if not isinstance(value, OBJECT) or not _is_request(value, reading):
        return table_of(value, reading)
    reading.limits.enforce("max_columns", len(value), f"{reading.subject} is a JSON object of", "members")
    given = {name: member for name, member in long.items(value) if member is not None}
    data = [
        name
        for name in ROLES
        if name in given and (name not in COLUMN_OR_DATA or isinstance(given[name], ARRAY + OBJECT))
    ]
    tables = {name: partial(table_of, given.pop(name)) for name in data}
    return Bundle(dict(tables), {name: long.materialize(option) for name, option in given.items()})
