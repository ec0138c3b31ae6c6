"""JSON: a request's members, an array, or a table as records, as columns or as JSON Lines."""

import json
import re
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from app.formats.columns import MemoryTable, missing_value
from app.formats.reading import Reading, counted, quoted
from app.formats.tables import ROLES, Bundle, Format, Grid, Table
from solver import Array

START = re.compile(rb"\s*(\{|\[\s*([-\d\[\]{\"]|null|true|false|NaN|Infinity|$))")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_NUMBER = re.compile(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")
_TOKEN = re.compile(r"\S")
#: The text is held as bytes, without its strings, and by the parser.
TEXT_COPIES = 3
#: For each value, bracket or key: the parser's node, the Python object, a pointer to it, and its number in an array.
OBJECT_BYTES = 64
#: For each cell of a table of records, given or not: a pointer in each of two lists, and its number.
CELL_BYTES = 24


def _parse(view: memoryview, reading: Reading) -> Any:
    reading.limits.enforce("max_json_bytes", len(view), f"{reading.subject} is JSON of", "bytes")
    reading.memory.claim(TEXT_COPIES * len(view))
    text = bytes(view)
    bare = _STRING.sub(b"", text)
    brackets = np.frombuffer(bare.translate(None, _NOT_BRACKETS), np.uint8)
    keys = bare.count(b":")
    reading.memory.claim(OBJECT_BYTES * (bare.count(b",") + len(brackets) + keys))
    depth = np.cumsum((brackets & 2).astype(np.int8) - 1, dtype=np.int32).max(initial=0)  # bit 1 is set in [ and {
    reading.limits.enforce("max_json_depth", int(depth), f"{reading.subject} is JSON nested", "levels deep")
    try:
        value = orjson.loads(text)
        if keys == (len(value) if isinstance(value, dict) else 0):
            return value
    except orjson.JSONDecodeError:
        pass
    # The slower standard parser can see a repeated key, and reads the NaN that Python writes.
    decoder = json.JSONDecoder(object_pairs_hook=partial(_object, reading))
    source, values, at = text.decode(), [], 0
    try:
        while token := _TOKEN.search(source, at):
            value, at = decoder.raw_decode(source, token.start())
            values.append(value)
    except json.JSONDecodeError as error:
        raise reading.damaged(
            f"it is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg})"
        ) from None
    return values[0] if len(values) == 1 else values


def _object(reading: Reading, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        name = Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise reading.invalid("duplicate_name", f"a JSON object has the member {quoted(name)} twice. Keep one.")
    return members


def _number(value: Any) -> float | None:
    """Raises `ValueError` for anything but a number, a string that spells one plainly, or a missing value."""
    if value is None or value == "":
        return None
    if isinstance(value, int | float) or (isinstance(value, str) and _NUMBER.fullmatch(value)):
        return float(str(value)) if type(value) is int else float(value)  # a huge integer becomes inf
    raise ValueError


def _array(values: list[Any], reading: Reading) -> Array:
    nested = any(isinstance(row, list) for row in values)
    width = next(len(row) for row in values if isinstance(row, list)) if nested else 1
    reading.describe(len(values), width)
    for i, row in enumerate(values if nested else ()):
        if not isinstance(row, list) or len(row) != width:
            found = f"has {len(row)}" if isinstance(row, list) else "is not a list"
            raise reading.invalid("ragged_rows", f"rows have {counted(width, 'value')}, but row {i} {found}.")
    kinds = {type(entry) for row in values for entry in row} if nested else set(map(type, values))
    if kinds <= {float, int, bool}:
        try:
            return np.array(values, np.float64)
        except OverflowError:
            pass
    array = np.empty((len(values), width))
    for i, row in enumerate(values):
        for j, entry in enumerate(row if nested else [row]):
            try:
                number = _number(entry)
            except ValueError:
                raise reading.invalid("not_numeric", f"row {i}, column {j} is {quoted(entry)}, not a number.") from None
            if number is None and reading.options.missing == "error":
                raise missing_value(reading, str(j), i)
            array[i, j] = np.nan if number is None else number
    return array if nested else array[:, 0]


def _column(values: list[Any]) -> pa.ChunkedArray:
    try:
        if any(isinstance(value, list) for value in values):
            lists = [None if row is None else [_number(entry) for entry in list.__iter__(row)] for row in values]
            return pa.chunked_array([lists], pa.list_(pa.float64()))
        return pa.chunked_array([[_number(value) for value in values]], pa.float64())
    except (TypeError, ValueError):
        return pa.chunked_array([[None if v is None else str(v).encode(errors="replace") for v in values]], pa.string())


def _table(columns: dict[str, list[Any]], reading: Reading) -> Table:
    table = MemoryTable(reading, {name: _column(values) for name, values in columns.items()})
    for j, values in enumerate(columns.values()):
        if j in table.other:
            row = next((i for i, v in enumerate(values) if isinstance(v, str) and v and not _NUMBER.fullmatch(v)), 0)
            table.other[j] = f"text, such as {quoted(values[row])} in row {row}"
    return table


def _records(records: list[Any], reading: Reading) -> Table:
    if not all(isinstance(record, dict) for record in records):
        raise reading.invalid("ragged_rows", "some rows are JSON objects and some are not.")
    names = dict.fromkeys(name for record in records for name in record)
    reading.describe(len(records), len(names))
    reading.spend(CELL_BYTES * len(records) * len(names))
    return _table({name: [record.get(name) for record in records] for name in names}, reading)


def _is_split(value: dict[str, Any]) -> bool:
    return {"columns", "data"} <= value.keys() <= {"columns", "data", "index"}


def _is_columns(value: dict[str, Any]) -> bool:
    columns = list(value.values())
    if columns and all(isinstance(column, dict) for column in columns):
        return all(column.keys() == columns[0].keys() for column in columns)
    return bool(columns) and all(isinstance(column, list) for column in columns)


def _is_series(value: dict[str, Any]) -> bool:
    """pandas writes a vector as an object keyed by its index."""
    return bool(value) and all(key.isdigit() and not isinstance(entry, list | dict) for key, entry in value.items())


def table_of(value: Any, reading: Reading) -> Table:
    if isinstance(value, dict) and _is_series(value):
        value = list(value.values())
    if isinstance(value, list):
        return (
            _records(value, reading) if value and isinstance(value[0], dict) else Grid(reading, _array(value, reading))
        )
    if isinstance(value, dict) and value.keys() == {"real", "imag"} and all(type(v) is list for v in value.values()):
        real, imag = _array(value["real"], reading), _array(value["imag"], reading)
        if real.shape != imag.shape:
            raise reading.invalid("bad_shape", f"real has shape {real.shape}, but imag has shape {imag.shape}.")
        return Grid(reading, np.stack([real, imag], axis=-1).view(np.complex128)[..., 0])
    if isinstance(value, dict) and _is_split(value):
        names, rows = value["columns"], value["data"]
        if not (
            type(names) is type(rows) is list and all(type(row) is list and len(row) == len(names) for row in rows)
        ):
            raise reading.invalid("ragged_rows", "each row of data must be a list with one value for each of columns.")
        return _table(
            _object(reading, [(str(name), [row[j] for row in rows]) for j, name in enumerate(names)]), reading
        )
    if isinstance(value, dict) and _is_columns(value):
        first = next(iter(value.values()))
        if isinstance(first, dict) and all(map(str.isdigit, value)) and not all(map(str.isdigit, first)):
            return _records(list(value.values()), reading)  # pandas' orient="index"
        if isinstance(first, dict):  # pandas keys each column by the index
            value = {name: [column[key] for key in first] for name, column in value.items()}
        return _table(value, reading)
    raise reading.invalid("not_numeric", f"expected a JSON array or table, but found {quoted(value)}.")


def _is_request(value: dict[str, Any], reading: Reading) -> bool:
    """Tell {"A": …, "b": …, "tol": …} from a table that is an object of columns."""
    if _is_split(value) or _is_series(value) or value.keys() == {"real", "imag"}:
        return False
    # Beside A and b, any other list is a misspelled option, which must not become a feature.
    if not _is_columns(value) or {"A", "b"} <= value.keys() or value.keys() <= {*ROLES, *reading.option_names}:
        return True
    first = value.get("A", value.get("data"))
    return isinstance(first, list) and bool(first) and isinstance(first[0], list | dict)


def decode(view: memoryview, reading: Reading) -> Table | Bundle:
    reading.report.guessed.pop("encoding", None)
    value = _parse(view, reading)
    if not isinstance(value, dict) or not _is_request(value, reading):
        return table_of(value, reading)
    given = {name: member for name, member in value.items() if member is not None}
    data = [name for name in ROLES if name in given and (name != "weights" or isinstance(given[name], list | dict))]
    return Bundle({name: partial(table_of, given.pop(name)) for name in data}, given)


FORMAT = Format("json", decode, sniff=START.match)
