"""The replies that add something to the solver's answers and the store's records."""

from dataclasses import dataclass, field
from typing import Literal

from sketchls.schemas.records import Job, Matrix
from sketchls.schemas.tables import Category, InputReport
from sketchls.solver import Array, Draw, Notice, Record, Solution


@dataclass(frozen=True)
class FitSample(Record):
    """Some of the rows that were fitted, in order and spread through the data."""

    #: Their places in the input, from 0, and for a CSV or a sheet the numbers that a spreadsheet shows beside them.
    rows: Array
    sheet_rows: Array | None
    #: b and Ax + intercept, with a last axis of k where b has k columns.
    observed: Array
    fitted: Array


@dataclass(frozen=True)
class SolveReply(Solution):
    """An undefined or infinite number is null, and one of `warnings` says why."""

    target_names: list[str] | None
    input: InputReport
    categories: dict[str, Category] | None = field(default=None, kw_only=True)
    #: If rows were dropped, the row of the input that each of `residuals` belongs to.
    residual_rows: Array | None = field(default=None, kw_only=True)
    sample: FitSample | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class OwnColumn:
    """A column of the rows that were sent, with each cell as text, or None if it has no value."""

    #: None in a plain array.
    name: str | None
    numeric: bool
    cells: list[str | None]


@dataclass(frozen=True)
class PredictReply:
    """One prediction for each row sent, or one row of them if the model has several targets."""

    predictions: Array
    target_names: list[str] | None
    warnings: list[Notice]
    input: InputReport
    #: With `interval`, the low and the high end for each row. Each gains a last axis if the model has several targets.
    intervals: Array | None = None
    #: Their level.
    confidence: float | None = None
    #: With keep_columns: the rows' own columns and, for a CSV or a sheet, each row's number in a spreadsheet.
    columns: list[OwnColumn] | None = field(default=None, kw_only=True)
    sheet_rows: Array | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class DrawReply(Draw):
    """The spectrum of one real sketch of the caller's matrix, beside the theory."""

    input: InputReport


#: What an operation that may be a job gives.
Reply = SolveReply | DrawReply | PredictReply


@dataclass(frozen=True)
class NewMatrix(Matrix):
    """A matrix that is now on disk, and how its file was read."""

    warnings: list[Notice]
    input: InputReport


@dataclass(frozen=True)
class MatrixPage:
    """Newest first. `next_cursor` is null on the last page."""

    items: list[Matrix]
    next_cursor: str | None


@dataclass(frozen=True)
class JobPage:
    """Newest first. `next_cursor` is null on the last page."""

    items: list[Job]
    next_cursor: str | None


@dataclass(frozen=True)
class Health:
    status: Literal["ok"]
    version: str
