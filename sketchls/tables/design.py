"""The design matrix: numeric columns beside the indicators (dummy variables) of categorical ones."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sketchls.formats.labels import Labels
from sketchls.formats.reading import listed, quoted
from sketchls.schemas.tables import Category
from sketchls.solver import Array, Columns, Design, Indicators
from sketchls.tables.data import Data
from sketchls.tables.levels import LevelEncoder, warn_of_na_labels, warn_of_similar_labels
from sketchls.tables.origin import Origin
from sketchls.tables.references import chosen_references, place_of_reference
from sketchls.tables.selection import Selection

#: For each indicator, beside its name's text: a Python string, its places in lists, and its slot in a count.
NAME_BYTES = 150


@dataclass(frozen=True)
class BlockCoding:
    """Turns one block of rows into the solver's A and labels. It is small, as it goes to a worker with its shard."""

    #: For each categorical column, how many numeric columns precede it, and how many indicators it has.
    numeric_before: Sequence[int]
    widths: Sequence[int]
    #: For each of `Data.labels`, the code of each of its values.
    codes: Sequence[Array]
    #: The role of each of `Data.labels` after the categorical ones.
    roles: Sequence[str]

    def apply(self, data: Data) -> Data:
        """Replace the labels in `data` with indicators in A, and with integer codes for the roles."""
        codes = [labels.map_codes(table) for labels, table in zip(data.labels, self.codes, strict=False)]
        count = len(self.numeric_before)
        by_role = {**data.codes, **dict(zip(self.roles, codes[count:], strict=True))}
        A = self._design(data.A, codes[:count]) if count else data.A
        return replace(data, A=A, codes={role: each.astype(np.int64) for role, each in by_role.items()}, labels=())

    def _design(self, numbers: "Array | Columns", codes: list[Array]) -> Design:
        """Interleave the numeric columns with the indicators of each categorical column."""
        parts: list[Array | Columns | Indicators] = []
        bounds = [0, *self.numeric_before, numbers.shape[1]]
        for k, (lo, hi) in enumerate(pairwise(bounds)):
            if hi > lo:
                if isinstance(numbers, Columns):
                    parts.append(Columns(numbers.chunks[lo:hi]))
                else:
                    parts.append(numbers[:, lo:hi])
            if k < len(codes) and self.widths[k]:
                parts.append(Indicators(codes[k], self.widths[k]))
        return Design(parts)


@dataclass(frozen=True)
class DesignLayout:
    """The columns of the design matrix, once all rows have been seen. With no categorical column, it only has names."""

    column_names: list[str] | None
    categories: dict[str, Category] | None
    numeric_before: Sequence[int]
    widths: Sequence[int]
    #: For each categorical column, the indicator of each id that its `LevelEncoder` gave, or -1 for the reference.
    indicators: Sequence[Array]

    def coding(self, level_ids: Sequence[Array], roles: Iterable[str]) -> BlockCoding:
        """Return the coding of a block, given the ids that `DesignEncoder.add` returned for it."""
        codes = []
        for indicator_of_id, ids in zip(self.indicators, level_ids, strict=False):
            # An id of -1, for a value that no row has, picks the appended -1.
            codes.append(np.append(indicator_of_id, -1)[ids].astype(np.int32))
        group_ids = level_ids[len(codes) :]
        return BlockCoding(self.numeric_before, self.widths, [*codes, *group_ids], tuple(roles))


class DesignEncoder:
    """Collects the levels of a selection's categorical and group columns, a block at a time."""

    def __init__(self, origin: Origin, selection: Selection) -> None:
        table = origin.table
        memory = origin.files.base.memory
        self._table = table
        self._memory = memory
        self._selection = selection
        self._intercept = getattr(origin.files.base.options, "intercept", False)
        wanted = getattr(origin.files.base.options, "reference", None)
        self._references = chosen_references(table, wanted, selection.categorical, self._intercept)
        self._features = [LevelEncoder(table, j, memory) for j in selection.categorical]
        self._groups = [LevelEncoder(table, j, memory, feature=False) for j in selection.label_columns.values()]

    def add(self, labels: Sequence[Labels]) -> list[Array]:
        """Take in one block's columns of labels. Return, for each, the id of each value in its dictionary."""
        return [
            encoder.add(column_labels)
            for encoder, column_labels in zip([*self._features, *self._groups], labels, strict=False)
        ]

    def layout(self) -> DesignLayout:
        """Lay out the design matrix. Each categorical column drops its reference level, by default its first."""
        table = self._table
        selection = self._selection
        for encoder in self._groups:
            encoder.warn_of_similar()
        if not self._features:
            return DesignLayout(table.expanded_names(selection.features), None, (), (), ())
        encoders = dict(zip(selection.categorical, self._features, strict=True))
        names: list[str] = []
        categories = {}
        numeric_before = []
        widths: list[int] = []
        indicators = []
        for j in selection.features:
            if j not in encoders:
                names += table.expanded_names([j]) or [table.column_name(j)]
                continue
            levels, ranks = encoders[j].levels()
            name = table.column_name(j)
            numeric_before.append(len(names) - sum(widths))
            if widths or self._intercept:
                place = self._place_of_reference(j, levels)
                categories[name] = Category(levels=levels, reference=levels[place])
                widths.append(len(levels) - 1)
                indicators.append(_without_rank(ranks, place))
            else:  # the first column's indicators stand in for an intercept
                categories[name] = Category(levels=levels, reference=None)
                widths.append(len(levels))
                indicators.append(ranks)
            self._memory.claim(_names_bytes(name, levels))
            names += categories[name].indicator_names(name)
        self._check(names, categories)
        return DesignLayout(names, categories, numeric_before, widths, indicators)

    def _place_of_reference(self, column: int, levels: list[str]) -> int:
        if column not in self._references:
            return 0
        return place_of_reference(self._table, column, self._references[column], levels)

    def _check(self, names: list[str], categories: dict[str, Category]) -> None:
        """Check the design against the limits, and refuse one with no columns or with duplicate names."""
        reading = self._table.reading
        largest = most_levels(categories)
        total = sum(len(category.levels) for category in categories.values())
        reading.limits.enforce("max_levels", total, f"{reading.subject}: {largest}, and all together have", "levels")
        reading.limits.enforce_matrix_columns(len(names), f"{reading.subject}: {largest}, so A has")
        if not names:
            raise reading.invalid("no_features", f"{listed(categories)} has one level, so no column is left for A.")
        duplicates = [name for name, count in Counter(names).items() if count > 1]
        if duplicates:
            raise reading.invalid(
                "duplicate_column", f"with the indicators, two columns are named {listed(duplicates)}. Rename one."
            )


def _without_rank(ranks: Array, dropped: int) -> Array:
    """Return the ranks once one is taken out. That one becomes -1."""
    remaining = np.where(ranks > dropped, ranks - 1, ranks)
    remaining[ranks == dropped] = -1
    return remaining


def _names_bytes(column: str, levels: list[str]) -> int:
    """Return the memory for the names of a column's indicators, each of which spells out the column's name again."""
    characters = len(levels) * len(column) + sum(map(len, levels))
    is_ascii = column.isascii() and all(map(str.isascii, levels))
    return NAME_BYTES * len(levels) + (1 if is_ascii else 4) * characters


def most_levels(categories: dict[str, Category]) -> str:
    """Name the column with the most levels, for a message."""
    name = max(categories, key=lambda name: len(categories[name].levels))
    return f"column {quoted(name)} has {len(categories[name].levels):,} levels"


def encode_design(origin: Origin, selection: Selection, data: Data) -> Data:
    """Encode the labels of data that hold all the rows."""
    if not data.A.shape[0]:
        return data
    encoder = DesignEncoder(origin, selection)
    count = len(selection.categorical)
    level_ids = encoder.add(data.labels[:count])
    layout = encoder.layout()
    for column, labels in zip(selection.label_columns.values(), data.labels[count:], strict=True):
        # With no other run of rows to agree with, the groups keep the codes that they have.
        warn_of_na_labels(origin.table, column, labels)
        warn_of_similar_labels(origin.table.reading, origin.table.column_name(column), labels.compacted().values)
        level_ids.append(np.arange(len(labels.values)))
    data = layout.coding(level_ids, selection.label_columns).apply(data)
    return replace(data, column_names=layout.column_names, categories=layout.categories)
