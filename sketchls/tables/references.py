"""Resolving the option `reference` to columns of labels, and then to one of each column's levels."""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from sketchls.formats.csv.labels import infer_written
from sketchls.formats.labels import TEXT, Labels
from sketchls.formats.reading import listed, quoted
from sketchls.formats.tables import Table
from sketchls.schemas.references import ReferenceLevels
from sketchls.tables.finder import ColumnFinder
from sketchls.tables.known_levels import find_levels

#: The most colons that are tried as the end of a column's name.
_MOST_COLONS = 16


def chosen_references(
    table: Table, wanted: ReferenceLevels | None, categorical: Sequence[int], intercept: bool
) -> dict[int, str]:
    """Return the level that is named for each column. `categorical` has the features that are labels, in order."""
    if not wanted:
        return {}
    finder = ColumnFinder(table)
    pairs = wanted.items() if isinstance(wanted, dict) else [_split(finder, entry, categorical) for entry in wanted]
    reading = table.reading
    levels: dict[int, str] = {}
    for name, level in pairs:
        [column] = finder.find("reference", [name])
        shown = quoted(table.column_name(column))
        if column not in categorical:
            detail = f"reference names {shown}, which is not a categorical feature."
            raise reading.invalid("invalid_option", f"{detail} Name it in categorical, and keep it among the features.")
        if column == categorical[0] and not intercept:
            detail = f"reference conflicts with intercept=false for {shown}: with no intercept, the first categorical"
            raise reading.invalid(
                "invalid_option", f"{detail} column has a coefficient for every level. Set intercept, or leave it out."
            )
        if levels.setdefault(column, level) != level:
            raise reading.invalid("invalid_option", f"reference gives {shown} two levels. Give one.")
    return levels


def _split(finder: ColumnFinder, entry: str, categorical: Sequence[int]) -> tuple[str, str]:
    """Split `column:level` at the colon that ends the name of a categorical column, or else at the first."""
    colons = islice(re.finditer(":", entry), _MOST_COLONS)
    splits = [(entry[: colon.start()], entry[colon.end() :]) for colon in colons]
    fitting = [(name, level) for name, level in splits if any(j in categorical for j in finder.named(name))]
    if len(fitting) > 1:
        detail = f"reference={quoted(entry)} could be for any of {listed(name for name, _ in fitting)}."
        raise finder.table.reading.invalid("ambiguous_column", f"{detail} Give it as a JSON object.")
    return (fitting or splits)[0]


def place_of_reference(table: Table, column: int, wanted: str, levels: list[str]) -> int:
    """Return the index of `wanted` among a column's levels. It may be spelled as in a file: 1.0 for 1, say."""
    if wanted in levels:
        return levels.index(wanted)
    values = pa.array([wanted.strip().encode(errors="replace")], TEXT)
    label = Labels(np.zeros(1, np.int32), values, written=infer_written(values, table.reading.options.decimal))
    [place] = find_levels(table, column, label, levels)
    if place < 0:
        raise table.reading.invalid(
            "unknown_level",
            f"reference names the level {quoted(wanted)}, which column {quoted(table.column_name(column))} has in none "
            f"of the rows used. Its levels are {listed(levels, 10)}.",
        )
    return int(place)
