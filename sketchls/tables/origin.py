"""Where A comes from: the request itself, a stored matrix, or the files of a source."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchls.core.memory import Memory
from sketchls.errors import InvalidProblem
from sketchls.formats.reading import Reading, listed
from sketchls.formats.tables import DenseTable, SparseTable, Table
from sketchls.schemas.records import Spellings, StoredLevels
from sketchls.schemas.tables import InputReport
from sketchls.solver import Array, Notice
from sketchls.tables.finder import ColumnFinder
from sketchls.tables.parts import Files, Roles

#: The size of a stored matrix's shards.
BLOCK_BYTES = 2**24


@dataclass(frozen=True)
class Segment:
    """Some of an origin's rows, such as one file of a source. Each read opens it anew, outside any memory budget."""

    open: Callable[[], Table]
    #: What messages call it.
    name: str = ""


@dataclass(frozen=True)
class Origin:
    """Where A is: a table that describes its columns, and the segments that hold its rows."""

    files: Files
    #: Describes the columns. It is the first of `segments`, open.
    table: Table
    #: The b, weights, groups, folds and x0 that came with the request.
    beside: Roles
    #: It can be iterated only once. It is empty if the rows cannot be read in shards.
    segments: Iterable[Segment] = ()
    shard_bytes: int = 0
    #: Whether `table` has all the rows, and may be read at once.
    whole: bool = True

    def table_of(self, role: str) -> Table:
        """Return the table that holds b or the weights, and for any other `role` that of A."""
        if role in ("b", "weights") and role in self.beside:
            return self.beside[role]()
        weights_column = self.files.base.options.weights
        if role == "weights" and weights_column and "b" in self.beside:
            b_table = self.beside["b"]()
            if ColumnFinder(b_table).named(weights_column):
                return b_table
        return self.table

    def report(self, dropped_rows: int = 0, missing: Counter[str] | None = None) -> InputReport:
        """Report how each part of the request, and any source, was read."""
        report = self.files.report(dropped_rows, missing)
        if self.whole:
            return report
        own = self.table.reading.report
        return InputReport(format=own.format, parts={"source": own} | report.parts, dropped_rows=dropped_rows)


def uploaded(files: Files, *, alone: bool = False) -> Origin:
    """Return the origin of the request's own A. If it is wanted `alone`, a warning names whatever else came."""
    beside = files.roles("A")
    if "A" not in beside:
        detail = "There is no matrix. Send it as a part A or data, as the body, or as a JSON member A."
        raise InvalidProblem("missing_data", detail)
    table = beside.pop("A")()
    if alone and beside:
        files.warnings.append(Notice("unused_data", f"Only A is used here, not {listed(beside)}."))
    return Origin(files, table, {} if alone else beside)


def stored(
    files: Files,
    values: Any,
    column_names: Sequence[str] | None,
    levels: Mapping[str, StoredLevels] | None = None,
    spellings: Mapping[int, Spellings] | None = None,
) -> Origin:
    """A stored matrix, which is a mapped array or is sparse. The request's body is then b.

    A column that has `levels` holds the index of each row's label among them.
    """
    beside = files.roles("b")
    if "A" in beside:
        raise InvalidProblem("conflicting_data", "The request has both a stored matrix and an A. Send only b.")
    reading = replace(files.base, subject="The stored matrix")
    names = None if column_names is None else list(column_names)
    if not isinstance(values, np.ndarray):
        table = SparseTable(reading, values, names)
        table.spellings = {}
        return Origin(files, table, beside)
    levels_by_column = {}
    for name, column_levels in (levels or {}).items():
        column = names.index(name) if names else int(name)
        levels_by_column[column] = column_levels
    open_table = partial(_stored_table, values, names, levels_by_column, spellings or {})
    segment = Segment(partial(open_table, replace(reading, memory=Memory())))
    return Origin(files, open_table(reading), beside, [segment], BLOCK_BYTES)


def _stored_table(
    values: Array,
    names: list[str] | None,
    levels_by_column: Mapping[int, StoredLevels],
    spellings: Mapping[int, Spellings],
    reading: Reading,
) -> DenseTable:
    table = DenseTable(reading, values, names)
    table.spellings = spellings
    table.stored_levels = levels_by_column
    table.non_numeric = dict.fromkeys(levels_by_column, "labels")
    return table
