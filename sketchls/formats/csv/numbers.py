"""Converting blocks of a CSV to numbers, each by the fastest parser that can read it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from sketchls.formats.csv import cells
from sketchls.formats.csv.arrow_reader import ArrowReader
from sketchls.formats.csv.blocks import BlockReader, TextBlock, as_columns
from sketchls.formats.csv.cells import NotANumber
from sketchls.formats.csv.records import Record
from sketchls.formats.reading import quoted
from sketchls.formats.threads import ordered_map
from sketchls.formats.totals import RowBlock, is_total_label
from sketchls.solver import Array

_MARK_NAMES = {".": "point", ",": "comma"}


class NumberReader:
    """Reads the numeric `columns` of a CSV, called `names`, in one pass.

    Two sets of columns are read as text beside them: `labels`, which may mark a row as a total, and `kept`, which the
    caller wants. `mark` is the decimal mark.
    """

    def __init__(
        self,
        reader: BlockReader,
        columns: Sequence[int],
        names: Sequence[str],
        labels: Sequence[int],
        mark: str,
        kept: Sequence[int] = (),
    ) -> None:
        self._reader = reader
        self._reading = reader.reading
        self._mark = mark
        self._columns = columns
        self._names = names
        self._labels = [*labels, *kept]
        self._label_count = len(labels)
        # Arrow reads a column in one type only.
        self._arrow_reader = None
        if set(columns).isdisjoint(kept):
            self._arrow_reader = ArrowReader(reader.layout, columns, self._labels, mark)
        self._currencies: dict[int, set[str]] = {}

    def blocks(self, size: int, threads: int) -> Iterator[RowBlock]:
        """Yield the rows, about `size` bytes at a time.

        Arrow parses plain numbers, on several threads. A block that it refuses is tried as formatted numbers, and
        failing that in smaller parts, with Python's reader for those that need it.
        """
        for block, plain_rows in ordered_map(self._read_plain, self._reader.blocks(size), threads):
            rows = plain_rows or self._read_formatted(block)
            if rows:
                yield rows
                continue
            for part in self._reader.sub_blocks(block):
                _, part_rows = self._read_plain(part)
                yield part_rows or self._read_records(part)

    def _row_block(self, block: TextBlock, values: Array, labels: Sequence[pa.Array]) -> RowBlock:
        rows = RowBlock.of(values, labels[: self._label_count], partial(self._reader.line_of_row, block, len(values)))
        return replace(rows, cells=labels[self._label_count :], extent=block.extent)

    def _read_plain(self, block: TextBlock) -> tuple[TextBlock, RowBlock | None]:
        """Return the block, and its rows if Arrow can parse them as plain numbers."""
        parsed = None
        if self._arrow_reader:
            parsed = self._arrow_reader.read(block.text)
        if parsed is None or self._needs_records(parsed[0]):
            return block, None
        return block, self._row_block(block, *parsed)

    def _read_formatted(self, block: TextBlock) -> RowBlock | None:
        """Read regular rows whose numbers are formatted, as in $1,200 or 5%. Return None if that fails."""
        parsed = ArrowReader(self._reader.layout, (), [*self._columns, *self._labels]).read(block.text)
        if parsed is None:
            return None
        _, texts = parsed
        width = len(self._columns)
        try:
            values = self._convert(texts[:width])
        except NotANumber:
            return None
        if self._needs_records(values):
            return None
        return self._row_block(block, values, texts[width:])

    def _needs_records(self, values: Array) -> bool:
        """Whether a row has no number, and whether it is refused depends on how its cells are written."""
        if self._reading.expected.rows != "predicted" or self._reading.options.missing == "drop":
            return False
        return bool(np.isnan(values[np.isnan(values[:, 0])]).all(axis=1).any())

    def _read_records(self, block: TextBlock) -> RowBlock:
        """Read a block with Python's reader, which takes any line and can name the one at fault."""
        rows = self._reader.parse_records(block)
        lacks_numbers = np.array([not any(row.cells[j] for j in self._columns) for row in rows], bool)
        # A table with no column of text has its word Total in place of a number.
        first = self._columns[0]
        labels_in_numbers = {}
        for i, row in enumerate(rows):
            label = row.cells[first]
            if label[:1].isalpha() and is_total_label(label):
                labels_in_numbers[i] = (label, partial(self._not_a_number, block, row, 0))
                rows[i] = replace(row, cells=[*row.cells[:first], "", *row.cells[first + 1 :]])
        try:
            read = self._row_block(
                block, self._convert(as_columns(rows, self._columns)), as_columns(rows, self._labels)
            )
        except NotANumber as error:
            k, i = divmod(error.index, len(rows))
            raise self._not_a_number(block, rows[i], k) from None
        read.has_total_word[list(labels_in_numbers)] = True
        return replace(read, labels_in_numbers=labels_in_numbers, lacks_numbers=lacks_numbers)

    def _convert(self, texts: Sequence[pa.Array]) -> Array:
        """Convert columns of text to a matrix, and warn of the formatting that was removed. Raises `NotANumber`."""
        stripped, notes = cells.strip_formatting(pa.concat_arrays(texts))
        numbers = cells.to_numbers(stripped, self._mark)
        if cells.CURRENCY_NOTE in notes:
            self._check_currencies(texts)
        for note in sorted(notes):
            self._reading.warn("number_format", f"{note}.")
        return np.asarray(numbers.to_numpy(zero_copy_only=False)).reshape(len(texts), len(texts[0])).T

    def _check_currencies(self, texts: Sequence[pa.Array]) -> None:
        """Refuse a column that has held more than one currency sign, in this block or an earlier one."""
        for k, column in enumerate(texts):
            signs = self._currencies.setdefault(k, set())
            signs |= cells.currencies(column)
            if len(signs) > 1:
                mixture = " and ".join(sorted(signs))
                detail = f"column {quoted(self._names[k])} mixes {mixture}. Use one currency."
                raise self._reading.invalid("not_numeric", detail)

    def _not_a_number(self, block: TextBlock, row: Record, k: int) -> Exception:
        """Build the error for this row's cell in the `k`th numeric column."""
        value = row.cells[self._columns[k]]
        hint = ""
        if cells.kind_of(value) == "number":
            hint = f" with decimal={_MARK_NAMES[self._mark]}"
        return self._reading.invalid(
            "not_numeric",
            f"column {quoted(self._names[k])} has {quoted(value)} in line {self._reader.line_number(block, row)}, "
            f"which is not a number{hint}. Correct it, name the column in categorical if it holds labels, "
            "or leave it out with exclude.",
        )
