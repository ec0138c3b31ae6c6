"""The levels of a categorical column: collected over all its rows, checked against the limits, and sorted."""

import unicodedata
from contextlib import suppress
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchls.core.memory import Memory
from sketchls.formats.columns import missing_value
from sketchls.formats.csv.labels import NA_SPELLINGS, infer_label_type
from sketchls.formats.labels import TEXT, Labels
from sketchls.formats.reading import Reading, listed, quoted
from sketchls.formats.tables import Table
from sketchls.solver import Array
from sketchls.tables.stored_spellings import STORE_AS_LABELS, as_written

#: A column holds ids if it has at least so many levels, and over this many for each row.
FEWEST_IDS = 10
IDS_PER_ROW = 0.9
#: For each level, beside its text: a Python string, an integer, and their slot in a dictionary.
LEVEL_BYTES = 200


def are_ids(levels: int, rows: int) -> bool:
    """Whether a column has so many levels for its rows that it must hold ids."""
    return levels >= FEWEST_IDS and levels > IDS_PER_ROW * rows


def refuse_ids(reading: Reading, name: str, levels: int, rows: int) -> None:
    if are_ids(levels, rows):
        raise reading.invalid(
            "too_many_levels",
            f"column {quoted(name)} has {levels:,} levels in {rows:,} rows, so it holds ids, and each would "
            "only fit its own row. Take it out of categorical, and leave it out with exclude.",
        )


def refuse_fractions(reading: Reading, name: str, labels: Labels) -> None:
    if labels.fraction:
        raise reading.invalid(
            "not_labels",
            f"column {quoted(name)} holds numbers such as {labels.fraction}, which are not whole. "
            "Take it out of categorical or, if they are labels, send them as text.",
        )


def typed_labels(table: Table, labels: Labels) -> Labels:
    """Return a whole column's labels in their final spelling. Only those that came as untyped text lack it."""
    if table.untyped or labels.written:
        return infer_label_type(labels, table.reading.options.decimal)
    return labels


def prepare_labels(table: Table, column: int, labels: Labels, first_row: int = 0) -> Labels:
    """Prepare labels for a fit: spell them, and check for rounded and missing ones."""
    _check_rounding(table, column, labels)
    labels = as_written(table, column, labels)
    return refuse_missing_labels(table, column, typed_labels(table, labels), first_row)


def _check_rounding(table: Table, column: int, labels: Labels) -> None:
    """Refuse ids that were rounded when they were stored, and warn of those that came as floats too large for them."""
    if not labels.rounded:
        return
    cause = f"column {quoted(table.column_name(column))} holds floats so large that different ids may have become one."
    if table.spellings is not None:
        raise table.reading.invalid("not_labels", f"{cause} One is {labels.rounded}. {STORE_AS_LABELS}")
    table.reading.warn("labels_rounded", f"{cause} Send ids as integers or as text.")


def refuse_missing_labels(table: Table, column: int, labels: Labels, first_row: int = 0) -> Labels:
    """Return the labels, or raise at a missing one unless such rows are to be dropped."""
    if table.reading.options.missing == "error":
        missing = labels.codes < 0
        if missing.any():
            row = first_row + int(missing.argmax())
            raise table.with_sheet_row(missing_value(table.reading, table.column_name(column), row), row)
    return labels


def warn_of_na_labels(table: Table, column: int, labels: Labels) -> None:
    """Warn if text such as NA was read as a label, where it may have meant a missing value."""
    if not table.untyped and column not in table.folder_columns:
        return
    found = labels.among(NA_SPELLINGS)
    if found:
        table.reading.warn(
            "na_label",
            f"in column {quoted(table.column_name(column))}, {listed(found)} was read as a label like any other. "
            "If it marks a missing value, leave the cell empty and set missing=drop.",
        )


def warn_of_similar_labels(reading: Reading, name: str, levels: pa.Array) -> None:
    """Warn of two levels that differ only in case, in spaces, or in how Unicode writes the same letters."""
    if pc.all(pc.ascii_is_decimal(levels)).as_py():  # digits have neither case nor spaces
        return
    keys = levels
    if not pc.all(pc.string_is_ascii(levels)).as_py():
        keys = pc.replace_substring(pc.utf8_lower(pc.utf8_normalize(keys, "NFKD")), "ß", "ss")
    keys = pc.replace_substring_regex(pc.utf8_trim_whitespace(pc.utf8_upper(keys)), r"\s+", " ")
    counts = pc.value_counts(keys)
    shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    if not len(shared):
        return
    first, second = sorted(levels.filter(pc.equal(keys, shared[0])).to_pylist())[:2]
    pair = f"{quoted(first)} and {quoted(second)}"
    if unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", second):  # they look the same
        pair += f" ({first[:60]!a} and {second[:60]!a})"
    others = f", as are others in {len(shared) - 1:,} more such sets" if len(shared) > 1 else ""
    reading.warn(
        "similar_labels",
        f"in column {quoted(name)}, {pair} are two labels{others}, though they differ only in case, spaces or "
        "Unicode form. If they are one, spell them alike.",
    )


class LevelEncoder:
    """Gives each level of a column an id, in order of first appearance, as blocks of its rows go by.

    If the column is a `feature`, each level will be a column of A, so their number is limited.
    """

    def __init__(self, table: Table, column: int, memory: Memory, feature: bool = True) -> None:
        self._table = table
        self._column = column
        self._memory = memory
        self._feature = feature
        self.name = table.column_name(column)
        #: The levels that each block was the first to have, in the order of their ids.
        self._new_levels: list[pa.Array] = []
        self._count = 0
        #: The id of each level. It is slow to fill, and only a second block needs it.
        self._ids: dict[str, int] = {}
        self._orders: dict[tuple[str, ...], None] = {}
        self._numeric = True
        self._rows = 0

    def add(self, labels: Labels) -> Array:
        """Take in one block. Return the id of each of `labels.values`, or -1 for one that no row has."""
        used = labels.used()
        known = self._count
        self._rows += len(labels.codes)
        if self._feature:
            refuse_fractions(self._table.reading, self.name, labels)
            self._check_count(len(used), len(labels.codes))
            self._orders |= dict.fromkeys(labels.orders)
            self._numeric &= labels.numeric or not len(used)
        warn_of_na_labels(self._table, self._column, labels)
        values = labels.values.take(used)
        ids = np.full(len(labels.values), -1, np.int32)
        self._memory.claim_scratch(LEVEL_BYTES * len(used) + values.nbytes)
        ids[used] = self._ids_of(values)
        bytes_per_level = LEVEL_BYTES + values.nbytes // max(len(used), 1)
        self._memory.claim(ids.nbytes + bytes_per_level * (self._count - known))
        if self._feature:
            self._check_count(self._count, self._rows)
        return ids

    def _ids_of(self, values: pa.Array) -> Array:
        """Return the id of each of these distinct values, and record those that are new."""
        if self._count == 0:
            ids = np.arange(len(values))
        else:
            if not self._ids:
                self._ids = {level: place for place, level in enumerate(self._all_levels().to_pylist())}
            ids = np.array([self._ids.setdefault(value, len(self._ids)) for value in values.to_pylist()], int)
        new_levels = values.filter(pa.array(ids >= self._count))
        self._new_levels.append(new_levels.cast(TEXT))
        self._count += len(new_levels)
        return ids

    def _all_levels(self) -> pa.Array:
        """In the order of their ids."""
        return pa.concat_arrays([pa.array([], TEXT), *self._new_levels])

    def _check_count(self, levels: int, rows: int) -> None:
        reading = self._table.reading
        if levels > reading.limits.max_levels:
            refuse_ids(reading, self.name, levels, rows)
            reading.limits.enforce(
                "max_levels", levels, f"{reading.subject}: column {quoted(self.name)} has at least", "levels"
            )

    def warn_of_similar(self) -> None:
        """Warn of levels that may be one, once all the blocks have been added."""
        warn_of_similar_labels(self._table.reading, self.name, self._all_levels())

    def levels(self) -> tuple[list[str], Array]:
        """Return the levels in order, and for each id that `add` gave, the rank of its level."""
        refuse_ids(self._table.reading, self.name, self._count, self._rows)
        self.warn_of_similar()
        by_id = self._all_levels()
        order = _sorted_order(by_id, self._numeric)
        levels = by_id.take(order).to_pylist()
        if self._orders:
            ids = dict(zip(levels, order.tolist(), strict=True))
            levels = self._as_declared(levels)
            order = np.array([ids[level] for level in levels], int)
        ranks = np.empty(len(levels), np.int32)
        ranks[order] = np.arange(len(levels))
        return levels, ranks

    @property
    def order(self) -> Literal["text", "number", "given"]:
        """How the levels are sorted: as ordered dictionaries give them, by value, or as text."""
        if self._orders:
            return "given"
        if self._numeric:
            return "number"
        return "text"

    def _as_declared(self, levels: list[str]) -> list[str]:
        """Sort levels to agree with every ordered dictionary, as each file of a source may declare only some."""
        sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(levels, ()))
        known = set(levels)
        for order in self._orders:
            chain = [level for level in dict.fromkeys(order) if level in known]
            for earlier, later in pairwise(chain):
                sorter.add(later, earlier)
        try:
            return list(sorter.static_order())
        except CycleError as cycle:
            raise self._table.reading.invalid(
                "columns_differ",
                f"the ordered dictionaries of column {quoted(self.name)} disagree on the order of "
                f"{listed(cycle.args[1][1:])}. Make them agree.",
            ) from None


def _sorted_order(levels: pa.Array, numeric: bool) -> Array:
    """Return the indices that sort the levels: by value if they are `numeric`, and otherwise, or in a tie, as text."""
    if numeric:
        with suppress(pa.ArrowInvalid):  # not all are integers that fit in 64 bits
            keys = pa.table({"value": levels.cast(pa.int64()), "text": levels})
            return np.asarray(pc.sort_indices(keys, [("value", "ascending"), ("text", "ascending")]))
    # The order of UTF-8 bytes is that of the code points.
    order = np.asarray(pc.sort_indices(levels))
    if not numeric:
        return order
    texts = levels.to_pylist()
    return np.array(sorted(order.tolist(), key=lambda index: Decimal(texts[index])), int)
