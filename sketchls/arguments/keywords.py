"""The keywords of a solve, declared once for every function and method that takes them.

Editors and type checkers read the `TypedDict`s, and `shows_keywords` spells them out for `inspect.signature` and
`help`. The defaults, the descriptions and the checks are those of `SolveOptions`, so a new option needs one line here.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any, Literal, TypedDict, TypeVar, get_args

from sketchls.schemas.options import SolveOptions

Function = TypeVar("Function", bound=Callable[..., Any])

#: A column's name or index.
Column = str | int
Bounds = float | Iterable[float | None] | Mapping[str, float | None] | str


class FitKeywords(TypedDict, total=False):
    """Those that hold wherever A is."""

    target: Column | Iterable[Column] | None
    features: Column | Iterable[Column] | None
    exclude: Column | Iterable[Column] | None
    categorical: Column | Iterable[Column] | None
    reference: Mapping[Any, str | float | bool] | Iterable[str] | str | None
    weights: Any
    groups: Any
    x0: Any
    missing: Literal["error", "drop"]

    intercept: bool
    ridge: float | Iterable[float] | str
    ridge_path: float | Iterable[float] | str | None
    ridge_per_target: bool
    folds: Any
    lower: Bounds | None
    upper: Bounds | None

    include: (
        str | Iterable[Literal["iterates", "errors", "statistics", "residuals", "fold_errors", "covariance_matrix"]]
    )
    covariance: Literal["classical", "hc0", "hc1", "hc2", "hc3", "cluster"]
    confidence: float
    sample: int | None

    method: Literal[
        "auto", "optimal", "heavy_ball", "heavy_ball_baseline", "refreshed", "cg", "sketch_and_solve", "direct"
    ]
    embedding: Literal["srht", "gaussian", "haar", "sparse_sign"] | None
    sketch_size: int | None
    seed: int | None
    rcond: float | None
    tol: float | None
    precision: Literal["double", "extended"]
    max_iterations: int | None
    start: Literal["sketch", "zero"]
    safeguard: bool
    perturbation: float

    sheet: str | int | None
    delimiter: str | None
    decimal: Literal[".", ",", "point", "comma"] | None
    header: bool | None
    skip_rows: int | None
    encoding: str | None

    matrix_version: int | None


class SolveKeywords(FitKeywords, total=False):
    """With those that say where A is."""

    matrix: str | None
    source: str | PathLike[str] | None


#: Keywords that may be data in Python, where the service has a part.
_DATA_DESCRIPTIONS = {
    "weights": "A weight for each row, or the column that holds them.",
    "groups": "Each row's cluster, or the column that holds them.",
    "folds": "With ridge_path: a number of runs of rows to hold out, each row's fold, or the name of their column.",
    "x0": "The first iterate.",
}


def shows_keywords(function: Function) -> Function:
    """Show `**options: Unpack[Keywords]` as keyword-only parameters with defaults, and list them in the docstring.

    The function still gets only what its caller passed. So it knows which options were given, and can answer an unknown
    one with the nearest name.
    """
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    [keywords] = get_args(options.annotation)
    descriptions = []
    for name, annotation in keywords.__annotations__.items():
        default = None
        description = _DATA_DESCRIPTIONS.get(name)
        if description is None:
            default = SolveOptions.model_fields[name].default
            description = SolveOptions.model_fields[name].description
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        )
        descriptions.append(
            textwrap.fill(f"{name}: {description}", 100, initial_indent="  ", subsequent_indent="      ")
        )
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Options:", *descriptions])
    return function
