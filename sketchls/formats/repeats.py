"""Arrow columns that store a value once for many rows: dictionaries, runs and views.

Their size in memory says nothing of their size with every row spelled out. These functions measure that, or avoid it.
"""

from array import array
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchls.core.memory import Memory
from sketchls.formats.labels import is_text
from sketchls.formats.reading import Reading

#: A value as a Python object, beside its own bytes, with a pointer to it.
OBJECT_BYTES = 64
#: While labels are encoded, their dictionaries are concatenated, blanked, hashed into a growing table and picked from.
ENCODING_COPIES = 5
#: What a dictionary's entry counts for in each copy, beside its text: its offset, and a share of the hash table.
ENTRY_BYTES = 24
#: Plain text that is longer than this on average is hashed in slices of about `SLICE_BYTES`, each claimed in turn.
LONG_TEXT = 64
SLICE_BYTES = 2**20
#: The start of a text is held for its chunk, and again for its column.
START_COPIES = 2
#: The most bytes of one character.
UTF8_BYTES = 4
#: A view is a length of 4 bytes, and then 12 that hold the value or point to it.
_VIEW = pa.binary(16)
_types = pa.types


def _is_view(data_type: pa.DataType) -> bool:
    return bool(_types.is_string_view(data_type) or _types.is_binary_view(data_type))


def is_bytes(data_type: pa.DataType) -> bool:
    """Whether the values are text or raw bytes, in any layout."""
    tests = (_types.is_string, _types.is_large_string, _types.is_binary, _types.is_large_binary)
    return _is_view(data_type) or _types.is_fixed_size_binary(data_type) or any(test(data_type) for test in tests)


def _views(chunk: pa.Array) -> pa.Array:
    """Return the views themselves, as opaque values."""
    return pa.Array.from_buffers(_VIEW, len(chunk), chunk.buffers()[:2], offset=chunk.offset)


def byte_lengths(chunk: pa.Array) -> pa.Array:
    """Return the length of each value of text or raw bytes."""
    if not _is_view(chunk.type):
        return pc.binary_length(chunk)
    if not len(chunk):
        return pa.array([], pa.int32())
    words = np.frombuffer(chunk.buffers()[1], np.int32, 4 * len(chunk), _VIEW.byte_width * chunk.offset)
    return pa.array(words[::4], mask=chunk.is_null().to_numpy(zero_copy_only=False))


def _greatest(lengths: pa.Array) -> int:
    return int(pc.max(lengths).as_py() or 0)


def _total(lengths: pa.Array) -> int:
    return int(pc.sum(lengths).as_py() or 0)


def largest_value_bytes(chunk: pa.Array) -> int:
    """Return a bound on the memory of any one value, once it is spelled out with all that it contains."""
    data_type = chunk.type
    if isinstance(chunk, pa.ExtensionArray):
        return largest_value_bytes(chunk.storage)
    if _types.is_dictionary(data_type):
        return largest_value_bytes(chunk.dictionary)
    if _types.is_run_end_encoded(data_type):
        return largest_value_bytes(chunk.values)
    if is_bytes(data_type):
        return OBJECT_BYTES + _greatest(byte_lengths(chunk))
    if _types.is_struct(data_type) or _types.is_union(data_type):
        members = [len(field.name) + largest_value_bytes(chunk.field(k)) for k, field in enumerate(data_type)]
        return OBJECT_BYTES * (1 + len(members)) + sum(members)
    if _types.is_map(data_type):
        return OBJECT_BYTES + int(np.diff(chunk.offsets).max(initial=0)) * largest_value_bytes(chunk.values)
    if _types.is_nested(data_type):
        return OBJECT_BYTES + _greatest(pc.list_value_length(chunk)) * largest_value_bytes(chunk.values)
    return OBJECT_BYTES


def spelled_out_bytes(chunk: pa.Array) -> int:
    """Return the memory of the values with each row spelled out: exact for text, and a bound for what is nested."""
    data_type = chunk.type
    if is_bytes(data_type):
        return _total(byte_lengths(chunk))
    if _types.is_dictionary(data_type) and is_bytes(data_type.value_type):
        return _total(byte_lengths(chunk.dictionary).take(chunk.indices))
    if _types.is_primitive(data_type):
        return len(chunk) * int(data_type.bit_width) // 8
    return len(chunk) * largest_value_bytes(chunk)


def holds_bytes(data_type: pa.DataType) -> bool:
    """Whether the values are text or raw bytes, under any dictionary or run-end encoding."""
    if _types.is_dictionary(data_type) or _types.is_run_end_encoded(data_type):
        return is_bytes(data_type.value_type)
    return is_bytes(data_type)


def as_dictionary(chunk: pa.Array) -> pa.DictionaryArray:
    """Rewrite a chunk that `holds_bytes` as a dictionary, without spelling out what it repeats."""
    if _types.is_dictionary(chunk.type):
        return chunk
    if _types.is_run_end_encoded(chunk.type):
        first_run = chunk.find_physical_offset()
        run_count = chunk.find_physical_length()
        run_ends = np.asarray(chunk.run_ends)[first_run : first_run + run_count].astype(np.int64) - chunk.offset
        run_lengths = np.diff(run_ends.clip(max=len(chunk)), prepend=0)
        indices = np.repeat(np.arange(run_count, dtype=np.int32), run_lengths)
        return pa.DictionaryArray.from_arrays(indices, chunk.values.slice(first_run, run_count))
    if _is_view(chunk.type):
        encoded = _views(chunk).dictionary_encode()
        buffers = [None, encoded.dictionary.buffers()[1], *chunk.buffers()[2:]]
        distinct = pa.Array.from_buffers(chunk.type, len(encoded.dictionary), buffers)
        return pa.DictionaryArray.from_arrays(encoded.indices, distinct)
    return pa.DictionaryArray.from_arrays(np.arange(len(chunk), dtype=np.int32), chunk)


class DictionaryBuilder:
    """Gathers batches of text or raw bytes as one dictionary, and claims each new value.

    It keeps nothing of a batch. Small arrays that lay between the batches' buffers would stop those being reused.
    """

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._codes: dict[bytes | None, int] = {}
        self._indices = array("i")
        self._type = pa.binary()

    def add(self, batch: pa.Array) -> None:
        if is_text(batch.type):
            self._type = pa.string()
        new_bytes = 0
        for value in batch.cast(pa.large_binary()).to_pylist():
            if value not in self._codes:
                self._codes[value] = len(self._codes)
                new_bytes += OBJECT_BYTES + len(value or b"")
            self._indices.append(self._codes[value])
        self._reading.reserve(2 * new_bytes)  # here, and in the dictionary

    def chunks(self) -> list[pa.DictionaryArray]:
        """Return all the rows as one chunk, or no chunk if there are none."""
        if not self._indices:
            return []
        indices = np.frombuffer(self._indices, np.int32)
        is_null = indices == self._codes.get(None, -1)
        values = pa.array([value or b"" for value in self._codes], pa.large_binary()).cast(self._type)
        return [pa.DictionaryArray.from_arrays(indices, values, mask=is_null)]


def text_starts(column: pa.ChunkedArray, length: int, memory: Memory) -> pa.Array:
    """Return the first `length` characters in each row of a column of text, however it is encoded."""
    starts = [pa.array([], pa.large_string())]
    for chunk in column.chunks:
        if not len(chunk):
            continue
        encoded = as_dictionary(chunk)
        used = encoded.indices.dictionary_encode()
        longest = _greatest(byte_lengths(encoded.dictionary).take(used.dictionary))
        memory.claim(START_COPIES * len(chunk) * min(longest, UTF8_BYTES * length))
        if longest <= length and not _is_view(encoded.dictionary.type):  # Arrow cannot take from views
            texts = encoded.dictionary.take(used.dictionary).cast(pa.large_string())
        else:
            cut = [_start(encoded.dictionary[k], length) for k in used.dictionary.to_pylist()]
            texts = pa.array(cut, pa.large_string())
        starts.append(texts.take(used.indices))
    return pa.concat_arrays(starts)


def _start(text: pa.Scalar, length: int) -> str | None:
    if not text.is_valid:
        return None
    head = memoryview(text.as_buffer())[: UTF8_BYTES * length]
    return bytes(head).decode(errors="ignore")[:length]


def _dictionary_chunks(column: pa.ChunkedArray) -> Iterator[pa.DictionaryArray]:
    """Yield a column that `holds_bytes` as dictionaries. Plain values are hashed, so that each has few repeats."""
    is_plain = is_bytes(column.type) and not _is_view(column.type)
    if not is_plain:
        yield from (as_dictionary(chunk) for chunk in column.chunks if len(chunk))
        return
    mean_length = column.nbytes // len(column)
    step = len(column)
    if mean_length > LONG_TEXT:
        step = max(1, SLICE_BYTES // mean_length)
    for start in range(0, len(column), step):
        yield from column.slice(start, step).dictionary_encode().chunks


def claimed_for_encoding(column: pa.ChunkedArray, reading: Reading) -> pa.ChunkedArray:
    """Claim the memory for the values of a column of labels. Return it in a form that encoding will not spell out."""
    if not len(column):
        return column
    if not holds_bytes(column.type):
        if _types.is_run_end_encoded(column.type):
            reading.memory.claim_scratch(sum(map(spelled_out_bytes, column.chunks)))
        return column
    chunks: list[pa.DictionaryArray] = []
    dictionary_bytes = 0
    for chunk in _dictionary_chunks(column):
        if not chunks or not chunk.dictionary.equals(chunks[-1].dictionary):
            size = spelled_out_bytes(chunk.dictionary) + ENTRY_BYTES * len(chunk.dictionary)
            dictionary_bytes += size
            reading.reserve(size)
            reading.memory.claim_scratch(ENCODING_COPIES * dictionary_bytes)
        chunks.append(chunk)
    return pa.chunked_array(chunks)
