"""Telling a file's format from its bytes, and decoding it."""

from zipfile import ZipInfo

from sketchls.core.deferred import Deferred
from sketchls.formats import archives, csv, text, unsupported
from sketchls.formats.reading import Reading
from sketchls.formats.tables import Bundle, Format, Table

#: The module of each format, in the order in which they are tried. Text seldom needs the binary ones loaded.
_BINARY = {
    "npy": Deferred("sketchls.formats.npy"),
    "npz": Deferred("sketchls.formats.npz"),
    "xlsx": Deferred("sketchls.formats.workbook"),
    "arrow": Deferred("sketchls.formats.arrow"),
    "parquet": Deferred("sketchls.formats.parquet"),
}
_TEXT = {
    "json": Deferred("sketchls.formats.json"),
    "matrix_market": Deferred("sketchls.formats.matrix_market"),
    "csv": Deferred("sketchls.formats.csv"),
}

#: A gzipped file may be gzipped again in transit, but an archive can also hold itself.
MOST_WRAPPERS = 3


def format_named(name: str) -> Format:
    found: Format = (_BINARY | _TEXT)[name].FORMAT
    return found


def all_formats() -> list[Format]:
    """Load every decoder."""
    return [format_named(name) for name in (*_BINARY, *_TEXT)]


def binary_format(view: memoryview) -> Format | None:
    """Return the binary format that these bytes are in, or None if they are text or unknown."""
    head = bytes(view[:16])
    if len(head) == 16 and head.isascii() and head.decode().isprintable():  # a header such as PAR1,PAR2,…
        return None
    for candidate in map(format_named, _BINARY):
        if head.startswith(candidate.signature):
            return candidate
    for candidate in map(format_named, _BINARY):
        if candidate.probe and candidate.probe(view):
            return candidate
    return None


def source_format(view: memoryview, reading: Reading) -> Format | None:
    """Return the format of a file of a `source`, or None if a source may not hold it. Nothing is decompressed."""
    detected = binary_format(view)
    if detected and detected.members:
        reading.report.format = "zip"
        with reading.decoding():
            detected = _zip_format(archives.files_in(archives.open_zip(view, reading)))
    if detected and detected.in_source:
        return detected
    return None


def _zip_format(files: list[ZipInfo]) -> Format | None:
    """Return the zip-based format (npz or xlsx) that these members make up, if any."""
    names = [entry.filename for entry in files]
    for candidate in map(format_named, _BINARY):
        if candidate.members and candidate.members(names):
            return candidate
    return None


def _text_format(head: bytes) -> Format:
    for candidate in map(format_named, _TEXT):
        if candidate.sniff and candidate.sniff(head):
            return candidate
    return csv.FORMAT


def _unwrap(view: memoryview, reading: Reading) -> tuple[memoryview, Format | None]:
    """Strip any gzip and plain zip wrappers. Return the bytes inside, and their format if it is a binary one."""
    for _ in range(MOST_WRAPPERS):
        if view[:2] == archives.GZIP_MAGIC:
            reading.report.compression = "gzip"
            view = reading.collect(archives.gunzip(view))
            continue
        if bytes(view[:4]) not in archives.ZIP_MAGIC:
            break
        reading.report.format = "zip"  # for the message, if it cannot be opened
        archive = archives.open_zip(view, reading)
        files = archives.files_in(archive)
        zipped = _zip_format(files)
        if zipped:
            return view, zipped
        if len(files) != 1:
            raise unsupported.zip_refusal([entry.filename for entry in files], reading.subject)
        reading.report.compression = "zip"
        view = archives.extract(archive, files[0], reading)
    return view, binary_format(view)


def identify(view: memoryview, reading: Reading) -> memoryview:
    """Set `reading.report.format`, and return the bytes for `decode`: decompressed, and in UTF-8 if they are text."""
    with reading.decoding():
        view, detected = _unwrap(view, reading)
        if detected is None:
            unsupported.refuse_known(bytes(view[:512]), reading.subject)
            view = text.as_utf8(view, reading)
            detected = _text_format(bytes(view[:4096]))
    if not view:
        raise reading.invalid("empty_input", "the file is empty.")
    reading.report.format = detected.name
    return view


def decode(view: memoryview, reading: Reading) -> Table | Bundle:
    """Decode what `identify` returned."""
    with reading.decoding():
        return format_named(reading.report.format).decode(view, reading)
