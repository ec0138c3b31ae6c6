"""Pairing the rows of files that were sent apart: by position, or by their labels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sketchls.core.deferred import Deferred
from sketchls.formats.tables import Table
from sketchls.solver import Array

if TYPE_CHECKING:
    from sketchls.tables import row_labels
else:
    row_labels = Deferred("sketchls.tables.row_labels")


def with_spare_rows(table: Table, values: Array, rows: int) -> Array:
    """Extend a table's values to `rows` with missing ones, if its file ends with enough empty lines."""
    spare = rows - len(values)
    if not 0 < spare <= table.spare_rows:
        return values
    padding = np.full((spare, *values.shape[1:]), np.nan)
    table.reading.memory.claim(values.nbytes + 2 * padding.nbytes)
    return np.concatenate([values, padding])


def skip_spacers(tables: Sequence[Table]) -> bool:
    """Make files that failed to pair skip their empty lines, and return whether they did.

    They do not if those lines could be missing values in different rows: that is, if every file can have as many of
    them as any other, yet not in the same places.
    """
    empty = [table.empty_lines() for table in tables]
    most = max(len(lines.rows) for lines in empty)
    could_be_rows = all(len(lines.rows) + lines.outside >= most for lines in empty)
    in_same_places = all(np.array_equal(lines.rows, empty[0].rows) for lines in empty)
    if not most or (could_be_rows and not in_same_places):
        return False
    for table in tables:
        table.skip_empty_lines()
    return True


def row_orders(tables: Mapping[str, Table]) -> dict[str, Array]:
    """For each table whose rows must move, the order that pairs them with those of the first that has labels."""
    labelled = {role: table for role, table in tables.items() if table.has_row_labels}
    if len(labelled) < 2:
        return {}
    return row_labels.row_orders(labelled)
