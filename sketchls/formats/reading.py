"""The context that every decoder is given: the options, the limits, the memory budget, and its report and warnings."""

import csv
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from pydantic import ValidationError

from sketchls.core.limits import InputLimits
from sketchls.core.memory import Memory, Sink
from sketchls.errors import DamagedFile, InvalidProblem
from sketchls.schemas.tables import MatrixDescription, PartReport, TableOptions
from sketchls.solver import Notice, SolverError
from sketchls.solver.conversion import loaded_classes

#: What numpy, zlib and zipfile raise on bytes that break their format.
_LIBRARY_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    csv.Error,
    struct.error,
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def quoted(text: object) -> str:
    """Quote a user's text for a message: shortened, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:59] + "…")


def listed(names: Iterable[object], most: int = 20) -> str:
    """Quote up to `most` names for a message, and count the rest."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + rest or "nothing"


def counted(number: int, noun: str) -> str:
    """Spell a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


#: Choosing among a matrix's columns makes a few lists of their indices, which count once there are many.
_MATRIX_COLUMN_BYTES = 160
_FEW_COLUMNS = 1000


@dataclass(frozen=True)
class Expected:
    """What the caller knows of a table before it is read, so that its reader need not guess."""

    #: Whether its rows stand alone, are paired by position with others, may be once stored, or each get a prediction.
    rows: Literal["alone", "paired", "stored", "predicted"] = "alone"
    #: The columns of the model or the stored matrix that it is for.
    names: tuple[str, ...] = ()
    #: Their levels that could be taken for the label of a total, such as "average".
    levels: frozenset[str] = frozenset()

    @property
    def keeps_places(self) -> bool:
        """Whether to skip a row would put those after it in the wrong place."""
        return self.rows != "alone"


@dataclass
class Reading:
    """The context in which one file is read. `subject` starts its messages, as in "Part 'A'"."""

    subject: str
    options: TableOptions
    limits: InputLimits
    memory: Memory
    #: The members of a JSON object that are options, and so not columns.
    option_names: Collection[str] = ()
    #: The file is b, the weights or x0, so a single column is what to expect.
    vector: bool = False
    #: The file is the groups or the folds, so it need hold no number.
    labels: bool = False
    #: The file is the operator's own, so it is not scanned just to bound its size.
    trusted: bool = False
    #: Appended to any error's message. It names a guess, such as the encoding, that may be the true cause.
    error_hint: str = ""
    #: For a column's name, a sentence on why it may lack values.
    missing_hints: Mapping[str, str] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    report: PartReport = field(default_factory=PartReport)
    expected: Expected = Expected()

    @property
    def is_sheet(self) -> bool:
        return self.report.format == "xlsx"

    def invalid(self, code: str, cause: str) -> InvalidProblem:
        return InvalidProblem(code, f"{self.subject}: {cause}{self.error_hint}")

    def damaged(self, cause: str) -> DamagedFile:
        advice = self.error_hint or " Save and send it again."
        return DamagedFile("damaged_file", f"{self.subject} is cut off or damaged: {cause}.{advice}")

    def warn(self, code: str, message: str) -> None:
        notice = Notice(code, f"{self.subject}: {message}")
        if notice not in self.warnings:
            self.warnings.append(notice)

    def describe(self, rows: int, columns: int, dtype: str = "float64") -> MatrixDescription:
        """Check a table's declared shape and type, before any memory is spent on them."""
        description = self._checked_description(rows, columns, dtype, sparse=False)
        self.limits.enforce("max_columns", description.columns, f"{self.subject} has", "columns")
        return description

    def describe_matrix(self, rows: int, columns: int, dtype: str, sparse: bool = False) -> MatrixDescription:
        """`describe` for an array of one type, whose columns have no names."""
        description = self._checked_description(rows, columns, dtype, sparse)
        self.limits.enforce_matrix_columns(description.columns, f"{self.subject} has")
        if description.columns > _FEW_COLUMNS:
            self.memory.claim(_MATRIX_COLUMN_BYTES * description.columns)
        return description

    def _checked_description(self, rows: int, columns: int, dtype: str, sparse: bool) -> MatrixDescription:
        try:
            description = MatrixDescription(rows=rows, columns=columns, dtype=dtype, sparse=sparse)
        except ValidationError as error:
            if error.errors()[0]["loc"] == ("dtype",):
                held = "text" if dtype.startswith(("str", "bytes")) else quoted(dtype)
                raise self.invalid("not_numeric", f"the array holds {held}, not numbers.") from None
            raise self.damaged("it declares an impossible shape") from None
        self.limits.enforce(
            "max_sparse_rows" if sparse else "max_rows", description.rows, f"{self.subject} has", "rows"
        )
        return description

    def check_decoded(self, nbytes: int) -> None:
        self.limits.enforce("max_decoded_bytes", nbytes, f"{self.subject} unpacks to at least", "bytes")

    def reserve(self, nbytes: int) -> None:
        """Check `nbytes` against the limit and claim them. Call it before a library decodes into new memory."""
        self.check_decoded(nbytes)
        self.memory.claim(nbytes)

    def collect(self, chunks: Iterable[bytes | memoryview]) -> memoryview:
        """Gather decompressed or transcoded bytes, within the limits."""
        sink = Sink(self.memory)
        for chunk in chunks:
            self.check_decoded(sink.size + len(chunk))
            sink.write(chunk)
        return sink.finish()

    @contextmanager
    def temporary_memory(self) -> Iterator[None]:
        """Give back whatever is claimed inside, for a block of rows of which nothing is kept."""
        lasting = self.memory
        claimed = 0

        def account(nbytes: int) -> None:
            nonlocal claimed
            lasting.claim(nbytes)
            claimed += nbytes

        self.memory = Memory(account, lasting.spool)
        try:
            yield
        finally:
            self.memory = lasting
        lasting.release(claimed)

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """Turn a library's complaint about the bytes into `DamagedFile`."""
        try:
            yield
        except SolverError:
            raise
        except _LIBRARY_ERRORS + loaded_classes("pyarrow", "ArrowException") as error:
            if isinstance(error, OSError) and error.errno:  # the machine's trouble, such as a full disk
                raise
            raise self.damaged(f"the {self.report.format or 'gzip'} reader says {str(error)[:200]!r}") from error
