"""The columns of the rows that were predicted for, to be handed back beside the predictions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sketchls.formats.tables import Table
from sketchls.schemas.replies import OwnColumn, PredictReply

#: One column's description, as objects and then as JSON.
_COLUMN_BYTES = 600


def with_own_columns(reply: PredictReply, table: Table, allow: Callable[[int], None]) -> PredictReply:
    """Add every column of `table`, and each row's number in a spreadsheet.

    `allow` is called with the number of values that the reply will hold, and may raise.
    """
    row_count = len(reply.predictions)
    columns = [j for j in range(table.width) if j not in table.blank]
    ends = 0 if reply.intervals is None else reply.intervals.size
    allow(reply.predictions.size + ends + row_count * len(columns))
    table.reading.memory.claim(_COLUMN_BYTES * len(columns))
    with table.reading.decoding():
        sheet_rows = table.sheet_rows(np.arange(row_count))
        texts = table.cell_texts(columns)
    own = []
    for j, cells in zip(columns, texts, strict=True):
        name = table.names[j] if table.names else None
        own.append(OwnColumn(name, j not in table.non_numeric, cells))
    return replace(reply, columns=own, sheet_rows=sheet_rows)
