"""A `source` as shards: planned from its files' metadata, and read by whichever process needs them."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

import solver
from app import formats
from app.config.errors import InvalidInput, UnknownFormat
from app.config.limits import InputLimits
from app.formats.frames import Frame, Grid
from app.formats.reading import Reading, listed, quoted
from app.formats.sink import reserve_nothing
from app.intake.paths import SourceFile, source_files
from app.intake.rows import Rows, for_solver, working_type
from app.intake.selection import Choice, Finder, choose
from app.schemas.tables import PartReport, TableOptions
from solver import Array

FORMATS = ("parquet", "arrow", "npy")


def _open(file: SourceFile, options: TableOptions, limits: InputLimits) -> Frame:
    reading = Reading(f"File {quoted(file.name)}", options, limits, reserve_nothing, trusted=True)
    view = file.map()
    reading.report.format = formats.binary_format(view) or ""
    frame = formats.decode(view, reading) if reading.report.format in FORMATS else None
    if not isinstance(frame, Frame):
        raise UnknownFormat(
            "unknown_format",
            f"{reading.subject} is not Parquet, Arrow or npy, which a source must be. "
            "Convert it, move it away, or upload it instead.",
        )
    return frame


@dataclass(frozen=True)
class Load:
    """Reads one shard. `widths` are those of A and b, with list columns spread."""

    file: SourceFile
    options: TableOptions
    limits: InputLimits
    choice: Choice
    widths: tuple[int, int]
    start: int
    stop: int

    def __call__(self) -> tuple[Any, Array | None, Array | None]:
        frame = _open(self.file, self.options, self.limits)
        with frame.reading.decoding():
            rows = Rows.take(frame.load(self.choice.columns, self.start, self.stop), self.choice, reserve_nothing)
        if _widths(rows) != self.widths:
            raise frame.reading.invalid("columns_differ", "its lists differ in length from those in the first rows.")
        if self.options.missing == "drop":
            rows = rows.complete(reserve_nothing)
        return for_solver(rows.A, reserve_nothing), rows.b, rows.weights


def _widths(rows: Rows) -> tuple[int, int]:
    return rows.A.shape[1], 0 if rows.b is None else 1 if rows.b.ndim == 1 else rows.b.shape[1]


def _spans(rows: int, step: int, breaks: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Spans of at most `step` rows, which end on a break where one is in reach."""
    start = 0
    while start < rows:
        stop = min(start + step, rows)
        if breaks and (nearest := breaks[bisect_right(breaks, stop) - 1]) > start:
            stop = nearest
        yield start, stop
        start = stop


def _aligned(choice: Choice, first: Frame, frame: Frame) -> Choice:
    """The first file's choice of columns, as positions in another file, whose columns may be in another order."""
    ours, theirs = ([f.label(j) for j in Finder(f).visible] for f in (first, frame))
    if first.names == frame.names and first.width == frame.width:
        return choice
    places = {frame.label(j): j for j in range(frame.width)}
    if (
        sorted(ours) == sorted(theirs)
        and len(places) == frame.width
        and {*map(first.label, choice.columns)} <= {*places}
    ):
        groups = (choice.features, choice.targets, choice.weights)
        return Choice(*([places[first.label(j)] for j in group] for group in groups))
    odd = sorted({*ours} ^ {*theirs}) or [
        a or b for a, b in zip_longest(first.names or (), frame.names or ()) if a != b
    ]
    detail = (
        f"They differ in {listed(odd)}" if first.names and frame.names else f"It has {len(theirs)}, not {len(ours)}"
    )
    raise frame.reading.invalid(
        "columns_differ", f"its columns are not those of {first.reading.subject[5:]}. {detail}. Make them agree."
    )


@dataclass(frozen=True)
class Plan:
    shards: solver.Shards
    column_names: list[str] | None
    target_names: list[str] | None
    report: PartReport


def plan(root: Path, name: str, need_b: bool, block_bytes: int, base: Reading) -> Plan:
    # These go to the workers. The service's own settings, which hold its keys, must not.
    limits = InputLimits(**{field: getattr(base.limits, field) for field in InputLimits.model_fields})
    options = TableOptions(missing=base.options.missing)
    limits.max_decoded_bytes = 2**62  # a source is never in memory whole
    first: Frame | None = None
    dtypes = set()
    parts: list[solver.Shard] = []
    for file in source_files(root, name, limits):
        frame = _open(file, options, limits)
        if first is None and frame.count():
            first = frame
            choice = choose(frame, base.options, target=need_b or None)
            choice = choice if need_b else Choice(choice.features)
            with frame.reading.decoding():
                # Only a list column needs a row read, to show its length.
                piece = frame.load(choice.columns, 0, int(bool(frame.nested.intersection(choice.columns))))
                widths = _widths(Rows.take(piece, choice, reserve_nothing))
        if first is None or not frame.count():
            continue
        own = _aligned(choice, first, frame)
        if bad := [j for j in own.columns if j in frame.other]:
            raise frame.reading.invalid(
                "columns_differ", f"column {quoted(frame.label(bad[0]))} holds {frame.other[bad[0]]} here, not numbers."
            )
        base.warnings.extend(frame.reading.warnings[: max(0, 10 - len(base.warnings))])
        step = max(1, block_bytes // (8 * (sum(widths) + len(own.weights))))
        base.limits.enforce("max_source_shards", len(parts) + frame.count() // step, "The source makes", "shards")
        whole = Load(file, options, limits, own, widths, 0, 0)
        for start, stop in _spans(frame.count(), step, frame.breaks()):
            parts.append(solver.Shard(stop - start, replace(whole, start=start, stop=stop), quoted(file.name), start))
        dtypes.add(working_type(frame.values.dtype if isinstance(frame, Grid) else np.dtype(float)))
    if first is None:
        raise InvalidInput("no_rows", f"The source {quoted(name)} holds no rows.")
    shards = solver.Shards(parts, widths[0], None if widths[1] == 1 else widths[1], np.result_type(*dtypes))
    return Plan(shards, piece.labels(choice.features), piece.labels(choice.targets) or None, first.reading.report)
