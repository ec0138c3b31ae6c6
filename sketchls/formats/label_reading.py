"""Reading columns of any table as labels."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sketchls.formats import repeats
from sketchls.formats.labels import CODE_BYTES, TEXT, Labels, NotLabels, encode
from sketchls.formats.reading import quoted
from sketchls.formats.tables import Table, columns_in
from sketchls.solver import Array


def read_labels(table: Table, labelled: Sequence[int], start: int, stop: int) -> list[Labels]:
    """Return rows `start` to `stop` of the `labelled` columns, dictionary-encoded."""
    table.reading.reserve(CODE_BYTES * (stop - start) * len(labelled))
    columns = columns_in([labelled])
    values = table.label_values(columns, start, stop)
    encoded = {j: table.encode_labels(j, column) for j, column in zip(columns, values, strict=True)}
    return [encoded[j] for j in labelled]


def encode_labels(table: Table, column: int, values: "pa.ChunkedArray | Array") -> Labels:
    """Dictionary-encode a column's values. In a stored matrix they are codes already."""
    stored = table.stored_levels.get(column)
    if stored:
        orders: tuple[tuple[str, ...], ...] = ()
        if stored.order == "given":
            orders = (tuple(stored.ranked or stored.levels),)
        return Labels(np.asarray(values, np.int32), pa.array(stored.levels, TEXT), stored.order == "number", orders)
    if isinstance(values, pa.ChunkedArray):
        values = repeats.claimed_for_encoding(values, table.reading)
    try:
        return encode(values)
    except NotLabels:
        held = "lists" if column in table.list_columns else table.non_numeric.get(column, "complex numbers")
        raise table.reading.invalid(
            "not_labels",
            f"column {quoted(table.column_name(column))} holds {held}, which cannot be read as labels. "
            "Those are UTF-8 text, booleans, whole numbers or dates.",
        ) from None
