"""One decoder for each format, chosen from a file's bytes. To add one, give it a signature and a `decode`."""

from collections.abc import Callable

from app.formats import archives, arrow, csv, foreign, json, matrix_market, npy, npz, parquet, text
from app.formats.frames import Bundle, Frame
from app.formats.reading import Reading

DECODERS: dict[str, Callable[[memoryview, Reading], Frame | Bundle]] = {
    "npy": npy.decode,
    "npz": npz.decode,
    "arrow": arrow.decode,
    "parquet": parquet.decode,
    "json": json.decode,
    "matrix_market": matrix_market.decode,
    "csv": csv.decode,
}
SIGNATURES: dict[str, bytes | tuple[bytes, ...]] = {
    "npy": npy.MAGIC,
    "npz": archives.ZIP_MAGIC,
    "arrow": arrow.MAGIC,
    "parquet": parquet.MAGIC,
}
#: A gzipped file may be gzipped again in transit, but an archive can also hold itself.
MOST_WRAPPERS = 3


def binary_format(view: memoryview) -> str | None:
    head = bytes(view[:16])
    if len(head) == 16 and head.isascii() and head.decode().isprintable():  # a header such as PAR1,PAR2,…
        return None
    return next((name for name, signature in SIGNATURES.items() if head.startswith(signature)), None)


def _unwrap(view: memoryview, reading: Reading) -> memoryview | None:
    """The file inside a gzip, or inside a zip that is not an npz."""
    if view[:2] == archives.GZIP_MAGIC:
        reading.report.compression = "gzip"
        return reading.collect(archives.gunzip(view))
    if binary_format(view) != "npz":
        return None
    reading.report.format = "npz"
    archive = archives.open_zip(view, reading)
    files = archives.files_in(archive)
    if files and all(entry.filename.endswith(".npy") for entry in files):
        return None
    if len(files) != 1:
        raise foreign.zip_refusal([entry.filename for entry in files], reading.subject)
    reading.report.compression = "zip"
    return archives.extract(archive, files[0], reading)


def identify(view: memoryview, reading: Reading) -> memoryview:
    """Set `reading.report.format`, and return the bytes for `decode`: decompressed, and in UTF-8 if they are text."""
    with reading.decoding():
        for _ in range(MOST_WRAPPERS):
            if (inner := _unwrap(view, reading)) is None:
                break
            view = inner
        name = binary_format(view)
        if name is None:
            foreign.refuse_known(bytes(view[:512]), reading.subject)
            view = text.as_utf8(view, reading)
            head = bytes(view[:4096])
            name = (
                "json"
                if json.START.match(head)
                else "matrix_market"
                if b"%matrixmarket" in head[:40].lower()
                else "csv"
            )
    if not view:
        raise reading.invalid("empty_input", "the file is empty.")
    reading.report.format = name
    return view


def decode(view: memoryview, reading: Reading) -> Frame | Bundle:
    """Decode what `identify` returned."""
    with reading.decoding():
        return DECODERS[reading.report.format](view, reading)
