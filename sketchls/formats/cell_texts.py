"""A column's cells as text, whole and with every digit, for a reply that hands a file's own columns back."""

import numpy as np
import pyarrow as pa

from sketchls.core.memory import Memory, text_bytes
from sketchls.formats import repeats
from sketchls.schemas.encoding import names_bytes
from sketchls.solver import Array

#: A cell as a Python string and in a list, beside its own characters. It covers the digits of a number too.
_CELL_BYTES = 100
#: Text is spelled out by Arrow, and then by Python at up to four bytes a character.
_COPIES = 5


def texts_of(column: "pa.ChunkedArray | Array", memory: Memory) -> list[str | None]:
    """Return the text of each cell, or None where it has no value."""
    memory.claim(_CELL_BYTES * len(column))
    if isinstance(column, np.ndarray):
        memory.claim_scratch(_COPIES * column.nbytes + _CELL_BYTES * column.size)
        values = column.tolist()
    else:
        memory.claim_scratch(_COPIES * sum(map(repeats.spelled_out_bytes, column.chunks)))
        values = _python_values(column)
    texts = [_text(value) for value in values]
    present = [text for text in texts if text]
    memory.claim(text_bytes(present) + names_bytes(present))
    return texts


def _python_values(column: pa.ChunkedArray) -> list[object]:
    try:
        if pa.types.is_temporal(column.type):
            column = column.cast(pa.string())
        return list(column.to_pylist())
    except (pa.ArrowException, ArithmeticError, LookupError, ValueError):  # such as a time zone unknown here
        return ["…"] * len(column)


def _text(value: object) -> str | None:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    is_nan = value != value
    if value is None or is_nan or value == "":
        return None
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value)
