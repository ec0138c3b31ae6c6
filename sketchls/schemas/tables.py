"""How to read a table, and what was found in it."""

import codecs
import csv
import json
import re
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, field_validator, model_validator

from sketchls.solver import Checked, Notice, RecordModel

MARKS = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
#: Codecs that Python calls text encodings, but in which nobody saves a file.
_NOT_FILE_ENCODINGS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7"}


def _name(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _count_or_name(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[0-9]{1,30}\s*", value):
        value = int(value)
    if isinstance(value, bool) or (isinstance(value, int | float) and not 1 <= value <= 2**50):
        raise ValueError("give from 2 folds to as many as there are rows, or the name of a column")
    if value == "":
        return None
    return value


def split_names(value: Any) -> Any:
    """A list of columns is a JSON array, or comma-separated with CSV's quotes around a name that has a comma."""
    if isinstance(value, str) and value.startswith('["'):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if isinstance(value, str):
        try:
            value = next(csv.reader([value], skipinitialspace=True))
        except csv.Error:
            value = [value]
    if type(value) is int:
        value = [value]
    if not isinstance(value, list | tuple):
        return value
    return [_name(item) for item in value] or None


def _mark(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return MARKS.get(value.lower(), value) or None


Names = Annotated[tuple[str, ...] | None, BeforeValidator(split_names)]


class TableOptions(Checked):
    target: Names = Field(
        None, description="The right-hand side(s): column names or indices, -1 for the last. Unset: the column named b."
    )
    features: Names = Field(None, description="The columns of A, in this order. Unset: all the rest.")
    exclude: Names = Field(None, description="Columns to leave out.")
    weights: Annotated[str | None, BeforeValidator(_name)] = Field(
        None,
        description="The column that holds the rows' weights. A part or a JSON array gives the weights themselves.",
    )
    categorical: Names = Field(
        None, description="Columns of labels, which become indicators. * is every text or dictionary feature."
    )
    groups: Annotated[str | None, BeforeValidator(_name)] = Field(
        None,
        description="The column that holds each row's cluster. A part or a JSON array gives the labels themselves.",
    )
    folds: Annotated[int | str | None, BeforeValidator(_count_or_name)] = Field(
        None,
        description="With ridge_path, the folds to hold out: a number of runs of consecutive rows, or the name of the "
        "column that holds each row's fold. A part or a JSON array gives the labels themselves.",
    )
    missing: Literal["error", "drop"] = Field("error", description="drop leaves out rows with a null or NaN.")
    sheet: Annotated[str | None, BeforeValidator(_name)] = Field(
        None, description="Workbook: a sheet's name, or its index from 0. Unset: the first that holds a table."
    )
    delimiter: Annotated[str | None, BeforeValidator(_mark)] = Field(
        None, description="CSV: one character, or comma, semicolon, tab, pipe or space. Guessed if unset."
    )
    decimal: Annotated[Literal[".", ","] | None, BeforeValidator(_mark)] = Field(
        None, description="CSV: the decimal mark, point or comma. The other may group thousands. Guessed if unset."
    )
    header: bool | None = Field(None, description="CSV: whether the table's first line holds names. Guessed if unset.")
    skip_rows: int | None = Field(
        None, ge=0, description="CSV: lines above the table and its header. Guessed if unset."
    )
    encoding: str | None = Field(None, description="Text: an encoding such as utf-8 or cp1251. Guessed if unset.")

    def label_columns(self) -> dict[str, str]:
        """The column that is named for each role that gives the rows labels. A number of folds names none."""
        given = {"groups": self.groups, "folds": self.folds}
        return {role: name for role, name in given.items() if name and isinstance(name, str)}

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value is not None and (len(value) != 1 or not value.isascii() or value.isalnum() or value in '"\r\n\0.+-'):
            raise ValueError("give one punctuation mark, or comma, semicolon, tab, pipe or space")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        if not value:
            return None
        with suppress(LookupError, ValueError):
            name = codecs.lookup(value).name
            if name not in _NOT_FILE_ENCODINGS and "a".encode(name):
                return name
        raise ValueError("give a text encoding such as utf-8, utf-16 or cp1252")


class MatrixDescription(BaseModel):
    """A matrix as its file declares it. It is validated before its numbers are read."""

    rows: int = Field(ge=0)
    columns: int = Field(ge=0)
    dtype: str = Field(pattern=r"^(bool|u?int\d+|float\d+|complex\d+)$")
    sparse: bool = False
    column_names: list[str] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "MatrixDescription":
        if self.column_names is not None and len(self.column_names) != self.columns:
            raise ValueError("there must be one name for each column")
        return self


class PartReport(RecordModel):
    """How one file was read."""

    format: str = Field("", description="npy, npz, arrow, parquet, csv, xlsx, matrix_market or json.")
    compression: str | None = Field(None, description="gzip or zip, if the file came wrapped in one.")
    guessed: dict[str, str | bool] = Field(default_factory=dict, description="Options that were guessed, by name.")
    sheets: list[str] | None = Field(None, description="A workbook's sheets, in order.")
    skipped_lines: int = Field(0, description="Titles, comments and notes around a CSV's table.")
    skipped_columns: list[str] = Field(default_factory=list, description="Index columns that were left out.")


class InputReport(RecordModel):
    """How the request's data were read."""

    format: str | None = Field(None, description="The format of the first file, which holds A unless A is stored.")
    parts: dict[str, PartReport] = Field(default_factory=dict, description="By part name; `body` for a raw body.")
    dropped_rows: int | None = Field(0, description="Rows left out by missing=drop. Null if not known in advance.")


class Category(RecordModel):
    """A categorical column."""

    levels: list[str] = Field(description="All that occur in the rows used, in order.")
    reference: str | None = Field(description="The level that has no indicator. Null if each has one.")

    def indicator_names(self, column: str) -> list[str]:
        reference = self.reference  # a model's attribute is slow to read, and there may be a million levels
        return [f"{column}[{level}]" for level in self.levels if level != reference]


class ColumnPreview(RecordModel):
    name: str | None = Field(description="Null in a plain array, whose columns go by index.")
    numeric: bool = Field(description="Whether it can be a feature or a target.")
    kind: str = Field(description="numbers, or what it holds instead.")
    categorical: bool = Field(False, description="Whether categorical may name it.")
    levels: int | None = Field(None, description="How many labels it has. Null if it holds none, or over the limit.")


class GapPattern(RecordModel):
    columns: list[int] = Field(description="Places in the preview's columns.")
    rows: int = Field(description="How many rows lack a value in these columns, and in no other.")


class Gaps(RecordModel):
    """A file's missing values. missing=drop leaves out the rows of each pattern that has a column in use."""

    rows: int = Field(description="The rows that a solve would read, which leaves out a sheet's totals.")
    missing: list[int] = Field(description="For each column, how many rows lack a value in it.")
    patterns: list[GapPattern] | None = Field(description="The commonest first. Null if there are very many.")


class Preview(RecordModel):
    """A first look at a file. Index columns are left out, so a column's position here is its index."""

    rows: int
    columns: list[ColumnPreview]
    first_rows: list[list[float | str | None]] = Field(
        description="Numbers as a solve would read them, null where missing, and anything else as text."
    )
    separate_b: bool = Field(description="Whether the request holds a b apart from these columns, as an npz may.")
    target_columns: list[int] = Field(description="The columns that a solve with these options would take as b.")
    warnings: list[Notice]
    input: InputReport
    gaps: Gaps | None = Field(None, description="With the option gaps.")
