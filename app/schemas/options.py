"""The options of each route: the solver's own, the table's, and where the data are."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from app.schemas.records import CURSOR, State
from app.schemas.tables import TableOptions
from solver import Checked, DrawOptions, Options


class DataOptions(TableOptions):
    matrix: str | None = Field(None, max_length=200, description="The id of a stored matrix to use as A.")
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
        return self


class SolveOptions(DataOptions, Options):
    """The options of POST /v1/solve."""


class DrawRequestOptions(DataOptions, DrawOptions):
    """The options of POST /v1/spectrum."""

    @field_validator("stieltjes_at", mode="before")
    @classmethod
    def _from_json(cls, points: Any) -> Any:
        return ",".join(map(str, points)) if isinstance(points, list) else points


class PredictOptions(DataOptions):
    """The options of POST /v1/predict."""

    missing: Literal["error", "drop"] = Field(
        "error", description="drop predicts null for a row with a missing value or an unseen level."
    )


class InspectOptions(TableOptions):
    rows: int = Field(5, ge=0, le=1000, description="How many of the first rows to show.")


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
