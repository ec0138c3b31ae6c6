"""A CSV file as a table of numbers."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from sketchls.core.memory import VALUE, Memory, Sink, csr_bytes
from sketchls.errors import DamagedFile, InvalidProblem, LimitExceeded
from sketchls.formats.cell_texts import texts_of
from sketchls.formats.columns import missing_value
from sketchls.formats.csv import cells
from sketchls.formats.csv.arrow_reader import are_empty, line_breaks
from sketchls.formats.csv.blocks import BlockReader, TextBlock
from sketchls.formats.csv.cells import DecimalEvidence
from sketchls.formats.csv.labels import cell_labels
from sketchls.formats.csv.layout import find_layout
from sketchls.formats.csv.numbers import NumberReader
from sketchls.formats.csv.records import NONE
from sketchls.formats.labels import CODE_BYTES, Labels, joined
from sketchls.formats.reading import Reading, quoted
from sketchls.formats.tables import (
    Cell,
    ColumnGroups,
    Csr,
    EmptyLines,
    NumericMatrix,
    RowLabels,
    Table,
    cell,
    columns_in,
)
from sketchls.formats.threads import thread_count
from sketchls.formats.totals import LABEL_COLUMNS, RowBlock, without_totals
from sketchls.solver import Array, Notice

#: A block of this size stays in cache while it is parsed.
BLOCK_BYTES = 2**21
#: A wide table's block has so many bytes for each column instead, up to a maximum, so that it holds enough rows.
COLUMN_BYTES = 2**11
MOST_BLOCK_BYTES = 2**24
#: Memory for each byte of a block while it is parsed: its text, Arrow's copy and parsed cells, and the numbers twice.
PARSE_COST = 7
#: The same where every cell is read as text and then searched, for which a block is smaller.
TEXT_COST = 40
TEXT_BLOCK_BYTES = 2**19


@dataclass(frozen=True)
class _Span:
    """Where a block of rows was read from: the `extent` and `kept` of a `RowBlock`, and its number of rows."""

    extent: range
    kept: Array | None
    rows: int


class CsvTable(Table):
    """A CSV in memory. Its number of rows is unknown until it is read, and rows of totals are left out."""

    untyped = True

    def __init__(self, view: memoryview, reading: Reading, point_columns: Collection[int] = ()) -> None:
        #: Columns that are known to have a decimal point, as a workbook's numbers do, so that 1.234 is not in doubt.
        self._point_columns = point_columns
        layout = find_layout(view, reading)
        self._layout = layout
        self._reader = BlockReader(view, layout, reading)
        self._index: list[pa.ChunkedArray] = []
        #: The columns that show which rows are totals, for when labels are read without them.
        self._total_columns: list[int] = []
        #: The columns that were last read as numbers, which decided what is a total, and the blocks of that read.
        self._last_columns: Sequence[int] = ()
        self._spans: list[_Span] = []
        names = layout.names and [name or f"Unnamed: {j}" for j, name in enumerate(layout.names)]
        super().__init__(reading, None, layout.width, names)
        self.non_numeric = {j: f"text, such as {quoted(example)}" for j, example in layout.text.items()}
        self.blank = layout.blank
        self.text_columns = set(layout.text)
        for j, name in enumerate((names or [])[:-1]):
            if not re.fullmatch(r"Unnamed: [0-9]+", name):
                break
            if j not in self.blank:
                self.index.add(j)
        if not self.index:  # or a row would have its label
            self.spare_rows = layout.footer.spare_rows
        if self.blank and not names:
            reading.warn("empty_column", "columns with no values, at the start or end of each line, were left out.")

    def _decimal_evidence(self, columns: Sequence[int], size: int) -> DecimalEvidence:
        """Gather evidence on the decimal mark from the sample, and then from as much of the file as settles it."""
        evidence = DecimalEvidence()
        if any(j in self._point_columns for j in columns):
            evidence.add(pa.array(["0.5"]))
        evidence.add(pa.array([row.cells[j] for row in self._layout.sample for j in columns], pa.string()))
        if evidence.only:
            return evidence
        # Between commas, a number can hold one only inside quotes.
        signs = [b'"'] if self._layout.delimiter == "," else [b",", b"."]
        for block in self._reader.blocks(size):
            if any(sign in block.text for sign in signs):
                evidence.add(pa.concat_arrays(self._reader.texts(block, columns)))
            if evidence.only:
                break
        return evidence

    def _decimal_mark(self, columns: Sequence[int], size: int) -> str:
        """Return the decimal mark of these columns: the option's, or else the one that their cells imply.

        If they hold only cells such as 1,234, the other numeric columns decide. Raises if the mark stays ambiguous.
        """
        if self.reading.options.decimal:
            return self.reading.options.decimal
        evidence = self._decimal_evidence(columns, size)
        delimiter = self._layout.delimiter
        ambiguous_cell = evidence.either.get(",")
        if not ambiguous_cell and delimiter != ",":
            ambiguous_cell = evidence.either.get(".")
        marks = list(evidence.only)
        if not marks and ambiguous_cell:
            others = [j for j in range(self.width) if j not in self.non_numeric and j not in self.blank]
            if len(others) > len(columns):
                marks = list(self._decimal_evidence(others, size).only)
            if len(marks) != 1 and ("," in ambiguous_cell or delimiter == ";"):
                raise self.reading.invalid(
                    "ambiguous_number",
                    f"{quoted(ambiguous_cell)} reads two ways, as its mark may be the decimal one or may group "
                    "thousands, and no other cell settles it. Set decimal=point or decimal=comma.",
                )
            if len(marks) != 1:
                marks = ["."]
                if delimiter != NONE:
                    self.reading.warn(
                        "decimal_guessed", f"{quoted(ambiguous_cell)} was read with a decimal point. See decimal."
                    )
        if len(marks) > 1:
            raise self.reading.invalid(
                "ambiguous_number",
                f"the table mixes decimal marks, as in {quoted(evidence.only['.'])} and {quoted(evidence.only[','])}. "
                "Use one, and set decimal=point or decimal=comma to find the cells that differ.",
            )
        mark = marks[0] if marks else "."
        self.reading.report.guessed["decimal"] = mark
        return mark

    def _label_columns(self, columns: Sequence[int]) -> list[int]:
        """Return the columns to search for a word such as Total: the index, and the first few that label a row."""
        taken = {*columns, *self.blank}
        others = sorted({*self.non_numeric, *range(columns[0])} - taken - self.index)
        return [*sorted(self.index - taken), *others[:LABEL_COLUMNS]]

    def _row_blocks(
        self, columns: Sequence[int], size: int, threads: int, kept: Sequence[int] = ()
    ) -> Iterator[RowBlock]:
        """Yield `columns` as numbers and `kept` as text, without totals. Raises at a missing value, if that is an
        error.
        """
        self._last_columns = columns
        self._spans = []
        if not columns:
            yield from self._text_blocks(size, kept)
            return
        names = [self.column_name(j) for j in columns]
        mark = self._decimal_mark(columns, size)
        reader = NumberReader(self._reader, columns, names, self._label_columns(columns), mark, kept)
        start = 0
        is_top = True
        for block in without_totals(reader.blocks(size, threads), self.reading):
            self._spans.append(_Span(block.extent, block.kept, len(block.values)))
            if self.reading.options.missing == "error":
                absent = np.isnan(block.values)
                if self.reading.expected.rows == "predicted":
                    was_top = is_top
                    is_top = is_top and bool(absent.all())
                    absent[_placeholders(block, was_top)] = False
                if absent.any():
                    k = int(absent.any(axis=0).argmax())
                    row = start + int(absent[:, k].argmax())
                    raise self.with_sheet_row(missing_value(self.reading, names[k], row), row)
            yield block
            start += len(block.values)

    def _text_blocks(self, size: int, kept: Sequence[int]) -> Iterator[RowBlock]:
        """Yield the `kept` columns as text. With no numbers to add up, no row is a total."""
        for block in self._reader.blocks(size):
            texts = self._reader.texts(block, [*sorted(self.index), *kept])
            rows = RowBlock.of(np.empty((len(texts[0]), 0)), texts[: len(self.index)], int)
            self._spans.append(_Span(block.extent, None, len(rows.values)))
            yield replace(rows, cells=texts[len(self.index) :])

    def load(self, groups: ColumnGroups, start: int = 0, stop: int | None = None) -> list[NumericMatrix]:
        return self.load_with_labels(groups, (), start, stop)[0]

    def load_with_labels(
        self, groups: ColumnGroups, labelled: Sequence[int], start: int = 0, stop: int | None = None
    ) -> tuple[list[NumericMatrix], list[Labels]]:
        """Parse the whole file in one pass, which also fixes `rows`, and return rows `start` to `stop`."""
        columns = columns_in(groups) or self._total_columns
        reading = self.reading
        length = len(self._reader.view)
        size = min(max(BLOCK_BYTES, COLUMN_BYTES * self.width), MOST_BLOCK_BYTES)
        threads = thread_count()
        threads = min(threads, 2 * MOST_BLOCK_BYTES // size)
        reading.memory.claim(PARSE_COST * min(length, size * (threads + 1)))
        positions = _group_positions(groups, columns)
        rows = 0
        sinks = [Sink(Memory(reading.memory.account)) for _ in groups]
        index: list[list[pa.Array]] = [[] for _ in self.index.difference(columns)]
        label_chunks: list[list[Labels]] = [[] for _ in labelled]
        for block in self._row_blocks(columns, size, threads, labelled):
            rows += len(block.values)
            reading.describe(rows, len(columns))
            reading.check_decoded(VALUE * rows * len(columns))
            for sink, position in zip(sinks, positions, strict=True):
                sink.write(block.values[:, position].ravel().view(np.uint8).data)
            for level, labels in zip(index, block.labels, strict=False):
                reading.memory.claim(labels.nbytes)
                level.append(labels)
            for chunks, texts in zip(label_chunks, block.cells, strict=True):
                chunks.append(cell_labels(texts))
                reading.memory.claim(CODE_BYTES * len(texts) + 2 * chunks[-1].values.nbytes)
        self.rows = rows
        self._index = [pa.chunked_array(level, pa.string()) for level in index]
        matrices = (np.frombuffer(sink.finish(), np.float64) for sink in sinks)
        shaped = (values.reshape(rows, len(group))[start:stop] for values, group in zip(matrices, groups, strict=True))
        return list(shaped), [joined(chunks)[start:stop] for chunks in label_chunks]

    def label_blocks(self, groups: ColumnGroups, labelled: Sequence[int]) -> Iterator[list[Labels]]:
        for block in self._row_blocks(columns_in(groups), BLOCK_BYTES, 1, labelled):
            yield [cell_labels(texts) for texts in block.cells]

    def blocks(self, groups: ColumnGroups, block_bytes: int) -> Iterator[list[NumericMatrix]]:
        columns = columns_in(groups)
        positions = _group_positions(groups, columns)
        threads = min(thread_count(), 2)
        for block in self._row_blocks(columns, block_bytes // (2 * threads), threads):
            yield [block.values[:, position] for position in positions]

    def sheet_rows(self, rows: Array) -> Array | None:
        view = self._reader.view
        self.reading.memory.claim_scratch(TEXT_COST * min(len(view), TEXT_BLOCK_BYTES))
        lines = [np.zeros(0, int)]
        first_row = 0
        offset = 0
        lines_above = 0
        for span in self._spans:
            low, high = np.searchsorted(rows, [first_row, first_row + span.rows])
            if high > low:
                lines_above += line_breaks(view[offset : span.extent.start])
                offset = span.extent.start
                lines.append(lines_above + 1 + self._first_lines(span)[rows[low:high] - first_row])
            first_row += span.rows
        found = np.concatenate(lines)
        if len(found) < len(rows):  # the empty lines at the end, which a file that is paired with this one made rows
            return None
        return self._reader.sheet_rows.of_lines(found)

    def _first_lines(self, span: _Span) -> Array:
        """Return the line on which each row of a span starts, counted from 0 within it."""
        block = TextBlock(bytes(self._reader.view[span.extent.start : span.extent.stop]), span.extent.start)
        if span.kept is None:
            return self._reader.first_lines(block, span.rows)
        return np.asarray(self._reader.first_lines(block, len(span.kept))[span.kept])

    def cell_texts(self, columns: Sequence[int]) -> list[list[str | None]]:
        """Read the file again with the same columns as numbers, so that the same rows are left out."""
        memory = self.reading.memory
        memory.claim_scratch(TEXT_COST * min(len(self._reader.view), TEXT_BLOCK_BYTES))
        texts: list[list[str | None]] = [[] for _ in columns]
        for block in self._row_blocks(self._last_columns, TEXT_BLOCK_BYTES, 1, columns):
            for column, block_cells in zip(texts, block.cells, strict=True):
                column += texts_of(pa.chunked_array([pc.utf8_trim_whitespace(block_cells)]), memory)
        return texts

    def gap_blocks(self, columns: Sequence[int]) -> Iterator[Csr]:
        """Totals are left out as a solve would, unless a column that starts as numbers cannot be read as such."""
        self.reading.memory.claim_scratch(TEXT_COST * min(len(self._reader.view), TEXT_BLOCK_BYTES))
        options = self.reading.options
        self.reading.options = options.model_copy(update={"missing": "drop"})
        try:
            return iter(self._gap_blocks(columns, [j for j in columns if j not in self.non_numeric]))
        except InvalidProblem as error:
            if error.code not in ("not_numeric", "ambiguous_number"):
                raise
            return iter(self._gap_blocks(columns, []))
        finally:
            self.reading.options = options

    def _gap_blocks(self, columns: Sequence[int], numeric: Sequence[int]) -> list[Csr]:
        """Read those of `columns` that are in `numeric` as numbers, and the others as text."""
        is_numeric = np.isin(columns, numeric)
        text_places = np.flatnonzero(~is_numeric).tolist()
        others = [columns[k] for k in text_places]
        blocks = []
        for block in self._row_blocks(numeric, TEXT_BLOCK_BYTES, 1, others):
            gaps = np.empty((len(block.values), len(columns)), bool)
            gaps[:, is_numeric] = np.isnan(block.values)
            for k, texts in zip(text_places, block.cells, strict=True):
                # Among words, NA and its like are labels.
                markers = ("", *cells.SHEET_ERRORS) if columns[k] in self.non_numeric else cells.MISSING
                gaps[:, k] = pc.is_in(pc.utf8_trim_whitespace(texts), pa.array(markers))
            self.reading.memory.claim(csr_bytes(len(gaps), int(gaps.sum())))
            blocks.append(scipy.sparse.csr_array(gaps))
        return blocks

    def row_labels(self) -> RowLabels:
        if len(self._index) == len(self.index):
            return self._index
        # Some of the index was read as numbers.
        texts = [self._reader.texts(block, sorted(self.index)) for block in self._reader.blocks(BLOCK_BYTES)]
        return [pa.chunked_array(level) for level in zip(*texts, strict=True)]

    def resolve_row_count(self, groups: ColumnGroups) -> None:
        self.load(groups, 0, 0)
        self._total_columns = columns_in(groups)

    def row_count(self) -> int:
        if self.rows is None:
            self.reading.memory.claim(PARSE_COST * min(len(self._reader.view), MOST_BLOCK_BYTES))
            column = min(set(range(self.width)) - self.blank)
            self.rows = sum(len(self._reader.texts(block, [column])[0]) for block in self._reader.blocks(2**20))
        return self.rows

    def empty_lines(self) -> EmptyLines:
        self.reading.memory.claim_scratch(PARSE_COST * min(len(self._reader.view), BLOCK_BYTES))
        columns = sorted(set(range(self.width)) - self.blank)
        masks = [are_empty(self._reader.texts(block, columns)) for block in self._reader.blocks(BLOCK_BYTES)]
        rows = np.flatnonzero(np.concatenate([np.zeros(0, bool), *masks]))
        lines_above = 0 if self.names else self._layout.line
        return EmptyLines(rows, lines_above + self.spare_rows)

    def skip_empty_lines(self) -> None:
        self._layout = replace(self._layout, empty_rows=replace(self._layout.empty_rows, are_spacers=True))
        self._reader.layout = self._layout
        self.spare_rows = 0
        self.rows = None

    def head(self, rows: int) -> list[list[Cell]]:
        """Return the first cells of each column. One that is not a number, or is ambiguous, stays as written."""
        sample = self._layout.sample[:rows]
        preview = [[cell(row.cells[j] or None) for row in sample] for j in range(self.width)]
        numeric = [j for j in range(self.width) if j not in self.non_numeric and j not in self.blank]
        try:
            mark = self._decimal_mark(numeric, 2**20)
        except (DamagedFile, LimitExceeded):
            raise
        except InvalidProblem as error:  # a solve on other columns may still succeed
            self.reading.warnings.append(Notice(error.code, error.detail))
            return preview
        coordinates = [(j, i) for j in numeric for i in range(len(sample))]
        stripped = cells.strip_formatting(pa.array([sample[i].cells[j] for j, i in coordinates], pa.string()))[0]
        readable = cells.are_numbers(stripped, mark).fill_null(True)
        numbers = cells.to_numbers(pc.if_else(readable, stripped, None), mark)
        for (j, i), is_read, number in zip(coordinates, readable.to_pylist(), numbers.to_pylist(), strict=True):
            if is_read:
                preview[j][i] = cell(number)
        return preview


def _placeholders(block: RowBlock, is_top: bool) -> Array:
    """Return a mask of the rows that only hold a place: empty ones, and those with no number at the table's top."""
    if block.lacks_numbers is None:
        return np.zeros(len(block.values), bool)
    texts = [*block.labels, *block.cells]
    placeholders = block.lacks_numbers.copy()
    if texts:
        placeholders &= are_empty(texts)
    if is_top:
        placeholders |= np.logical_and.accumulate(block.lacks_numbers)
    return placeholders


def _group_positions(groups: ColumnGroups, columns: Sequence[int]) -> list[slice | Array]:
    """Return the positions of each group among `columns`, as a slice where they are consecutive."""
    selectors: list[slice | Array] = []
    for group in groups:
        positions = np.searchsorted(columns, np.array(group, int))
        if len(positions) and (np.diff(positions) == 1).all():
            selectors.append(slice(positions[0], positions[-1] + 1))
        else:
            selectors.append(positions)
    return selectors
