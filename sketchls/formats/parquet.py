"""Parquet. Only the columns and row groups that are wanted are decoded."""

import base64
import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sketchls.core.memory import VALUE, Memory, Sink
from sketchls.formats import arrow_layout, parquet_numbers, repeats
from sketchls.formats.arrow import CHUNK_BYTES
from sketchls.formats.columns import Column, ColumnTable, missing_value
from sketchls.formats.parquet_pages import ColumnChunks, Page, path_bytes, read_pages
from sketchls.formats.reading import Reading
from sketchls.formats.tables import Cell, ColumnGroups, Format, NumericMatrix, columns_in
from sketchls.solver import Array

MAGIC = b"PAR1"
#: Values decoded at a time where a row group is too large to decode whole.
BATCH_VALUES = 2**17
#: Rows of text that are read at a time as a dictionary. Each batch has its own copy of that.
DICTIONARY_ROWS = 2**21
#: Text that cannot be read as a dictionary is spelled out in batches of at most so many bytes, or of one row.
BATCH_BYTES = 2**22
#: Values of a fixed length fill their batch, and the allocator may keep a dozen freed ones, so those are smaller.
FIXED_BATCH_BYTES = 2**19
#: Text is held as its page, by the page's decoder, and in a buffer that grows by doubling.
DECODER_COPIES = 4
#: For each value of a list while it is decoded: itself, and its two levels.
LIST_VALUE_BYTES = 12
#: Memory for each byte of the footer, whose packed integers and names become C++ objects.
FOOTER_COST = 20
#: A leaf column's path is held by the schema, by its index of names, and by each reader as Python strings.
PATH_COPIES = 8
#: The types that `parquet_numbers` decodes, and to what.
_NUMPY_TYPES = {pa.float32(): np.float32, pa.float64(): np.float64, pa.int32(): np.float64, pa.int64(): np.float64}
#: The key in the footer, then Thrift's mark for a string and its length, then Arrow's schema in base64.
_STORED_SCHEMA = re.compile(rb"ARROW:schema\x18[\x80-\xff]*[\x00-\x7f]([A-Za-z0-9+/]+=*)")


def _open(view: memoryview) -> pq.ParquetFile:
    """Open a Parquet file.

    pyarrow refuses a whole file for one unknown type in its stored Arrow schema. It is then given a footer in which
    such types are raw bytes.
    """
    try:
        return pq.ParquetFile(pa.BufferReader(view), page_checksum_verification=True)
    except (pa.ArrowException, OSError):
        footer = bytes(view[-8 - int.from_bytes(view[-8:-4], "little") :])
        stored = _STORED_SCHEMA.search(footer)
        if not stored:
            raise
    schema = base64.b64encode(arrow_layout.with_known_types(base64.b64decode(stored[1])))
    metadata = pq.read_metadata(pa.BufferReader(MAGIC + footer[: stored.start(1)] + schema + footer[stored.end(1) :]))
    return _reopen(view, metadata)


def _reopen(view: memoryview, metadata: pq.FileMetaData, as_dictionary: list[int] | None = None) -> pq.ParquetFile:
    """Open another reader, without parsing the footer again. `as_dictionary` lists leaf columns to keep encoded."""
    file = pa.BufferReader(view)
    return pq.ParquetFile(
        file, metadata=metadata, read_dictionary=as_dictionary, pre_buffer=False, page_checksum_verification=True
    )


def _dictionary_bytes(pages: Sequence[Page], values: int | None) -> int:
    """Return a bound on the dictionary of a column's first `values`, or of all: the pages that are not just indices."""
    total = 0
    for page in pages:
        if not page.is_indices:
            total += page.nbytes
        if values is not None:
            values -= page.values
            if values <= 0:
                break
    return total


def _rows_among(batches: Iterator[pa.Array], start: int, stop: int) -> Iterator[pa.Array]:
    """Yield the parts of consecutive batches that hold rows `start` to `stop`, and read no batch after those."""
    row = 0
    for batch in batches:
        if row + len(batch) > start:
            yield batch[max(start - row, 0) : stop - row]
        row += len(batch)
        if row >= stop:
            return


class ParquetTable(ColumnTable):
    """A Parquet file in memory, decoded by column and row group."""

    def __init__(self, view: memoryview, reading: Reading) -> None:
        if view[-4:] != MAGIC:
            raise reading.damaged("the Parquet footer is missing")
        footer = view[-8 - int.from_bytes(view[-8:-4], "little") : -8]
        reading.memory.claim(FOOTER_COST * len(footer))
        if not reading.trusted:
            reading.memory.claim(PATH_COPIES * path_bytes(footer))
        self._view = view
        self._file_size = len(view)
        self._file = _open(view)
        self._reopen = partial(_reopen, view, self._file.metadata)
        schema = self._file.schema_arrow
        metadata = self._file.metadata
        row_groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        self._row_offsets = [0, *accumulate(group.num_rows for group in row_groups)]
        self._sizes = [max(0, group.total_byte_size) for group in row_groups]
        declared = reading.describe(max(self._row_offsets[-1], metadata.num_rows), len(schema))
        if self._row_offsets != sorted(self._row_offsets) or self._row_offsets[-1] != metadata.num_rows:
            raise reading.damaged("its row groups do not add up to its rows")
        super().__init__(reading, declared.rows, declared.columns, schema.names)
        self.classify_schema(schema)
        self._schema = schema
        #: For each column, how many earlier columns have the same name.
        self._occurrence = []
        seen: Counter[str] = Counter()
        for name in schema.names:
            self._occurrence.append(seen[name])
            seen[name] += 1
        self._row_widths: dict[int, int] = {}

    def batch_starts(self) -> Sequence[int]:
        return self._row_offsets

    def _column_of(self, read: "pa.Table | pa.RecordBatch", j: int) -> "pa.ChunkedArray | pa.Array":
        """Pick column `j` from what was read. Columns are read by name, which brings all that share it."""
        return read.column(read.schema.get_all_field_indices(self.column_name(j))[self._occurrence[j]])

    def _batches(
        self, j: int, row_groups: range, rows: int, as_dictionary: list[int] | None = None
    ) -> Iterator[pa.Array]:
        """Yield column `j` in batches of so many rows, with these of its leaf columns as dictionaries."""
        file = self._reopen(as_dictionary) if as_dictionary else self._file
        for batch in file.iter_batches(rows, row_groups, [self.column_name(j)], use_threads=False):
            yield self._column_of(batch, j)

    @cached_property
    def _leaves_by_name(self) -> dict[str, list[int]]:
        leaves: dict[str, list[int]] = {}
        for leaf, path in enumerate(self._file.reader.column_paths):
            leaves.setdefault(path[0], []).append(leaf)
        return leaves

    def _leaves(self, j: int) -> dict[int, pq.ColumnSchema]:
        """Return the leaf columns that are read with column `j`, by their numbers. A nested column may have several."""
        schema = self._file.metadata.schema
        return {leaf: schema.column(leaf) for leaf in self._leaves_by_name.get(self.column_name(j), ())}

    def _text_leaves(self, j: int) -> dict[int, pq.ColumnSchema]:
        """Return those leaves that hold text or raw bytes, whose values may be of any size."""
        if j not in self.non_numeric:
            return {}
        return {leaf: about for leaf, about in self._leaves(j).items() if about.physical_type.endswith("BYTE_ARRAY")}

    @cached_property
    def _chunks(self) -> ColumnChunks:
        return ColumnChunks(self._file.metadata, self._file_size)

    def _pages(self, group: int, leaf: int) -> list[Page]:
        return list(read_pages(self._view, self._chunks.get(group, leaf)))

    def _groups_with_rows(self, start: int, stop: int) -> list[int]:
        """Return the row groups that hold any of these rows."""
        offsets = self._row_offsets
        groups = range(bisect_right(offsets, start) - 1, bisect_left(offsets, stop))
        return [group for group in groups if offsets[group] < offsets[group + 1]]

    def _list_values(self, j: int) -> int:
        """Count the values in a column of lists. Run-length encoding lets a tiny file hold billions."""
        leaves = [leaf for leaf, about in self._leaves(j).items() if about.max_repetition_level]
        groups = self._groups_with_rows(0, self.row_count())
        return sum(max(0, self._chunks.get(group, leaf).num_values) for group in groups for leaf in leaves)

    def stored_bytes(self, j: int) -> int:
        groups = self._groups_with_rows(0, self.row_count())
        return sum(page.nbytes for group in groups for leaf in self._leaves(j) for page in self._pages(group, leaf))

    def _claim_longest_lists(self, columns: Iterable[int], stop: int) -> None:
        """Claim the memory to decode a list before row `stop`. It may be far above the average, but fits its page."""
        for j in columns:
            self._values_per_row(j)  # which holds the average to the limit on columns
            leaves = [leaf for leaf, about in self._leaves(j).items() if about.max_repetition_level]
            for group in self._groups_with_rows(0, min(stop, self.row_count())):
                values = sum(max((page.values for page in self._pages(group, leaf)), default=0) for leaf in leaves)
                self._memory.claim_scratch(LIST_VALUE_BYTES * values)

    def head(self, rows: int) -> list[list[Cell]]:
        self._claim_longest_lists(self.list_columns.union(self.non_numeric), rows)
        return super().head(rows)

    def _text_batches(self, j: int, group: int, stop: int) -> Iterator[pa.Array]:
        """Yield a row group of a column that holds text, for its first `stop` rows, after a claim for the decoder.

        Text is read as a dictionary, which is no larger than its pages. Where pyarrow cannot do that, the batches are
        so short that they are small even if every value is as long as it can be: a whole page, or its fixed length.
        """
        values_per_row = self._values_per_row(j)
        as_dictionary = []
        stored_bytes = 0
        longest_value = 0
        batch_bytes = BATCH_BYTES
        for leaf, about in self._text_leaves(j).items():
            pages = self._pages(group, leaf)
            largest_page = max((page.nbytes for page in pages), default=0)
            if about.physical_type == "FIXED_LEN_BYTE_ARRAY":
                stored_bytes += largest_page
                longest_value += repeats.OBJECT_BYTES + about.length
                batch_bytes = FIXED_BATCH_BYTES
            elif any(page.is_delta for page in pages):
                stored_bytes += largest_page
                longest_value += repeats.OBJECT_BYTES + largest_page
            else:
                as_dictionary.append(leaf)
                stored_bytes += _dictionary_bytes(pages, None if about.max_repetition_level else stop)
        if pa.types.is_dictionary(self._schema.field(j).type):  # to ask for it as one would lose its order
            as_dictionary = []
        rows = min(stop, DICTIONARY_ROWS // values_per_row)
        if longest_value:
            rows = min(rows, batch_bytes // (longest_value * values_per_row))
        rows = max(rows, 1)
        self.reading.check_decoded(stored_bytes)
        self.reading.memory.claim_scratch(DECODER_COPIES * (stored_bytes + rows * values_per_row * longest_value))
        return self._batches(j, range(group, group + 1), rows, as_dictionary)

    def _read_text(self, j: int, start: int, stop: int) -> pa.ChunkedArray:
        """Read rows of a column that holds text, as dictionaries where it can be, and claim what is kept."""
        chunks = []
        for group in self._groups_with_rows(start, stop):
            first_row = self._row_offsets[group]
            end = min(stop, self._row_offsets[group + 1]) - first_row
            spelled_out = repeats.DictionaryBuilder(self.reading)
            for batch in _rows_among(self._text_batches(j, group, end), start - first_row, end):
                if repeats.is_bytes(batch.type):
                    spelled_out.add(batch)
                else:
                    self.reading.reserve(CHUNK_BYTES + batch.get_total_buffer_size())
                    chunks.append(batch)
            chunks += spelled_out.chunks()
        if len({chunk.type for chunk in chunks}) > 1:  # the row groups differ in their encodings
            self.reading.reserve(sum(map(repeats.spelled_out_bytes, chunks)))
            chunks = [chunk.cast(self._schema.field(j).type) for chunk in chunks]
        return pa.chunked_array(chunks, None if chunks else self._schema.field(j).type)

    def _values_per_row(self, j: int) -> int:
        """Estimate how many values a row of column `j` holds: 1, unless it is a column of lists."""
        if self.reading.trusted:
            if j in self.list_columns:
                return BATCH_VALUES // 256
            return 1
        if j not in self._row_widths and (j in self.list_columns or j in self.non_numeric):
            values = max(1, self._list_values(j) // max(self.row_count(), 1))
            self._row_widths[j] = self.reading.describe(self.row_count(), values).columns
        return self._row_widths.get(j, 1)

    def _read_slice(self, j: int, row_groups: range, start: int, stop: int) -> pa.ChunkedArray:
        """Read rows `start` to `stop` of one column, counted from the first of `row_groups`, and keep no others."""
        chunks = []
        for chunk in self._batches(j, row_groups, max(1, min(stop, BATCH_VALUES // self._values_per_row(j)))):
            if start < len(chunk):
                wanted = chunk[max(start, 0) : stop]
                chunks.append(wanted if len(wanted) == len(chunk) else pa.concat_arrays([wanted]))
                self.reading.memory.claim(max(0, chunks[-1].nbytes - VALUE * len(wanted) * self._values_per_row(j)))
            start = start - len(chunk)
            stop = stop - len(chunk)
            if stop <= 0:
                break
        return pa.chunked_array(chunks, self._schema.field(j).type)

    def read(self, columns: Sequence[int], start: int, stop: int) -> list[Column]:
        """Read whole row groups at once. Text, lists and parts of row groups are read a column at a time."""
        if start == stop or not columns:
            return [pa.chunked_array([], self._schema.field(j).type) for j in columns]
        row_groups = self._row_groups(len(columns), start, stop)
        first_row = self._row_offsets[row_groups.start]
        narrow = (pa.float32(), pa.int32())
        row_bytes = 0
        for j in columns:
            if self._schema.field(j).type in narrow:
                row_bytes += 4
            else:
                row_bytes += VALUE * self._values_per_row(j)
        self.reading.reserve((stop - start) * row_bytes)
        # Lists are read in batches, so that memory is claimed if they turn out longer than declared.
        whole_groups = (start, stop) == (first_row, self._row_offsets[row_groups.stop])
        texts = {j: self._read_text(j, start, stop) for j in columns if self._text_leaves(j)}
        flat = [j for j in columns if whole_groups and j not in self.list_columns and j not in texts]
        table = None
        if flat:
            table = self._file.read_row_groups(row_groups, list(dict.fromkeys(map(self.column_name, flat))))
        arrays = texts | {j: self._column_of(table, j) for j in flat}
        for j in columns:
            if j not in arrays:
                arrays[j] = self._read_slice(j, row_groups, start - first_row, stop - first_row)
        return [self._validated(arrays[j], stop - start) for j in columns]

    def values(self, columns: Sequence[int], start: int, stop: int) -> list[Column]:
        """Like `read`, but many rows of plain numeric columns are decoded straight into NumPy arrays."""
        aligned = start in self._row_offsets and stop in self._row_offsets
        if not aligned or (stop - start) * len(columns) < parquet_numbers.PIECE_VALUES:
            return self.read(columns, start, stop)
        name_counts = Counter(self.names)
        types = self._schema.types
        plain = [j for j in columns if types[j] in _NUMPY_TYPES and name_counts[self.column_name(j)] == 1]
        rest = sorted(set(columns).difference(plain))
        decoded = dict(zip(rest, self.read(rest, start, stop), strict=True))
        if plain:
            decoded |= self._plain_numbers(plain, start, stop)
        return [decoded[j] for j in columns]

    def _plain_numbers(self, columns: Sequence[int], start: int, stop: int) -> dict[int, Array]:
        """Decode whole row groups of plain numeric columns, on several threads. Return an array for each column."""
        row_groups = self._row_groups(len(columns), start, stop)
        types = self._schema.types
        arrays: dict[int, Array] = {}
        for dtype in (np.float32, np.float64):
            same_type = [j for j in columns if _NUMPY_TYPES[types[j]] is dtype]
            self.reading.check_decoded((stop - start) * len(same_type) * np.dtype(dtype).itemsize)
            arrays |= dict(
                zip(same_type, self.reading.memory.empty((stop - start, len(same_type)), dtype, "F").T, strict=True)
            )
        paths = self._file.reader.column_paths
        leaves = {path[0]: leaf for leaf, path in enumerate(paths)}
        out = {leaves[self.column_name(j)]: arrays[j] for j in columns}
        nulls = []
        for piece_nulls in parquet_numbers.fill(out, self._reopen, row_groups, self._row_offsets):
            nulls += piece_nulls
        if nulls and self.reading.options.missing == "error":
            leaf, row = min(nulls)
            raise missing_value(self.reading, paths[leaf][0], start + row)
        return arrays

    def _row_groups(self, columns: int, start: int, stop: int) -> range:
        """Return the row groups that hold these rows, and check that so many columns of them are within the limits."""
        row_groups = range(bisect_right(self._row_offsets, start) - 1, bisect_left(self._row_offsets, stop))
        self.reading.check_decoded(sum(self._sizes[number] for number in row_groups) * columns // self.width)
        return row_groups

    def _validated(self, column: pa.ChunkedArray, rows: int) -> pa.ChunkedArray:
        column.validate(full=True)
        if len(column) != rows:
            raise self.reading.damaged("a column does not hold the rows that the footer declares")
        return column

    def _spill(self, columns: Sequence[int], group: int) -> list[pa.ChunkedArray]:
        """Decode a row group into a mapped scratch file. An open column holds a page, so they go one at a time."""
        sink = Sink(Memory(spool=self.reading.memory.spool))
        ends = [0]
        for j in columns:
            schema = pa.schema([self._schema.field(j)])
            for chunk in self._batches(j, range(group, group + 1), max(1, BATCH_VALUES // self._values_per_row(j))):
                sink.write(memoryview(pa.record_batch([chunk], schema=schema).serialize()).cast("B"))
                self.reading.check_decoded(sink.size)
            ends.append(sink.size)
        scratch = pa.py_buffer(sink.finish())
        spilled = []
        for j, (start, end) in zip(columns, pairwise(ends), strict=True):
            schema = pa.schema([self._schema.field(j)])
            batches = [
                pa.ipc.read_record_batch(message, schema)
                for message in pa.ipc.MessageReader.open_stream(scratch[start:end])
            ]
            column = pa.Table.from_batches(batches, schema).column(0)
            spilled.append(self._validated(column, self._row_offsets[group + 1] - self._row_offsets[group]))
        return spilled

    def blocks(self, groups: ColumnGroups, block_bytes: int) -> Iterator[list[NumericMatrix]]:
        """Yield one block for each row group. One that is too large is spilled to disk, and yielded in slices."""
        columns = columns_in(groups)
        self.reading.check_decoded(self.row_count() * len(columns))
        self._claim_longest_lists(self.list_columns.intersection(columns), self.row_count())
        step = self.block_rows(columns, block_bytes)
        for group, (start, stop) in enumerate(pairwise(self._row_offsets)):
            if stop - start > step:
                spilled = self._spill(columns, group)
                for offset in range(0, stop - start, step):
                    yield self.numbers(
                        groups, [column[offset : offset + step] for column in spilled], start + offset, join=True
                    )
            elif stop > start:
                yield self.load(groups, start, stop)


FORMAT = Format("parquet", ParquetTable, signature=MAGIC, in_source=True)
