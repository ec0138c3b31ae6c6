"""Resolving the `categorical` option to columns, and reading labels that were sent as a file of their own."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sketchls.core.deferred import Deferred
from sketchls.errors import InvalidProblem
from sketchls.formats.reading import counted, listed
from sketchls.formats.tables import SparseTable, Table
from sketchls.solver import Array
from sketchls.tables.finder import ColumnFinder

if TYPE_CHECKING:
    from sketchls.formats.csv import cells
    from sketchls.formats.labels import Labels
    from sketchls.tables import levels
else:
    cells = Deferred("sketchls.formats.csv.cells")
    levels = Deferred("sketchls.tables.levels")

EVERY_TEXT = "*"


def named_categorical(
    finder: ColumnFinder, wanted: Sequence[str] | None, taken: Mapping[str, Collection[int]]
) -> list[int]:
    """Return the columns that `categorical` names one by one. `taken` maps other options to the columns they use."""
    named = finder.find("categorical", [name for name in wanted or () if name != EVERY_TEXT])
    for option, columns in taken.items():
        both = [finder.table.column_name(j) for j in named if j in columns]
        if both:
            detail = f"categorical and {option} both name {listed(both)}. Take it out of one of them."
            raise finder.table.reading.invalid("invalid_option", detail)
    return named


def categorical_among(
    table: Table, features: Sequence[int], named: Collection[int], wanted: Sequence[str]
) -> list[int]:
    """Return the features that are categorical, in order: named, stored as codes, or text under `*`."""
    chosen = {*named, *table.stored_levels}
    if EVERY_TEXT in wanted:
        chosen.update(table.text_columns)
    _warn_of_numeric_categories(table, features, chosen)
    if not chosen:
        return []
    columns = [j for j in features if j in chosen]
    if not columns:
        return []
    if isinstance(table, SparseTable):
        raise table.reading.invalid(
            "invalid_option", "categorical conflicts with a sparse matrix. Send a table, or add the indicators to A."
        )
    names = Counter(map(table.column_name, features))
    duplicates = [table.column_name(j) for j in columns if names[table.column_name(j)] > 1]
    if duplicates:
        raise table.reading.invalid(
            "duplicate_column", f"duplicate column names: {listed(duplicates[:1])}. Rename them."
        )
    return columns


def _warn_of_numeric_categories(table: Table, features: Sequence[int], categorical: Collection[int]) -> None:
    """Warn of features that their file declares to be categories of numbers, and that are read as plain numbers."""
    declared = table.text_columns.difference(table.non_numeric, categorical)
    if not declared:
        return
    names = [table.column_name(j) for j in features if j in declared]
    if names:
        table.reading.warn(
            "category_as_number",
            f"{listed(names)} came as a category, but was read as numbers, with one coefficient. "
            "For one a level, name it in categorical. To silence this, convert it to numbers.",
        )


def group_codes(table: Table, column: int, labels: "Labels") -> Array:
    """Return each row's group as a float code, with NaN where missing, so that rows drop as they do for weights."""
    labels = levels.prepare_labels(table, column, labels)
    levels.warn_of_na_labels(table, column, labels)
    levels.warn_of_similar_labels(table.reading, table.column_name(column), labels.values.take(labels.used()))
    return labels.map_codes(np.arange(len(labels.values), dtype=float), np.nan)


def read_groups(table: Table, rows: int, role: str) -> Array:
    """Read a file of one column that holds a label for each of A's `rows`, and return the codes."""
    visible = ColumnFinder(table).visible
    if len(visible) != 1:
        raise table.reading.invalid("bad_shape", f"it has {counted(len(visible), 'column')}. Send one label a row.")
    with table.reading.decoding():
        (labels,) = table.load_with_labels([], visible)[1]
    count = len(labels.codes)
    spare_rows = table.spare_rows if table.reading.options.missing == "drop" else 0
    if count and count - 1 <= rows <= count - 1 + spare_rows and _starts_with_a_name(table, labels):
        if count <= rows:
            raise table.reading.invalid(
                "ambiguous_header",
                "its first line could be a header or a label, and its last lines are blank. "
                'Write "" for a missing label, and remove other blank lines.',
            )
        table.reading.report.guessed["header"] = True
        labels = labels[1:].compacted()
    elif count < rows <= count + spare_rows:
        labels = replace(labels, codes=np.pad(labels.codes, (0, rows - count), constant_values=-1))
    if len(labels.codes) != rows:
        detail = f"A has {counted(rows, 'row')} and {role} has {len(labels.codes):,}. They need the same number."
        raise InvalidProblem("shape_mismatch", detail)
    return group_codes(table, visible[0], labels)


def _starts_with_a_name(table: Table, labels: "Labels") -> bool:
    """Whether the first label is really a header: a word, or pandas' 0, that occurs in no other row."""
    first = labels.codes[0]
    if not table.untyped or table.names or table.reading.options.header is False or first < 0:
        return False
    name = labels.values[first].as_py()
    return (cells.kind_of(name) == "word" or name == "0") and not (labels.codes[1:] == first).any()
