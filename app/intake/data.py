"""What a request hands to the solver."""

from dataclasses import dataclass
from typing import Any

from app.schemas.tables import InputReport
from solver import Array, Notice


@dataclass(frozen=True)
class Data:
    #: A numpy array, a SciPy sparse matrix, `solver.Columns`, or `solver.Shards`, which hold b and the weights too.
    A: Any
    b: Array | None
    weights: Array | None
    x0: Array | None
    column_names: list[str] | None
    target_names: list[str] | None
    warnings: list[Notice]
    report: InputReport
    #: Which columns and rows of a stored matrix A is. Empty if it is all of them.
    selection: str = ""
