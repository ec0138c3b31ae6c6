"""A `source`: files under the operator's root, each a segment that any process can open."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from app import formats
from app.config.errors import InvalidInput, UnknownFormat
from app.config.limits import InputLimits
from app.formats.reading import Reading, listed, quoted
from app.formats.tables import Table
from app.intake.origin import Origin, Segment
from app.intake.parts import Files
from app.intake.paths import SourceFile, source_files
from app.runtime.memory import Memory
from app.schemas.tables import TableOptions


def source(files: Files, root: Path, name: str, shard_bytes: int) -> Origin:
    """The file or folder `name` under `root`."""
    beside = files.roles("data")
    if extra := [role for role in beside if role != "x0"]:
        detail = f"A source holds A, b and the weights itself. Do not send {listed(extra)} with it."
        raise InvalidInput("conflicting_data", detail)
    segments = _segments(root, name, files.base)
    for first in segments:
        if (table := first.open()).count():
            return Origin(files, table, beside, chain([first], segments), shard_bytes, whole=False)
    raise InvalidInput("no_rows", f"The source {quoted(name)} holds no rows.")


def _segments(root: Path, name: str, base: Reading) -> Iterator[Segment]:
    # These go to the workers. The service's own settings, which hold its keys, must not.
    limits = InputLimits(**{field: getattr(base.limits, field) for field in InputLimits.model_fields})
    limits.max_decoded_bytes = 2**62  # a source is never in memory whole
    options = TableOptions.model_construct(**{name: getattr(base.options, name) for name in TableOptions.model_fields})
    for file in source_files(root, name, limits):
        yield Segment(partial(_open, file, options, limits), quoted(file.name))


def _open(file: SourceFile, options: TableOptions, limits: InputLimits) -> Table:
    reading = Reading(f"File {quoted(file.name)}", options, limits, Memory(), trusted=True)
    view = file.map()
    if found := formats.source_format(view, reading):
        reading.report.format = found.name
        if options.sheet is not None and found is not formats.workbook.FORMAT:
            raise formats.workbook.no_sheets(reading)
        if isinstance(table := formats.decode(view, reading), Table):
            return table
    raise UnknownFormat(
        "unknown_format",
        f"{reading.subject} is not Parquet, Arrow, npy or xlsx, which a source must be. "
        "Convert it, move it away, or upload it instead.",
    )
