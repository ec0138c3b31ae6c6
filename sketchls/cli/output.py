"""Results as JSON and CSV, and in the file of --output."""

import csv
import errno
import io
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from sketchls.results.layout import printable
from sketchls.schemas.encoding import encode
from sketchls.schemas.replies import OwnColumn
from sketchls.solver import Array, InvalidProblem

#: Files that are half written, for an interrupt to remove.
DRAFTS: list[Path] = []

_ROWS_AT_ONCE = 2**16
#: What JSON lets through, and a terminal may act on: DEL, the C1 controls, and the marks that reorder a line.
_UNESCAPED = re.compile("[\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")
#: A spreadsheet set to split at semicolons starts a cell after each.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])')
#: A number as a sheet may show it. Its sign makes no formula of it.
_NUMBER = re.compile(r"[-+]?[$€£¥₹]?[0-9.,]+([eE][-+]?[0-9]+)? ?[%$€£¥₹]?")


def as_json(reply: object) -> bytes:
    text = _UNESCAPED.sub(lambda found: f"\\u{ord(found[0]):04x}", encode(reply).decode())
    return f"{text}\n".encode()


def inert(text: str) -> str:
    """As a cell that no spreadsheet takes for a formula."""
    return _FORMULA.sub(r"\1'", printable(text))


def as_csv(
    texts: Mapping[str, Sequence[str]], numbers: Iterable[tuple[str, Array]], own: Sequence[OwnColumn] = ()
) -> Iterator[bytes]:
    """A file's `own` columns, columns of text, and then of numbers with every digit.

    A complex number becomes two columns, and NaN an empty cell.
    """
    real: list[tuple[str, Array]] = []
    for name, values in numbers:
        if np.iscomplexobj(values):
            real += [(f"{name}_real", values.real), (f"{name}_imag", values.imag)]
        else:
            real.append((name, values))
    own_names = [str(j) if column.name is None else column.name for j, column in enumerate(own)]
    headings = [*own_names, *texts, *(name for name, _ in real)]
    yield _lines([map(inert, headings)])
    for start in range(0, len(real[0][1]), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        text_cells = [map(inert, column[rows]) for column in texts.values()]
        number_cells = [_finite_or_none(values[rows]) for _, values in real]
        own_cells = [_own_cells(column, rows) for column in own]
        yield _lines(zip(*own_cells, *text_cells, *number_cells, strict=True))


def _own_cells(column: OwnColumn, rows: slice) -> Iterator[str | None]:
    for cell in column.cells[rows]:
        if cell is None or (column.numeric and _NUMBER.fullmatch(cell)):
            yield cell
        else:
            yield inert(cell)


def _finite_or_none(values: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def check_output(name: str, inputs: Iterable[object]) -> None:
    """Before the work, so that none is lost to a mistyped folder."""
    path = Path(name)
    if path.is_file() and any(isinstance(each, Path) and each.exists() and path.samefile(each) for each in inputs):
        raise InvalidProblem("invalid_option", f"--output would overwrite the input {name}. Choose another file.")
    with _writing(name):
        if path.is_dir():
            raise OSError(errno.EISDIR, "It is a folder")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        if path.is_file() or not path.exists():
            with _draft(path.resolve()):
                pass


def write_output(name: str, pieces: Iterable[bytes]) -> None:
    """Whole or not at all, unless it is a device or a pipe."""
    path = Path(name)
    with _writing(name):
        if path.exists() and not path.is_file():
            with path.open("wb") as file:
                file.writelines(pieces)
            return
        path = path.resolve()
        with _draft(path) as draft:
            if path.exists():
                shutil.copymode(path, draft)
            with draft.open("wb") as file:
                file.writelines(pieces)
            draft.replace(path)


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".sketchls-{secrets.token_hex(6)}")
    DRAFTS.append(draft)
    try:
        draft.touch(exist_ok=False)
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    finally:
        DRAFTS.remove(draft)


@contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InvalidProblem("unwritable_output", f"Cannot write {name}: {error.strerror}.") from None
