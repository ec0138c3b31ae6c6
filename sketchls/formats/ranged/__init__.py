"""Decoders for remote files, which fetch only the byte ranges of the columns and rows that are read."""

from sketchls.formats import archives, detection
from sketchls.formats.parquet import FORMAT as PARQUET_FORMAT
from sketchls.formats.parquet import MAGIC as PARQUET_MAGIC
from sketchls.formats.ranged import arrow, npy, parquet
from sketchls.formats.ranged.remote import TAIL_BYTES, Range, RemoteFile
from sketchls.formats.reading import Reading
from sketchls.formats.tables import Table

__all__ = ["TAIL_BYTES", "Range", "RemoteFile", "decode"]


def decode(remote: RemoteFile, reading: Reading) -> Table | memoryview | None:
    """Open a remote file as a table.

    Returns all its bytes instead if it is small or its format cannot be read by ranges, and None if it is in no format
    that a source may hold.
    """
    with remote.checked():
        if remote.size <= TAIL_BYTES:
            return remote.read(0, remote.size)
        # The end is at hand, and to ask for the start would take one more request.
        is_parquet = remote.read(remote.size - 4, remote.size) == PARQUET_MAGIC
        if is_parquet and parquet.has_footer(remote):
            file_format = PARQUET_FORMAT
        else:
            head = remote.read(0, TAIL_BYTES)
            detected = detection.binary_format(head)
            if detected is None:
                is_zip = bytes(head[:4]) in archives.ZIP_MAGIC
                if not is_zip:
                    return None
                return remote.read(0, remote.size)
            file_format = detected
        reading.report.format = file_format.name
        decoder = {"parquet": parquet.RemoteParquet, "arrow": arrow.decode, "npy": npy.decode}.get(file_format.name)
        with reading.decoding():
            table = None
            if decoder:
                table = decoder(remote, reading)
        return table or remote.read(0, remote.size)
