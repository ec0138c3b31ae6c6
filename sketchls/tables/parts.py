"""The files and tables that a call was given, each opened when it is first wanted."""

import re
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from sketchls.core.deferred import Deferred
from sketchls.core.limits import InputLimits
from sketchls.core.memory import Memory
from sketchls.errors import InvalidProblem, UnknownFormat
from sketchls.formats.reading import Expected, Reading, listed
from sketchls.formats.tables import COLUMN_OR_DATA, LABEL_ROLES, ROLES, Bundle, Table
from sketchls.schemas.merging import merge_options
from sketchls.schemas.model import model_bytes, used_members
from sketchls.schemas.tables import InputReport, PartReport, TableOptions
from sketchls.solver import Notice, Options
from sketchls.tables.data import describe_missing

if TYPE_CHECKING:
    from sketchls.formats import detection, json, workbook
else:
    detection = Deferred("sketchls.formats.detection")
    json = Deferred("sketchls.formats.json")
    workbook = Deferred("sketchls.formats.workbook")

T = TypeVar("T", bound=TableOptions)
#: Gives a part that is in this process's memory already, and so is never bytes.
Opener = Callable[[Reading], Table]
#: An opener for each of A, b, weights, groups, folds and x0 that a call holds.
Roles = dict[str, Callable[[], Table]]

BODY = "body"
#: The one option that may be as long as a file, and is read as one.
MODEL = "model"
_SOLVE_OPTIONS = frozenset([*Options.model_fields, "reference"])
#: Options that are likelier, in a JSON object that has the shape of a table, to be its columns.
_LIKELIER_COLUMNS = frozenset(["reference", "interval"])
#: A JSON file may hold more options, and to read it takes only these.
_JSON_READING_OPTIONS = ("encoding", "missing", "categorical")


def open_files(
    parts: Mapping[str, memoryview | Opener],
    given: Mapping[str, Any],
    model: type[T],
    limits: InputLimits,
    memory: Memory,
) -> "tuple[T, Files]":
    """The `given` options joined with any that the parts hold and validated by `model`, and the parts as `Files`."""
    names = model.model_fields
    unknown = {name: value for name, value in given.items() if name not in names}
    if unknown:
        model.parse(unknown)
    early_options = TableOptions.parse({name: given[name] for name in _JSON_READING_OPTIONS if name in given})
    base = Reading("The request", early_options, limits, memory, _SOLVE_OPTIONS.union(names) - _LIKELIER_COLUMNS)
    files = Files({name: part for name, part in parts.items() if name != MODEL}, base)
    values = dict(given)
    embedded = files.embedded_options()
    # A file that was written for a solve can also be inspected, stored or sketched.
    unused = [name for name in embedded if name in _SOLVE_OPTIONS and name not in names]
    if unused:
        files.warnings.append(
            Notice("unused_options", f"The file has options that only a solve uses: {listed(unused)}.")
        )
        embedded = {name: value for name, value in embedded.items() if name not in unused}
    if embedded:
        values = merge_options(model, values.items(), embedded.items())
    if MODEL in parts:
        members = read_model(parts[MODEL], base, with_intervals="interval" in values)
        values = merge_options(model, values.items(), [(MODEL, members)])
    if MODEL in values:
        memory.claim(model_bytes(values[MODEL]))
    options = model.parse(values)
    files.configure(options)
    if options.sheet is not None and not getattr(options, "source", None):
        files.refuse_idle_sheet()
    return options, files


def read_model(content: memoryview | Opener, base: Reading, with_intervals: bool) -> Any:
    """Parse the file of a model. Members that a prediction does not use are None."""
    reading = replace(base, subject=f"Part {MODEL!r}", report=PartReport())
    if isinstance(content, memoryview):
        with suppress(UnknownFormat):
            content = detection.identify(content, reading)
        if reading.report.format == "json":
            with reading.decoding():
                return json.members(content, reading, used_members(with_intervals))
    raise reading.invalid("invalid_model", "it is not JSON. Send the JSON reply of a solve, as @FILE in curl.")


class Files:
    """The data of a call, by role. `base` is the pattern of each file's `Reading`."""

    def __init__(self, contents: dict[str, memoryview | Opener], base: Reading) -> None:
        self.base = base
        #: When reading began, by `time.perf_counter`.
        self.started = time.perf_counter()
        self._contents = contents
        self._readings: dict[str, Reading] = {}
        self._opened: dict[str, Table | Bundle] = {}
        #: The part that may hold a whole problem.
        self.main = next((name for name in (BODY, "data", "A") if name in contents), None)

    def _reading(self, name: str) -> Reading:
        if name not in self._readings:
            subject = "The body" if name == BODY else f"Part {name!r}"
            reading = replace(self.base, subject=subject, report=PartReport(), vector=name in ROLES[2:])
            reading.labels = name in LABEL_ROLES
            content = self._contents[name]
            if isinstance(content, memoryview):
                self._contents[name] = detection.identify(content, reading)
            self._readings[name] = reading
        return self._readings[name]

    def _open(self, name: str) -> Table | Bundle:
        if name not in self._opened:
            reading = self._reading(name)
            if name == "x0":  # its entries are no rows
                reading.expected = Expected()
            content = self._contents[name]
            if isinstance(content, memoryview):
                self._opened[name] = detection.decode(content, reading)
            else:
                self._opened[name] = content(reading)
        return self._opened[name]

    def embedded_options(self) -> dict[str, Any]:
        """The options among the members of a JSON request."""
        if self.main is None or self._reading(self.main).report.format != "json":
            return {}
        content = self._contents[self.main]
        if isinstance(content, memoryview) and re.match(rb"\s*\[", content):  # an array holds none, and can wait
            return {}
        opened = self._open(self.main)
        return opened.options if isinstance(opened, Bundle) else {}

    def holds(self, role: str) -> bool:
        """Whether a part, or a member of the main file, has this role. No table is decoded to find out."""
        if role in self._contents:
            return True
        if self.main is None or self._reading(self.main).report.format not in ("json", "npz"):
            return False
        opened = self._open(self.main)
        return isinstance(opened, Bundle) and role in opened.members

    def refuse_joined_lines(self) -> None:
        """`curl -d @FILE` drops line breaks, and what is left of a table still reads as one long row."""
        if self.main != BODY:
            return
        reading = self._reading(BODY)
        text = self._contents[BODY]
        if reading.report.format == "csv" and isinstance(text, memoryview) and not re.search(rb"[\r\n]", text):
            raise reading.invalid(
                "no_line_breaks",
                "the text has no line break, as curl's -d removes them. Send a file with --data-binary @FILE. "
                "If the table does have one row, end it with a line break.",
            )

    def refuse_idle_sheet(self) -> None:
        """`sheet` is for whichever of the files are workbooks, so there must be one."""
        readings = [self._reading(name) for name in self._contents]
        if all(reading.report.format != "xlsx" for reading in readings):
            raise workbook.no_sheets(readings[0] if readings else self.base)

    def configure(self, options: TableOptions) -> None:
        for reading in (self.base, *self._readings.values()):
            reading.options = options

    def expect(self, expected: Expected) -> None:
        """Tell the readers what is known of the tables. Call it before `roles`, which opens the first."""
        for reading in (self.base, *self._readings.values()):
            reading.expected = expected

    def roles(self, whole: str) -> Roles:
        """A raw body or a part `data` is the role `whole`."""
        found: Roles = {}
        is_paired = any(name in self._contents for name in ("b", *COLUMN_OR_DATA))
        is_paired |= whole == "b" and self.main is not None
        if is_paired and not self.base.expected.keeps_places:
            self.expect(Expected("paired"))

        def add(name: str, opener: Callable[[], Table]) -> None:
            role = whole if name in (BODY, "data") else name
            if role in found:
                raise InvalidProblem("duplicate_part", f"The request holds {role} twice. Send it once.")
            found[role] = opener

        for name in self._contents:
            if name == self.main:
                self._reading(name).vector = whole != "A"
                opened = self._open(name)
                if isinstance(opened, Bundle):
                    for member in opened.members:
                        add(member, self._member_opener(name, opened, member))
                    continue
            add(name, self._opener(name))
        return found

    def _member_opener(self, name: str, bundle: Bundle, member: str) -> Callable[[], Table]:
        def open_member() -> Table:
            outer = self._readings[name]
            reading = replace(outer, subject=f"Member {member!r} of {outer.subject[0].lower()}{outer.subject[1:]}")
            reading.labels = member in LABEL_ROLES
            with reading.decoding():
                return bundle.members[member](reading)

        return open_member

    def _opener(self, name: str) -> Callable[[], Table]:
        def open_part() -> Table:
            opened = self._open(name)
            if not isinstance(opened, Bundle):
                return opened
            if name not in opened.members:
                raise self._readings[name].invalid("missing_data", f"it holds {listed(opened.members)}, not {name}.")
            return self._member_opener(name, opened, name)()

        return open_part

    @property
    def warnings(self) -> list[Notice]:
        return self.base.warnings

    def report(self, dropped_rows: int = 0, missing: Counter[str] | None = None) -> InputReport:
        """Report how each part was read. `missing` counts the missing values in the dropped rows, by column."""
        parts = {name: reading.report for name, reading in self._readings.items()}
        if dropped_rows:
            message = f"Rows left out for a null or NaN: {dropped_rows:,}.{describe_missing(missing)}"
            self.warnings.append(Notice("rows_dropped", message))
        if self.base.options.delimiter and all(part.format != "csv" for part in parts.values()):
            self.base.warn("unused_options", "delimiter is for a CSV file, and none was read. Unset delimiter.")
        first_format = next((part.format for part in parts.values()), None)
        return InputReport(format=first_format, parts=parts, dropped_rows=dropped_rows)
