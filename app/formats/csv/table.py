"""A CSV file as a table of numbers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from app.config.errors import InvalidInput
from app.formats.columns import Column, ColumnTable
from app.formats.csv import cells
from app.formats.csv.blocks import BlockReader, TextBlock, as_columns
from app.formats.csv.cells import Evidence, NotANumber
from app.formats.csv.layout import find_layout
from app.formats.csv.records import NONE, Record
from app.formats.csv.totals import without_total
from app.formats.reading import Reading, quoted
from app.formats.tables import Cell, Groups, Numbers, RowLabels, cell, columns_in
from app.runtime.memory import VALUE
from solver import Notice

BLOCK_BYTES = 2**24
#: Memory for each byte of a block while it is parsed: its text, Arrow's copy and parsed cells, and the numbers twice.
QUICK_COST = 7
_MARK_NAMES = {".": "point", ",": "comma"}


class CsvTable(ColumnTable):
    def __init__(self, view: memoryview, reading: Reading) -> None:
        self._layout = layout = find_layout(view, reading)
        self._reader = BlockReader(view, layout, reading)
        self._currencies: dict[int, set[str]] = {}
        names = layout.names and [name or f"Unnamed: {j}" for j, name in enumerate(layout.names)]
        super().__init__(reading, None, layout.width, names)
        self.other = {j: f"text, such as {quoted(example)}" for j, example in layout.text.items()}
        self.blank = layout.blank
        for j, name in enumerate((names or [])[:-1]):
            if not re.fullmatch(r"Unnamed: [0-9]+", name):
                break
            if j not in self.blank:
                self.index.add(j)
        if self.blank and not names:
            reading.warn("empty_column", "columns with no values, at the start or end of each line, were left out.")

    def _texts(self, block: TextBlock, columns: Sequence[int]) -> list[pa.Array]:
        quick = self._reader.quickly(block, columns, None)
        if quick is not None:
            return [column.combine_chunks() for column in quick]
        parts = [as_columns(self._reader.carefully(part), columns) for part in self._reader.smaller(block)]
        return [pa.concat_arrays(chunks) for chunks in zip(*parts, strict=True)]

    def _evidence(self, columns: Sequence[int], size: int) -> Evidence:
        """From the sample, and then from as much of the file as it takes to settle the decimal mark."""
        evidence = Evidence()
        evidence.add(pa.array([row.cells[j] for row in self._layout.sample for j in columns], pa.string()))
        for block in self._reader.blocks(size) if not evidence.only else ():
            # Between commas, a number can hold one only inside quotes.
            if b'"' in block.text if self._layout.delimiter == "," else b"," in block.text or b"." in block.text:
                evidence.add(pa.concat_arrays(self._texts(block, columns)))
            if evidence.only:
                break
        return evidence

    def _decimal_mark(self, columns: Sequence[int], size: int) -> str:
        if self.reading.options.decimal:
            return self.reading.options.decimal
        evidence, delimiter = self._evidence(columns, size), self._layout.delimiter
        doubt = evidence.either.get(",") or (evidence.either.get(".") if delimiter != "," else None)
        marks = list(evidence.only)
        if not marks and doubt:
            others = [j for j in range(self.width) if j not in self.other and j not in self.blank]
            marks = list(self._evidence(others, size).only) if len(others) > len(columns) else []
            if len(marks) != 1 and ("," in doubt or delimiter == ";"):
                raise self.reading.invalid(
                    "ambiguous_number",
                    f"{quoted(doubt)} reads two ways, as its mark may be the decimal one or may group thousands, "
                    "and no other cell settles it. Set decimal=point or decimal=comma.",
                )
            if len(marks) != 1:
                marks = ["."]
                if delimiter != NONE:
                    self.reading.warn("decimal_guessed", f"{quoted(doubt)} was read with a decimal point. See decimal.")
        if len(marks) > 1:
            raise self.reading.invalid(
                "ambiguous_number",
                f"the table mixes decimal marks, as in {quoted(evidence.only['.'])} and {quoted(evidence.only[','])}. "
                "Use one, and set decimal=point or decimal=comma to find the cells that differ.",
            )
        self.reading.report.guessed["decimal"] = mark = marks[0] if marks else "."
        return mark

    def _convert(self, j: int, texts: pa.Array, mark: str) -> pa.ChunkedArray:
        bare, notes = cells.bare(texts)
        numbers = cells.to_numbers(bare, mark)
        if notes:
            signs = self._currencies.setdefault(j, set())
            signs |= cells.currencies(texts)
            if len(signs) > 1:
                raise self.reading.invalid(
                    "not_numeric",
                    f"column {quoted(self.label(j))} mixes {' and '.join(sorted(signs))}. Use one currency.",
                )
        for note in sorted(notes):
            self.reading.warn("number_format", f"{note}.")
        return pa.chunked_array([numbers])

    def _not_a_number(self, block: TextBlock, row: Record, j: int, mark: str) -> Exception:
        value = row.cells[j]
        misfit = f" with decimal={_MARK_NAMES[mark]}" if cells.kind_of(value) == "number" else ""
        return self.reading.invalid(
            "not_numeric",
            f"column {quoted(self.label(j))} has {quoted(value)} in line {self._reader.line_number(block, row)}, "
            f"which is not a number{misfit}. Correct it, or leave the column out with exclude.",
        )

    def _numbers(self, block: TextBlock, columns: Sequence[int], mark: str) -> list[pa.ChunkedArray]:
        if (quick := self._reader.quickly(block, columns, mark)) is not None:
            return quick
        if (texts := self._reader.quickly(block, columns, None)) is not None:
            with suppress(NotANumber):
                return [self._convert(j, text.combine_chunks(), mark) for j, text in zip(columns, texts, strict=True)]
        parts: list[list[pa.Array]] = [[] for _ in columns]
        for part in self._reader.smaller(block):
            quick = self._reader.quickly(part, columns, mark) or self._carefully(part, columns, mark)
            for chunks, column in zip(parts, quick, strict=True):
                chunks += column.chunks
        return [pa.chunked_array(chunks, pa.float64()) for chunks in parts]

    def _carefully(self, block: TextBlock, columns: Sequence[int], mark: str) -> list[pa.ChunkedArray]:
        rows, numbers = self._reader.carefully(block), []
        for j, texts in zip(columns, as_columns(rows, columns), strict=True):
            try:
                numbers.append(self._convert(j, texts, mark))
            except NotANumber as error:
                raise self._not_a_number(block, rows[error.row], j, mark) from None
        return numbers

    def _read_blocks(self, columns: Sequence[int], size: int) -> Iterator[list[pa.ChunkedArray]]:
        mark = self._decimal_mark(columns, size)
        blocks = (self._numbers(block, columns, mark) for block in self._reader.blocks(size))
        return without_total(blocks, self._reader.view, self.reading)

    def read(self, columns: Sequence[int], start: int, stop: int | None) -> list[Column]:
        self.reading.memory.claim(QUICK_COST * min(len(self._reader.view), BLOCK_BYTES))
        gathered: list[list[pa.Array]] = [[] for _ in columns]
        rows = 0
        for values in self._read_blocks(columns, BLOCK_BYTES):
            rows += len(values[0])
            self.reading.describe(rows, len(columns))
            self.reading.check_decoded(VALUE * rows * len(columns))
            self.reading.memory.claim(VALUE * len(values[0]) * len(columns))
            for chunks, column in zip(gathered, values, strict=True):
                chunks += column.chunks
        self.rows = rows
        return [pa.chunked_array(chunks, pa.float64())[start:stop] for chunks in gathered]

    def load(self, groups: Groups, start: int = 0, stop: int | None = None) -> list[Numbers]:
        return self.numbers(groups, self.read(columns_in(groups), start, stop), start)

    def blocks(self, groups: Groups, block_bytes: int) -> Iterator[list[Numbers]]:
        start = 0
        for values in self._read_blocks(columns_in(groups), block_bytes // 2):
            yield self.numbers(groups, values, start, join=True)
            start += len(values[0])

    def row_labels(self) -> RowLabels:
        texts = [self._texts(block, sorted(self.index)) for block in self._reader.blocks(BLOCK_BYTES)]
        return [pa.chunked_array(level) for level in zip(*texts, strict=True)]

    def count(self) -> int:
        if self.rows is None:
            self.reading.memory.claim(QUICK_COST * min(len(self._reader.view), BLOCK_BYTES))
            column = min(set(range(self.width)) - self.blank)
            self.rows = sum(len(self._texts(block, [column])[0]) for block in self._reader.blocks(2**20))
        return self.rows

    def head(self, rows: int) -> list[list[Cell]]:
        """A cell that cannot be read as a number, or not in one way only, stays as it is written."""
        sample = self._layout.sample[:rows]
        shown = [[cell(row.cells[j] or None) for row in sample] for j in range(self.width)]
        numeric = [j for j in range(self.width) if j not in self.other and j not in self.blank]
        try:
            mark = self._decimal_mark(numeric, 2**20)
        except InvalidInput as doubt:  # a solve on other columns may have none
            self.reading.warnings.append(Notice(doubt.code, doubt.detail))
            return shown
        places = [(j, i) for j in numeric for i in range(len(sample))]
        bare = cells.bare(pa.array([sample[i].cells[j] for j, i in places], pa.string()))[0]
        readable = cells.are_numbers(bare, mark).fill_null(True)
        numbers = cells.to_numbers(pc.if_else(readable, bare, None), mark)
        for (j, i), is_read, number in zip(places, readable.to_pylist(), numbers.to_pylist(), strict=True):
            if is_read:
                shown[j][i] = cell(number)
        return shown
