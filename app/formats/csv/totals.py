"""The row of totals that a spreadsheet may end with."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.formats.reading import Reading, quoted

_LAST_ROW = re.compile(
    rb'(?i)[\r\n][,;\t "]*(grand total|totals?|sum|summe|gesamt|average|mean):?"?[,;\t |][^\r\n]*+[\s,;]*+\Z'
)
Blocks = Iterator[list[pa.ChunkedArray]]


def without_total(blocks: Blocks, view: memoryview, reading: Reading) -> Blocks:
    """A label is not enough to drop the last row, as a firm may be named Total: its numbers must add up too."""
    labelled = _LAST_ROW.search(bytes(view[-4096:]))
    if not labelled:
        yield from blocks
        return
    held: list[pa.ChunkedArray] = []
    sums, rows = np.zeros(1), 0
    for block in blocks:
        if len(block[0]):
            if held:
                yield held
            held, rows = block, rows + len(block[0])
            sums = sums + [pc.sum(column, min_count=0).as_py() for column in block]
    if not held:
        return
    last = np.array([column[-1].as_py() for column in held], float)
    with np.errstate(all="ignore"):
        agrees = (np.isclose(sums - last, last, 1e-3, 0) | np.isclose((sums - last) / (rows - 1), last, 1e-3, 0)) & (
            rows > 2
        )
    label = quoted(labelled[1].decode())
    if agrees.any() and 2 * agrees.sum() >= np.isfinite(last).sum():
        reading.warn("total_row", f"the last row, {label}, sums up the others and was left out.")
        yield [column[:-1] for column in held]
    else:
        reading.warn("total_row", f"the last row, {label}, does not sum up the others and was read as data.")
        yield held
