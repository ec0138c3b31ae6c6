"""Cutting a CSV into blocks of lines, and telling its rows of data from comments, notes and repeated headers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pyarrow as pa

from sketchls.formats.csv.arrow_reader import ArrowReader, line_breaks, line_count
from sketchls.formats.csv.layout import Layout
from sketchls.formats.csv.records import Record, records
from sketchls.formats.csv.sheet_rows import SheetRows
from sketchls.formats.reading import Reading, counted, quoted
from sketchls.formats.text import line_blocks
from sketchls.solver import Array

MOST_WARNINGS = 10


@dataclass(frozen=True)
class TextBlock:
    """Whole lines of a CSV."""

    text: bytes
    #: The byte offset of `text` in the file.
    offset: int

    @property
    def extent(self) -> range:
        return range(self.offset, self.offset + len(self.text))


class BlockReader:
    """Reads the data lines of a CSV whose `Layout` is known, and reports the lines that it skips."""

    def __init__(self, view: memoryview, layout: Layout, reading: Reading) -> None:
        self.view = view
        self.layout = layout
        self.reading = reading
        self.sheet_rows = SheetRows(view, layout.delimiter, reading)
        #: Lines above the data as negative line numbers, and later ones as byte offsets.
        self._skipped = {-1 - row.line for row in layout.skipped}
        self._has_spacers = False
        reading.report.skipped_lines = len(self._skipped)
        titles = [row for row in layout.skipped if not row.starts_with_hash]
        if titles:
            if len(titles) > 1:
                skipped = f"{len(titles)} lines above the data were skipped, the last being {_excerpt(titles[-1])}"
            else:
                skipped = f"the line {_excerpt(titles[0])} above the data was skipped"
            reading.warn("lines_skipped", f"{skipped}. If that is wrong, set skip_rows and header.")
        for row in layout.commented_rows:
            self._warn_commented_row(row.line + 1, row)
        for offset, row in layout.footer.lines.items():
            self._skip(offset, row)
            is_note = not row.is_comment(layout.width, layout.text) and not row.repeats(layout.header)
            if is_note and len(reading.warnings) < MOST_WARNINGS:
                reading.warn("lines_skipped", f"the line {_excerpt(row)} under the table was skipped.")

    def _warn_commented_row(self, line: int, row: Record) -> None:
        advice = "If it is a row, remove the #."
        number = self.sheet_rows.describe(line)
        self.reading.warn("lines_skipped", f"line {number} ({_excerpt(row)}) was skipped as a comment. {advice}")

    def _split(self, offset: int, end: int, size: int) -> Iterator[TextBlock]:
        for text in line_blocks(self.view[offset:end], self.reading, size):
            yield TextBlock(text, offset)
            offset += len(text)

    def blocks(self, size: int) -> Iterator[TextBlock]:
        return self._split(self.layout.offset, self.layout.footer.offset, size)

    def sub_blocks(self, block: TextBlock) -> Iterator[TextBlock]:
        """Split a block into parts that are small enough to hold as Python objects."""
        return self._split(block.offset, block.offset + len(block.text), 2**19)

    def line_number(self, block: TextBlock, row: Record) -> str:
        return self.sheet_rows.describe(line_breaks(self.view[: block.offset]) + row.line + 1)

    def line_of_row(self, block: TextBlock, rows: int, row: int) -> str:
        """Return the line number in the file of data row `row`, of the `rows` in this block."""
        line = line_breaks(self.view[: block.offset]) + int(self.first_lines(block, rows)[row]) + 1
        return self.sheet_rows.describe(line)

    def first_lines(self, block: TextBlock, rows: int) -> Array:
        """Return the line on which each of a block's `rows` starts, counted from 0 within the block."""
        if line_count(block.text) == rows:
            return np.arange(rows)
        if not self.layout.empty_rows.blank:
            masks = [np.fromiter(map(bool, part.text.splitlines()), bool) for part in self.sub_blocks(block)]
            filled_lines = np.flatnonzero(np.concatenate(masks))
            if len(filled_lines) == rows:
                return filled_lines
        lines: list[int] = []
        lines_above = 0
        for part in self.sub_blocks(block):
            lines += [lines_above + row.line for row in self.parse_records(part)]
            lines_above += line_breaks(memoryview(part.text))
        # Where only text is read, Arrow takes a repeated header for a row.
        lines += [lines_above - 1] * (rows - len(lines))
        return np.array(lines[:rows], int)

    def texts(self, block: TextBlock, columns: Sequence[int]) -> list[pa.Array]:
        """Return these columns of a block as strings, by Arrow's reader if it can parse the block."""
        parsed = ArrowReader(self.layout, (), columns).read(block.text)
        if parsed:
            return parsed[1]
        parts = [as_columns(self.parse_records(part), columns) for part in self.sub_blocks(block)]
        return [pa.concat_arrays(chunks) for chunks in zip(*parts, strict=True)]

    def parse_records(self, block: TextBlock) -> list[Record]:
        """Parse a block with Python's reader, dropping comments, repeated headers and empty lines that are no rows."""
        layout = self.layout
        lines = block.text.splitlines(keepends=True)
        offsets = list(accumulate(map(len, lines), initial=block.offset))
        rows = []
        for row in records(lines, layout.delimiter):
            if row.unclosed:
                raise self.reading.damaged(f"a quote in line {self.line_number(block, row)} is never closed")
            if row.is_comment(layout.width, layout.text) or row.repeats(layout.header):
                self._skip(offsets[row.line], row)
            elif not row.blank:
                rows.append(row)
            elif not layout.empty_rows.include(row, lines):
                continue
            elif layout.empty_rows.are_spacers and not (row.starts_quoted and layout.width == 1):
                self._skip_spacer(block, row)
            else:
                row.cells = [""] * layout.width
                rows.append(row)
        for row in rows:
            if len(row.cells) != layout.width or layout.blank:
                self._fit_to_width(block, row)
        return rows

    def _skip(self, offset: int, row: Record) -> None:
        """Count a skipped line by its offset, as it may be read again, and warn if it is a row behind a #."""
        self._skipped.add(offset)
        self.reading.report.skipped_lines = len(self._skipped)
        may_warn = len(self.reading.warnings) < MOST_WARNINGS
        if may_warn and row.starts_with_hash and row.looks_like_data(self.layout.width, self.layout.text):
            self._warn_commented_row(line_breaks(self.view[:offset]) + 1, row)

    def _skip_spacer(self, block: TextBlock, row: Record) -> None:
        if not self._has_spacers:
            self._has_spacers = True
            self.reading.warn(
                "lines_skipped",
                f"line {self.line_number(block, row)} is empty, and was skipped with any others like it. "
                "If it is a row of missing values, the rows under it have moved up.",
            )

    def _fit_to_width(self, block: TextBlock, row: Record) -> None:
        """Pad or trim a row to the table's width. Rows may differ in their trailing delimiters, and in nothing else."""
        layout = self.layout
        count = len(row.cells)
        if any(row.cells[layout.width :]) or not layout.blank.issuperset(range(count, layout.width)):
            raise self.reading.invalid(
                "ragged_rows",
                f"line {self.line_number(block, row)} ({_excerpt(row)}) has {counted(count, 'cell')}, but rows have "
                f"{layout.width}. Correct it, or set delimiter or skip_rows if they were guessed wrongly.",
            )
        row.cells = (row.cells + [""] * layout.width)[: layout.width]
        if any(row.cells[j] for j in layout.blank):
            raise self.reading.invalid(
                "ragged_rows",
                f"line {self.line_number(block, row)} has a value in a column that has no name and is empty above it. "
                "Give the column a name in a header.",
            )


def _excerpt(row: Record) -> str:
    return quoted(" ".join(row.cells[:30]).strip())


def as_columns(rows: Sequence[Record], columns: Sequence[int]) -> list[pa.Array]:
    return [pa.array([row.cells[j] for row in rows], pa.string()) for j in columns]
