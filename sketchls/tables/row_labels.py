"""Pairing the rows of files that were sent apart by their labels, which `pair_rows` compares."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchls.core.memory import INDEX
from sketchls.formats import repeats
from sketchls.formats.tables import RowLabels, Table
from sketchls.solver import Array
from sketchls.solver.conversion import pair_rows

#: For each label while two files are matched: both spelled as text, a slot in a hash table, and its place.
LABEL_BYTES = 12 * INDEX
#: A label's text is spelled out, joined to the index's other levels, gathered in one array and hashed.
TEXT_COPIES = 4


def row_orders(tables: Mapping[str, Table]) -> dict[str, Array]:
    """For each table whose rows must move, the order that pairs them with those of the first."""
    indexes = {role: _Index(table) for role, table in tables.items()}
    orders, notices = pair_rows(indexes, _find, "Save it without its index")
    for notice in notices:
        next(iter(indexes.values())).table.reading.warnings.append(notice)  # all of a call's files share one list
    return orders


class _Index:
    """A table's row labels, which are read only if there are others to compare them with."""

    def __init__(self, table: Table) -> None:
        self.table = table

    @cached_property
    def labels(self) -> RowLabels:
        with self.table.reading.decoding():
            return self.table.row_labels()


def _find(wanted: _Index, found: _Index) -> Array | None:
    if wanted.labels == found.labels:
        return None
    found.table.reading.memory.claim(LABEL_BYTES * found.table.row_count())
    for labels in (wanted.labels, found.labels):
        if not isinstance(labels, range):
            spelled_bytes = sum(repeats.spelled_out_bytes(chunk) for level in labels for chunk in level.chunks)
            found.table.reading.reserve(TEXT_COPIES * spelled_bytes)
    wanted_text = _spelled(wanted.labels)
    found_text = _spelled(found.labels)
    if len(wanted_text) != len(found_text) or wanted_text == found_text:
        return None
    positions = pc.index_in(wanted_text, value_set=found_text.combine_chunks())
    return np.asarray(positions.fill_null(-1))


def _spelled(labels: RowLabels) -> pa.ChunkedArray:
    """As text, which is all that JSON and CSV keep of a label."""
    if isinstance(labels, range):
        labels = [pa.chunked_array([np.arange(labels.start, labels.stop, labels.step)])]
    levels = [_text(level) for level in labels]
    return pc.binary_join_element_wise(*levels, pa.scalar(b"\0", pa.large_binary()), null_handling="replace")


def _text(level: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        text = level if pa.types.is_binary(level.type) else level.cast(pa.large_string())
        return text.cast(pa.large_binary())
    except pa.ArrowException:  # such as the intervals that pandas.cut makes
        return pa.chunked_array([[str(label).encode() for label in level]], pa.large_binary())
