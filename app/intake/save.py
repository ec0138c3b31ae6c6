"""Writing an upload's matrix as one npy file, a block at a time."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from app.formats import npy
from app.formats.frames import Frame
from app.formats.reading import quoted
from app.formats.sink import reserve_nothing
from app.intake.request import Request
from app.intake.rows import Rows, dense, working_type
from app.intake.selection import choose
from app.schemas.tables import SavedMatrix
from solver import Array

BLOCK_BYTES = 2**23
#: A block exists as text or Arrow data, as columns, and as rows.
COPIES = 5
#: The header is written last, when the number of rows is known.
HEADER_BYTES = 128


def _header(dtype: np.dtype[Any], shape: tuple[int, int]) -> bytes:
    fields = f"{{'descr': '{dtype.str}', 'fortran_order': False, 'shape': {shape}, }}"
    return npy.MAGIC + struct.pack("<BBH", 1, 0, HEADER_BYTES - 10) + fields.ljust(HEADER_BYTES - 11).encode() + b"\n"


def _refuse_non_finite(block: Array, places: Array, labels: Sequence[object], frame: Frame) -> None:
    if not (finite := np.isfinite(block)).all():
        i, j = divmod(int(finite.argmin()), block.shape[1])
        cure = "Correct it, or set missing=drop to leave out such rows." if np.isnan(block[i, j]) else "Correct it."
        raise frame.reading.invalid(
            "not_finite", f"column {quoted(labels[j])} is {block[i, j]} in row {places[i]} (rows count from 0). {cure}"
        )


def save_matrix(request: Request[Any], path: Path) -> SavedMatrix:
    """Write the dense A of `request.matrix()` to `path` in C order. The caller syncs it, and removes it on an error."""
    frame = request.frame()
    reading = frame.reading
    request.note_unused()
    features = choose(frame, request.options, target=None).features
    declared = COPIES * BLOCK_BYTES if frame.rows is None else COPIES * 8 * frame.rows * len(features)
    reading.reserve(COPIES * BLOCK_BYTES if frame.nested else min(COPIES * BLOCK_BYTES, declared))
    reading.reserve(frame.working_bytes())
    # Each block's memory is given back before the next is read.
    reading.reserve = reserve_nothing
    reading.spool = reading.spool or path.parent
    seen = written = 0
    names: list[str] | None = None
    dtype, width = np.dtype(np.float64), len(features)
    with path.open("wb") as file, reading.decoding():
        file.seek(HEADER_BYTES)
        for piece in frame.blocks(features, BLOCK_BYTES):
            rows = Rows(piece.pick(features))
            places = np.arange(seen, seen + rows.A.shape[0])
            if not seen:
                names, dtype, width = piece.labels(features), working_type(rows.A.dtype), rows.A.shape[1]
            elif rows.A.shape[1] != width:
                raise reading.invalid("ragged_rows", f"the lists in a column change length in row {seen}.")
            seen += len(places)
            reading.check_decoded(seen * width * dtype.itemsize)
            if request.options.missing == "drop":
                rows = rows.complete(reserve_nothing)
            with np.errstate(over="ignore", invalid="ignore"):
                block = np.ascontiguousarray(dense(rows.A, reserve_nothing), dtype)
            _refuse_non_finite(block, places if rows.keep is None else places[rows.keep], names or features, frame)
            file.write(block.data if block.size else b"")
            written += len(block)
        if not written or not width:
            raise reading.invalid("empty_input", f"A has shape {(written, width)}, so there is nothing to store.")
        file.seek(0)
        file.write(_header(dtype, (written, width)))
    report = request.files.report(seen - written)
    return SavedMatrix(
        rows=written, columns=width, dtype=dtype.name, column_names=names, warnings=reading.warnings, report=report
    )
