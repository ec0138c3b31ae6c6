"""One block of a CSV's lines as columns: by Arrow's reader if the lines are all plain rows, or else one by one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from app.formats.csv.cells import MISSING
from app.formats.csv.layout import Layout
from app.formats.csv.records import SPACE, Record, records, squeeze
from app.formats.reading import Reading, counted, quoted
from app.formats.text import line_blocks


@dataclass(frozen=True)
class TextBlock:
    text: bytes
    #: Its place in the file.
    offset: int
    is_last: bool


class BlockReader:
    def __init__(self, view: memoryview, layout: Layout, reading: Reading) -> None:
        self.view, self.layout, self.reading = view, layout, reading
        self._skipped = {-1 - row.line for row in layout.skipped}
        reading.report.skipped_lines = len(self._skipped)
        if titles := [row for row in layout.skipped if not row.hashed]:
            skipped = (
                f"{len(titles)} lines above the data were skipped, the last being {_shown(titles[-1])}"
                if len(titles) > 1
                else f"the line {_shown(titles[0])} above the data was skipped"
            )
            reading.warn("lines_skipped", f"{skipped}. If that is wrong, set skip_rows and header.")

    def _cut(self, offset: int, end: int, size: int) -> Iterator[TextBlock]:
        for text in line_blocks(self.view[offset:end], self.reading, size):
            # Notes under the table may start in the block before the last.
            yield TextBlock(text, offset, offset + len(text) + 4096 >= len(self.view))
            offset += len(text)

    def blocks(self, size: int) -> Iterator[TextBlock]:
        return self._cut(self.layout.offset, len(self.view), size)

    def smaller(self, block: TextBlock) -> Iterator[TextBlock]:
        """Parts of a block that are small enough to hold as Python objects."""
        return self._cut(block.offset, block.offset + len(block.text), 2**19)

    def line_number(self, block: TextBlock, row: Record) -> int:
        before = line_blocks(self.view[: block.offset], self.reading)
        return sum(len(text.splitlines()) for text in before) + row.line + 1

    def quickly(self, block: TextBlock, columns: Sequence[int], mark: str | None) -> list[pa.ChunkedArray] | None:
        """The columns as numbers with this decimal mark, or as text. None if the block needs a closer look."""
        layout, text = self.layout, block.text
        if b"#" in text and (text.startswith(b"#") or b"\n#" in text or b"\r#" in text):
            return None
        if layout.delimiter == SPACE:
            text = b"\n".join(map(squeeze, text.splitlines()))
        has_quotes = b'"' in text
        names = [str(j) for j in range(layout.width)]
        types = {names[j]: pa.null() for j in layout.blank}
        types |= {names[j]: pa.float64() if mark else pa.string() for j in columns}
        # Arrow's threads may outlive a failed read, and must not be left holding a Python object.
        copy = pa.allocate_buffer(len(text))
        memoryview(copy).cast("B")[:] = text
        try:
            table = pyarrow.csv.read_csv(
                copy,
                pyarrow.csv.ReadOptions(column_names=names, block_size=max(2**21, 1000 * layout.width)),
                pyarrow.csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=has_quotes),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=MISSING, decimal_point=mark or "."
                ),
            )
        except pa.ArrowInvalid:
            return None
        # An open quote swallows the lines after it without complaint.
        if has_quotes and len(table) != len(text.rstrip(b"\r\n").splitlines()):
            return None
        table = table.combine_chunks()
        values = [table.column(names[j]) for j in columns]
        filled = np.zeros(len(table), bool)
        for column in values:
            if mark and not column.null_count:
                return values
            present = column.is_valid() if mark else pc.not_equal(pc.utf8_trim_whitespace(column), "")
            filled |= present.to_numpy(zero_copy_only=False)
            if filled.all():
                return values
        return None  # a row that is empty in these columns may be a blank one

    def carefully(self, block: TextBlock) -> list[Record]:
        """The rows of data, without blank lines, comments, repeats of the header, and notes at the end."""
        layout = self.layout
        lines = block.text.splitlines(keepends=True)
        offsets = list(accumulate(map(len, lines), initial=block.offset))
        rows = []
        for row in records(lines, layout.delimiter):
            if row.unclosed:
                raise self.reading.damaged(f"a quote in line {self.line_number(block, row)} is never closed")
            if row.is_comment(layout.width, 0 in layout.text) or row.cells == layout.names:
                self._skip(offsets[row.line])
            elif not row.blank or (layout.width == 1 and lines[row.line].strip() == b'""'):
                rows.append(row)
        while block.is_last and rows and self._is_note(rows[-1]):
            note = rows.pop()
            self._skip(offsets[note.line])
            if len(self.reading.warnings) < 10:
                self.reading.warn("lines_skipped", f"the line {_shown(note)} under the table was skipped.")
        for row in rows:
            if len(row.cells) != layout.width or layout.blank:
                self._fit(block, row)
        return rows

    def _skip(self, offset: int) -> None:
        """A line may be read more than once, so they are counted by their places."""
        self._skipped.add(offset)
        self.reading.report.skipped_lines = len(self._skipped)

    def _is_note(self, row: Record) -> bool:
        if (
            self.layout.width == 1
            or "number" in row.kinds
            or row.kinds[0] != "word"
            or row.cells[0][0] in "+.0123456789"
        ):
            return False
        return len(row.cells) != self.layout.width or (0 not in self.layout.text and not any(row.cells[1:]))

    def _fit(self, block: TextBlock, row: Record) -> None:
        """Rows may differ in their trailing delimiters, and in nothing else."""
        layout, count = self.layout, len(row.cells)
        if any(row.cells[layout.width :]) or not layout.blank.issuperset(range(count, layout.width)):
            raise self.reading.invalid(
                "ragged_rows",
                f"line {self.line_number(block, row)} ({_shown(row)}) has {counted(count, 'cell')}, but rows have "
                f"{layout.width}. Correct it, or set delimiter or skip_rows if they were guessed wrongly.",
            )
        row.cells = (row.cells + [""] * layout.width)[: layout.width]
        if any(row.cells[j] for j in layout.blank):
            raise self.reading.invalid(
                "ragged_rows",
                f"line {self.line_number(block, row)} has a value in a column that has no name and is empty above it. "
                "Give the column a name in a header.",
            )


def _shown(row: Record) -> str:
    return quoted(" ".join(row.cells[:30]).strip())


def as_columns(rows: Sequence[Record], columns: Sequence[int]) -> list[pa.Array]:
    return [pa.array([row.cells[j] for row in rows], pa.string()) for j in columns]
