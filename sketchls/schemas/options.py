"""The options of each route: the solver's own, the table's, and where the data are."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from sketchls.errors import InvalidProblem
from sketchls.schemas.model import FittedModel, Interval
from sketchls.schemas.records import CURSOR, State
from sketchls.schemas.references import References
from sketchls.schemas.tables import Names, TableOptions
from sketchls.solver import Checked, DrawOptions, Options


class DataOptions(TableOptions):
    matrix: str | None = Field(None, max_length=200, description="The id of a stored matrix to use as A.")
    matrix_version: int | None = Field(
        None, ge=1, le=2**53, description="Use the rows that the stored matrix had at this version. Unset: the latest."
    )
    source: str | None = Field(
        None,
        min_length=1,  # an unset shell variable must not mean everything under the root
        max_length=4096,
        description="A Parquet, Arrow or npy file, or a folder of them, under SKETCHLS_SOURCE_ROOT.",
    )

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.matrix is not None and self.source is not None:
            raise ValueError("Give matrix or source, not both")
        if self.matrix is None and self.matrix_version is not None:
            raise ValueError("matrix_version is for a stored matrix. Give matrix too, or leave it out")
        return self


class SolveOptions(DataOptions, Options):
    """The options of POST /v1/solve."""

    reference: References = Field(
        None,
        description="The level of a categorical column that has no indicator, as arm:placebo,site:north or an object. "
        "Unset: each column's first.",
    )
    sample: int | None = Field(
        None, ge=1, le=2**50, description="Return b and its fitted value for so many rows, spread through the data."
    )


class DrawRequestOptions(DataOptions, DrawOptions):
    """The options of POST /v1/spectrum."""

    @field_validator("stieltjes_at", mode="before")
    @classmethod
    def _from_json(cls, points: Any) -> Any:
        return ",".join(map(str, points)) if isinstance(points, list) else points


class PredictOptions(DataOptions):
    """The options of POST /v1/predict."""

    model: Annotated[FittedModel, PlainValidator(FittedModel.of), SkipJsonSchema()]
    target: Names = Field(None, description="Columns to leave out, as the solve's target was.")
    features: Names = Field(None, description="Where columns go by position, the model's, in its order.")
    missing: Literal["error", "drop"] = Field(
        "error", description="drop predicts null for a row with a missing value or an unseen level."
    )
    interval: Interval | None = Field(
        None,
        description="Adds intervals: for the mean at each row, or for a new observation of weight 1 there. The model "
        "must have been solved with include=covariance_matrix.",
    )
    confidence: float | None = Field(None, gt=0, lt=1, description="The level of the intervals. Unset: the model's.")
    keep_columns: bool = Field(False, description="Return the rows' own columns too, as text.")
    categorical: SkipJsonSchema[Names] = None
    weights: SkipJsonSchema[str | None] = None
    groups: SkipJsonSchema[str | None] = None
    folds: SkipJsonSchema[int | str | None] = None

    @model_validator(mode="before")
    @classmethod
    def _has_a_model(cls, values: dict[str, Any]) -> dict[str, Any]:
        if "model" not in values:
            detail = "There is no model. Send the JSON reply of a solve as a part model, or as a JSON member model."
            raise InvalidProblem("missing_data", detail)
        for name in ("categorical", "weights", "groups", "folds"):
            if values.get(name):
                raise ValueError(f"{name} conflicts with model, which says itself how its columns are used")
        return values

    @model_validator(mode="after")
    def _check_confidence(self) -> Self:
        if self.confidence is not None and self.interval is None:
            raise ValueError("confidence needs interval, which is mean or observation")
        return self

    @model_validator(mode="after")
    def _columns_of_a_file(self) -> Self:
        for name in ("matrix", "source"):
            if self.keep_columns and getattr(self, name) is not None:
                raise ValueError(f"keep_columns conflicts with {name}, as it is for rows that are sent")
        return self


class InspectOptions(TableOptions):
    rows: int = Field(5, ge=0, le=1000, description="How many of the first rows to show.")
    gaps: bool = Field(False, description="Count the missing values too, which takes a pass over the whole file.")


class PageOptions(Checked):
    limit: int = Field(100, ge=1, le=1000, description="The most items to list.")
    cursor: str | None = Field(None, description="The next_cursor of the page before.")

    @field_validator("cursor")
    @classmethod
    def _from_a_page(cls, cursor: str | None) -> str | None:
        if cursor and not CURSOR.fullmatch(cursor):
            raise ValueError("give the next_cursor of the page before, unchanged")
        return cursor


class JobPageOptions(PageOptions):
    state: State | None = Field(None, description="List only the jobs in this state.")
