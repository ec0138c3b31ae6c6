"""From an upload and a query to validated options and arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from app.config.errors import InvalidInput, TooLarge
from app.config.limits import InputLimits
from app.formats.frames import Frame, Grid, SparseGrid
from app.formats.reading import Reading, listed
from app.formats.sink import Reserve
from app.intake.data import Data
from app.intake.parts import Files, merge_options, split_parts
from app.intake.preview import preview
from app.intake.rows import Rows, check_length, for_solver, vector
from app.intake.selection import DEFAULT_TARGET, Choice, Finder, choose, choose_vector
from app.intake.source import plan
from app.intake.stored import selection_key, streamed
from app.intake.upload import Upload
from app.schemas.tables import InputReport, Preview, TableOptions
from solver import Array, Notice, Options

T = TypeVar("T", bound=TableOptions)
Query = Sequence[tuple[str, str]]
Roles = dict[str, Callable[[], Frame]]

_NO_OPTIONS = TableOptions()
_SOLVE_OPTIONS = frozenset(Options.model_fields)


def read_request(
    upload: Upload, query: Sequence[tuple[str, str]], model: type[T], limits: InputLimits, reserve: Reserve
) -> "Request[T]":
    """Validate the options, wherever they were given. This blocks, as do the methods of the result."""
    names = model.model_fields
    contents, fields = split_parts(upload.parts, names, limits)
    given = merge_options([*query, *fields])
    if unknown := {name: value for name, value in given.items() if name not in names}:
        model.parse(unknown)
    # A JSON body holds more options, and reading it takes only this one.
    early = TableOptions.parse({"encoding": given["encoding"]}) if "encoding" in given else _NO_OPTIONS
    files = Files(contents, Reading("The request", early, limits, reserve, upload.spool, _SOLVE_OPTIONS.union(names)))
    embedded = files.embedded_options()
    # A file that was written for a solve can also be inspected, stored or sketched.
    if idle := [name for name in embedded if name in _SOLVE_OPTIONS and name not in names]:
        files.warnings.append(Notice("unused_options", f"The file has options that only a solve uses: {listed(idle)}."))
        embedded = {name: value for name, value in embedded.items() if name not in idle}
    options = model.parse(merge_options([*given.items(), *embedded.items()]))
    files.configure(options=options)
    if upload.url_encoded and not getattr(options, "matrix", None):  # a b may well be one line
        files.refuse_joined_lines()
    return Request(options, files)


@dataclass(frozen=True)
class _Given:
    """The columns to take from the frame that holds A, and what was sent apart from it."""

    choice: Choice
    b: Array | None
    weights: Array | None
    target_names: list[str] | None

    def fitted(self, shape_of_A: tuple[int, ...]) -> "_Given":
        b = None if self.b is None else _upright("b", self.b, shape_of_A)
        weights = None if self.weights is None else _upright("weights", self.weights, shape_of_A)
        return _Given(self.choice, b, weights, self.target_names)


class Request(Generic[T]):
    def __init__(self, options: T, files: Files) -> None:
        self.options = options
        self.files = files
        self._reserve = files.base.reserve
        self._frame: Frame | None = None

    def frame(self) -> Frame:
        """The array or table that holds A."""
        if self._frame is None:
            roles = self.files.roles("A")
            if "A" not in roles:
                raise InvalidInput(
                    "missing_data",
                    "There is no matrix. Send it as a part A or data, as the body, or as a JSON member A.",
                )
            self._frame = roles["A"]()
        return self._frame

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.frame(), SparseGrid)

    def problem(self) -> Data:
        """A and b, with the weights and x0 if there are any."""
        frame, roles = self.frame(), self.files.roles("A")
        return self._assemble(frame, roles, self._gather(frame, roles, need_b=True))

    def matrix(self) -> Data:
        """A alone. Columns that `target` or `weights` name are left out of it; one that is merely named b is not."""
        self.note_unused()
        return self._assemble(self.frame(), {}, self._gather(self.frame(), {}, need_b=False))

    def note_unused(self) -> None:
        if unused := [role for role in self.files.roles("A") if role != "A"]:
            self.files.warnings.append(Notice("unused_data", f"Only A is used here, not {listed(unused)}."))

    def against(self, stored_A: Any, column_names: Sequence[str] | None, need_b: bool = True) -> Data:
        """A problem on a stored matrix. `target` names columns of the body if there is one, and else of the matrix."""
        roles = self.files.roles("b")
        if "A" in roles:
            raise InvalidInput("conflicting_data", "The request has both a stored matrix and an A. Send only b.")
        reading = replace(self.files.base, subject="The stored matrix")
        names = None if column_names is None else list(column_names)
        frame = (Grid if isinstance(stored_A, np.ndarray) else SparseGrid)(reading, stored_A, names)
        given = self._gather(frame, roles, need_b)
        try:
            return self._assemble(frame, roles, given, stored=True)
        except TooLarge:  # a copy of the chosen columns or rows does not fit in memory
            if not isinstance(frame, Grid):
                raise
            return self._stream(frame, roles, given)

    def source(self, root: Path, name: str, need_b: bool = True, block_bytes: int = 2**28) -> Data:
        """A file or folder under `root`, as shards of about `block_bytes` that are read when the solver asks."""
        roles = self.files.roles("data")
        if extra := [role for role in roles if role != "x0"]:
            raise InvalidInput(
                "conflicting_data", f"A source holds A, b and the weights itself. Do not send {listed(extra)} with it."
            )
        planned = plan(root, name, need_b, block_bytes, self.files.base)
        x0 = self._start(roles, planned.shards.columns)
        report = InputReport(
            format=planned.report.format,
            parts={"source": planned.report} | self.files.report().parts,
            dropped_rows=None if self.options.missing == "drop" else 0,
        )
        return Data(
            planned.shards, None, None, x0, planned.column_names, planned.target_names, self.files.warnings, report
        )

    def preview(self, rows: int = 5) -> Preview:
        return preview(self.frame(), rows, "b" in self.files.roles("A"), self.files)

    def _side(self, frame: Frame, role: str, weights: bool = False) -> tuple[Array, Array | None, list[str] | None]:
        """The values of a part that is not A, the column of weights among them if asked, and their names."""
        choice = choose_vector(frame, role, self.options, weights=weights)
        with frame.reading.decoding():
            piece = frame.load(choice.columns)
            values = vector(piece.pick(choice.targets), self._reserve)
            weighting = vector(piece.pick(choice.weights), self._reserve) if choice.weights else None
        if role == "b" and isinstance(frame, Grid) and frame.width == 1 and not frame.flat:
            values = values[:, None]
        return values, weighting, piece.labels(choice.targets)

    def _gather(self, frame: Frame, roles: Roles, need_b: bool) -> _Given:
        options = self.options
        if options.weights and "weights" in roles:
            raise InvalidInput("conflicting_data", "The weights are given both as a column and as data. Give one.")
        b = weights = target_names = None
        if "b" in roles:
            right = roles["b"]()
            holds_weights = bool(options.weights and Finder(right).named(options.weights))
            b, weights, target_names = self._side(right, "b", holds_weights)
        choice = choose(frame, options, target=False if b is not None else need_b or None, weights=weights is None)
        if "weights" in roles:
            weights = self._side(roles["weights"](), "weights")[0]
        if b is not None and frame.names:
            features = {frame.names[j].strip() for j in choice.features}
            if both := sorted(features.intersection(name.strip() for name in target_names or [DEFAULT_TARGET])):
                frame.reading.warn(
                    "target_among_features",
                    f"b was sent apart, yet the features include {listed(both)}. If that is wrong, set exclude.",
                )
        given = _Given(choice if need_b else Choice(choice.features), b, weights, target_names)
        return given if frame.rows is None else given.fitted((frame.rows, len(choice.features)))

    def _assemble(self, frame: Frame, roles: Roles, given: _Given, stored: bool = False) -> Data:
        choice = given.choice
        with frame.reading.decoding():
            piece = frame.load(choice.columns)
            rows = Rows.take(piece, choice, self._reserve)
        shape = rows.A.shape
        given = given.fitted(shape)
        rows = Rows(
            rows.A, rows.b if given.b is None else given.b, rows.weights if given.weights is None else given.weights
        )
        if self.options.missing == "drop":
            rows = rows.complete(self._reserve)
            if shape[0] and not rows.A.shape[0]:
                raise frame.reading.invalid("no_rows", f"missing=drop left no row out of {shape[0]:,}.")
        return Data(
            A=for_solver(rows.A, self._reserve),
            b=rows.b,
            weights=rows.weights,
            x0=self._start(roles, shape[1]),
            column_names=piece.labels(choice.features),
            target_names=given.target_names or piece.labels(choice.targets) or None,
            warnings=self.files.warnings,
            report=self.files.report(shape[0] - rows.A.shape[0]),
            selection=selection_key(choice.features, frame.width, rows.keep) if stored else "",
        )

    def _stream(self, grid: Grid, roles: Roles, given: _Given) -> Data:
        choice = given.choice
        shards, keep = streamed(grid, choice, given.b, given.weights)
        return Data(
            A=shards,
            b=None,
            weights=None,
            x0=self._start(roles, shards.columns),
            column_names=grid.labels(choice.features),
            target_names=given.target_names or grid.labels(choice.targets) or None,
            warnings=self.files.warnings,
            report=self.files.report(0 if keep is None else int((~keep).sum())),
            selection=selection_key(choice.features, grid.width, keep),
        )

    def _start(self, roles: Roles, columns: int) -> Array | None:
        if "x0" not in roles:
            return None
        x0 = self._side(roles["x0"](), "x0")[0]
        return x0[0] if columns > 1 and x0.shape == (1, columns) else x0


def _upright(name: str, values: Array, shape_of_A: tuple[int, ...]) -> Array:
    """A vector may be written as one row."""
    if shape_of_A[0] > 1 and values.shape == (1, shape_of_A[0]):
        values = values[0]
    check_length(name, values.shape, shape_of_A)
    return values
