"""A `source`: files under the operator's root, each a segment that any process can open."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from sketchls.core.limits import InputLimits
from sketchls.core.memory import Memory
from sketchls.errors import InvalidProblem, UnknownFormat
from sketchls.formats import detection, ranged, workbook
from sketchls.formats.reading import Expected, Reading, listed, quoted
from sketchls.formats.tables import Table
from sketchls.schemas.tables import TableOptions
from sketchls.solver import Notice
from sketchls.tables.bucket import BucketFile, BucketSession
from sketchls.tables.origin import Origin, Segment
from sketchls.tables.partitions import PartitionColumn, Partitions, with_partition_columns
from sketchls.tables.parts import Files
from sketchls.tables.paths import SourceFile, source_files

#: Memory for each object of a bucket: its listing, its version and pyarrow's handle.
_OBJECT_BYTES = 2048


def source(files: Files, root: Path | BucketSession, name: str, shard_bytes: int) -> Origin:
    """Return the origin of the file or folder `name` under `root`. Its first file with rows describes the columns."""
    beside = files.roles("data")
    base = files.base
    extra = [role for role in beside if role != "x0"]
    if extra:
        detail = f"A source holds A, b and the weights itself. Do not send {listed(extra)} with it."
        raise InvalidProblem("conflicting_data", detail)
    # These go to the workers. The service's own settings, which hold its keys, must not.
    limits = InputLimits(**{field: getattr(base.limits, field) for field in InputLimits.model_fields})
    limits.max_decoded_bytes = 2**62  # a source is never in memory whole
    options = TableOptions.model_construct(**{name: getattr(base.options, name) for name in TableOptions.model_fields})
    names, source_entries = _list_files(root, name, limits, base.memory, shard_bytes)
    partitions = Partitions(name, names, base.options)
    conflicts: list[Notice] = []
    expected = base.expected

    def segment(file: SourceFile | BucketFile) -> Segment:
        base.memory.claim(0)  # raises if the call was cancelled
        return Segment(
            partial(_open_partitioned, file, partitions.of(file.name), options, limits, expected), quoted(file.name)
        )

    def checked_segment(file: SourceFile | BucketFile) -> Segment:
        if not conflicts:
            conflicts.extend(partitions.conflict_warnings(_open(file, options, limits, expected), file.name))
            base.warnings.extend(conflicts)
        return segment(file)

    for first in source_entries:
        table = _open(first, options, limits, expected)
        if table.row_count():
            segments = map(checked_segment if partitions.shadowed(table) else segment, chain([first], source_entries))
            base.warnings.extend(partitions.left_out(table))
            table = with_partition_columns(table, partitions.of(first.name), options)
            return Origin(files, table, beside, segments, shard_bytes, whole=False)
    raise InvalidProblem("no_rows", f"The source {quoted(name)} holds no rows.")


def _list_files(
    root: Path | BucketSession, name: str, limits: InputLimits, memory: Memory, shard_bytes: int
) -> tuple[Iterable[str], Iterator[SourceFile | BucketFile]]:
    """List a source. Return its files' names, and an iterator over the files."""
    if isinstance(root, Path):
        local = list(source_files(root, name, limits))
        return (file.name for file in local), iter(local)
    root.find(name, limits)
    # A local file is mapped, but a shard's fetched bytes are held while they are decoded.
    largest = max((item.size for item in root.listed), default=0)
    memory.claim(_OBJECT_BYTES * len(root.listed) + min(shard_bytes, largest))
    return (item.name for item in root.listed), root.files()


def _open_partitioned(
    file: SourceFile | BucketFile,
    columns: Sequence[PartitionColumn],
    options: TableOptions,
    limits: InputLimits,
    expected: Expected,
) -> Table:
    return with_partition_columns(_open(file, options, limits, expected), columns, options)


def _open(file: SourceFile | BucketFile, options: TableOptions, limits: InputLimits, expected: Expected) -> Table:
    """Open one file of a source as a table, or raise if a source may not hold its format."""
    reading = Reading(f"File {quoted(file.name)}", options, limits, Memory(), trusted=True, expected=expected)
    content = file.map() if isinstance(file, SourceFile) else ranged.decode(file.open(), reading)
    if isinstance(content, memoryview):
        file_format = detection.source_format(content, reading)
    else:
        file_format = None
        if content:
            file_format = detection.format_named(reading.report.format)
    if file_format:
        reading.report.format = file_format.name
        if options.sheet is not None and file_format is not workbook.FORMAT:
            raise workbook.no_sheets(reading)
        table = detection.decode(content, reading) if isinstance(content, memoryview) else content
        if isinstance(table, Table):
            return table
    raise UnknownFormat(
        "unknown_format",
        f"{reading.subject} is not Parquet, Arrow, npy or xlsx, which a source must be. "
        "Convert it, move it away, or upload it instead.",
    )
