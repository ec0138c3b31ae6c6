"""A preview of a file, from which people choose the target and the features."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sketchls.errors import InvalidProblem
from sketchls.formats.labels import Labels, joined
from sketchls.formats.tables import Cell, SparseTable, Table
from sketchls.schemas.tables import ColumnPreview, Preview
from sketchls.tables.finder import ColumnFinder
from sketchls.tables.gaps import count_gaps
from sketchls.tables.levels import are_ids, typed_labels
from sketchls.tables.origin import Origin

MOST_CELLS = 200_000
#: Levels are counted in so many columns at most, among those that have no fraction in so many rows.
MOST_COUNTED = 200
SAMPLE_ROWS = 50
_MOST_LEVELS_COUNTED = 10_000
#: One column's description, as objects and then as JSON.
_COLUMN_BYTES = 1300


def first_look(origin: Origin, rows: int, with_gaps: bool = False) -> Preview:
    """Describe a table's columns, and show its first `rows`. To count its gaps takes a pass over all of it."""
    files = origin.files
    table = origin.table
    table.reading.memory.claim(_COLUMN_BYTES * table.width)
    has_b = "b" in origin.beside
    finder = ColumnFinder(table)
    visible = finder.visible
    targets = [] if has_b else finder.find("target", table.reading.options.target)
    if not has_b and not targets:
        with suppress(InvalidProblem):  # two columns named b, which the caller is about to see
            targets = finder.default_target(any_case=True)
    table.reading.report.skipped_columns = [table.column_name(j) for j in sorted(table.index)]
    with table.reading.decoding():
        sample = table.head(min(max(rows, SAMPLE_ROWS), MOST_CELLS // max(table.width, 1)))
        cells = [column[:rows] for column in sample]
        count = table.row_count()
        levels = _level_counts(table, _may_be_labels(table, visible, sample))
        gaps = count_gaps(table, visible) if with_gaps else None
    columns = [
        ColumnPreview(
            name=table.names[j] if table.names else None,
            numeric=j not in table.non_numeric,
            kind=table.non_numeric.get(j, "numbers"),
            categorical=j in levels and not are_ids(levels[j] or 0, count),
            levels=levels.get(j),
        )
        for j in visible
    ]
    return Preview(
        rows=count,
        columns=columns,
        first_rows=[list(row) for row in zip(*(cells[j] for j in visible), strict=False)],
        separate_b=has_b,
        target_columns=[visible.index(j) for j in targets if j in visible],
        warnings=files.warnings,
        input=files.report(),
        gaps=gaps,
    )


def _may_be_labels(table: Table, visible: Sequence[int], sample: list[list[Cell]]) -> list[int]:
    """Return the columns that may be categorical: text first, then those with no fraction in the sample."""
    if isinstance(table, SparseTable):
        return []
    without_fractions = (j for j in visible if not any(isinstance(cell, float) and cell % 1 for cell in sample[j]))
    candidates = sorted({*without_fractions, *table.text_columns.intersection(visible)} - table.list_columns)
    return sorted(candidates, key=lambda j: j not in table.non_numeric)[:MOST_COUNTED]


def _level_counts(table: Table, columns: Sequence[int]) -> dict[int, int | None]:
    """Count the levels of those columns that can be categorical. Bisection finds any that cannot."""
    try:
        return _count_levels(table, columns)
    except InvalidProblem as error:
        if error.code != "not_labels":
            raise
    half = len(columns) // 2
    if not half:
        return {}
    return _level_counts(table, columns[:half]) | _level_counts(table, columns[half:])


def _count_levels(table: Table, columns: Sequence[int]) -> dict[int, int | None]:
    """Count levels in one pass, and give up on a column that has a fraction or too many levels.

    The count is None where there are too many to count, but some repeat, so that a solve may take them.
    """
    if not columns:
        return {}
    seen = {j: joined([]) for j in columns}
    max_levels = min(table.reading.limits.max_levels, _MOST_LEVELS_COUNTED)
    counts: dict[int, int | None] = {}
    rows_read = 0
    for block in table.label_blocks([], columns):
        rows_read += len(block[0].codes)
        for j, block_labels in zip(columns, block, strict=True):
            if j in seen:
                seen[j] = _distinct(joined([seen[j], _distinct(block_labels)]))
                found = len(seen[j].values)
                if block_labels.fraction or found > max_levels:
                    del seen[j]
                    within_limit = found <= table.reading.limits.max_levels
                    if within_limit and not block_labels.fraction and found < rows_read:
                        counts[j] = None
        if not seen:
            break
    for j, labels in seen.items():
        typed = typed_labels(table, labels)
        count = len(typed.used())
        if count:
            counts[j] = count
    return counts


def _distinct(labels: Labels) -> Labels:
    """Reduce labels to one row for each value that occurs."""
    values = labels.values.take(labels.used())
    return replace(labels, codes=np.arange(len(values), dtype=np.int32), values=values)
