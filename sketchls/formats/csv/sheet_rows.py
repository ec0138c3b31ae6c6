"""The row that a spreadsheet shows a line of a CSV in. The two differ below a cell that holds a line break."""

import numpy as np

from sketchls.formats.csv.arrow_reader import line_breaks
from sketchls.formats.csv.records import records
from sketchls.formats.reading import Reading
from sketchls.formats.text import line_blocks
from sketchls.solver import Array

_BLOCK_BYTES = 2**19
#: Memory for each byte of a block while it is split into lines, which may be very short.
_SPLIT_COST = 24
#: A line's number, as a Python integer in a list and in an array.
_NUMBER_BYTES = 48


class SheetRows:
    """Lines and rows both count from 1. The file is read once, and only as far as is needed."""

    def __init__(self, view: memoryview, delimiter: str, reading: Reading) -> None:
        self._view = view
        self._delimiter = delimiter
        self._reading = reading
        self._bytes_read = 0
        self._lines_read = 0
        #: The lines that start inside a quoted cell, in order.
        self._continuations: list[int] = []

    def of_lines(self, lines: Array) -> Array:
        """Return the row that holds each of these lines."""
        self._read_to(int(lines.max(initial=0)))
        rows: Array = lines - np.searchsorted(self._continuations, lines, side="right")
        return rows

    def describe(self, line: int) -> str:
        """Spell a line's number for a message, with its row if that is another."""
        (row,) = self.of_lines(np.array([line]))
        if row == line:
            return str(line)
        return f"{line} (row {row} in a spreadsheet)"

    def _read_to(self, last_line: int) -> None:
        blocks = line_blocks(self._view[self._bytes_read :], self._reading, _BLOCK_BYTES)
        while self._lines_read < last_line and self._bytes_read < len(self._view):
            text = next(blocks)
            if b'"' in text:
                self._find_continuations(text)
            self._bytes_read += len(text)
            self._lines_read += line_breaks(memoryview(text))

    def _find_continuations(self, text: bytes) -> None:
        self._reading.memory.claim_scratch(_SPLIT_COST * min(len(text), _BLOCK_BYTES))
        lines = text.splitlines(keepends=True)
        if not any(line.count(b'"') % 2 for line in lines):
            return
        first_line = self._lines_read + 1
        known = len(self._continuations)
        for record in records(lines, self._delimiter):
            if not record.unclosed:
                self._continuations.extend(range(first_line + record.line + 1, first_line + record.end))
        self._reading.memory.claim(_NUMBER_BYTES * (len(self._continuations) - known))
