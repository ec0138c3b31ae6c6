"""Lines as records of cells, with their line numbers: slower than Arrow's reader, but it takes any line."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from app.formats.csv.cells import SHEET_ERRORS, Kind, kind_of

#: Stands for runs of spaces and tabs.
SPACE = " "
#: The delimiter of a file with one column. It is a control character that text does not hold.
NONE = "\x1f"


@dataclass
class Record:
    #: Its first line and the one after its last, counted from 0 in the lines given.
    line: int
    end: int
    cells: list[str]
    #: A quote was opened and never closed.
    unclosed: bool = False
    starts_quoted: bool = False

    @cached_property
    def kinds(self) -> list[Kind]:
        return [kind_of(cell) for cell in self.cells]

    @property
    def blank(self) -> bool:
        return not any(self.cells)

    @property
    def hashed(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith("#") and self.cells[0] not in SHEET_ERRORS

    def is_comment(self, width: int, text_first: bool) -> bool:
        """Where the first column is text, a full row may start with a label such as #12."""
        return self.hashed and not (text_first and len(self.cells) == width and self.cells[0][1:2].isalnum())


def squeeze(line: bytes) -> bytes:
    return b" ".join(line.split())


def records(lines: list[bytes], delimiter: str) -> Iterator[Record]:
    """Raises `csv.Error` on a cell of over 128 kB."""
    at = start = 0
    unclosed = False

    def feed() -> Iterator[str]:
        nonlocal at, unclosed
        while at < len(lines):
            line = squeeze(lines[at]) if delimiter == SPACE else lines[at].rstrip(b"\r\n")
            at += 1
            if at == start + 1 and line.startswith(b"#") and line.count(b'"') % 2:
                line = line.replace(b'"', b"")
            yield line.decode(errors="replace") + "\n"
        unclosed = at > start

    for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
        yield Record(start, at, [cell.strip() for cell in cells], unclosed, lines[start].startswith(b'"'))
        start = at
