"""What a solve returns. Field names are those of the service's reply."""

from dataclasses import dataclass, field
from typing import Literal

from .arrays import Array
from .options import Covariance, EmbeddingName, MethodName
from .records import Record

Status = Literal["converged", "max_iterations", "stalled", "diverged", "approximate"]
Engine = Literal["memory", "disk", "dask"]
FactorizationName = Literal["cholesky32", "cholesky64", "qr", "none"]
PreconditionerName = Literal["dense", "dual", "woodbury", "diagonal", "fixed_effects"]
CopyType = Literal["int16", "int32"]


@dataclass(frozen=True)
class Notice(Record):
    """A warning: a stable `code`, and a `message` for people."""

    code: str
    message: str


@dataclass(frozen=True)
class Rates(Record):
    """Factors per step on ‖A(x − x*)‖²."""

    predicted: float | None
    observed: float | None


@dataclass(frozen=True)
class Step(Record):
    """One iterate. The three errors are ‖A(xₜ − x*)‖² / ‖A(x₀ − x*)‖²."""

    t: int
    residual_norm: float
    error_estimate: float | None
    predicted_error: float | None
    error: float | None


@dataclass(frozen=True)
class Diagnostics(Record):
    """`residual_norm` and `backward_error` are arrays of k where b has k columns."""

    rows: int
    columns: int
    #: These three are None only where a dense factor does not fit, and the route that ran cannot tell them.
    rank: int | None
    condition_number: float | None
    scaled_condition_number: float | None
    residual_norm: float | Array
    backward_error: float | Array
    iterations: int
    passes: int
    factorization: FactorizationName
    factor_reused: bool
    engine: Engine
    seconds: dict[str, float]
    #: The type of the compact copy of A on which steps ran, and how many of the `iterations` read A itself.
    copy: CopyType | None = None
    exact_steps: int = 0
    preconditioner: PreconditionerName = "dense"
    #: With a sketch of no more rows than columns, the estimate of Σ σ²/(σ² + ridge) that its rate is predicted from.
    effective_dimension: float | None = None


@dataclass(frozen=True)
class Statistics(Record):
    """Each number but the counts gains a last axis of k where b has k columns.

    Tests and intervals use Student's t on `degrees_of_freedom`, or on one less than `clusters`. They are None with a
    ridge and for complex data.
    """

    standard_errors: Array
    intercept_standard_error: float | Array | None
    residual_std: float | Array
    r_squared: float | Array
    #: An array of k only where the right-hand sides differ in it, by their bounds or their ridges.
    degrees_of_freedom: float | Array
    adjusted_r_squared: float | Array | None = None
    covariance: Covariance = "classical"
    clusters: int | None = None
    confidence: float = 0.95
    t_values: Array | None = None
    p_values: Array | None = None
    #: The low and the high end for each coefficient.
    confidence_intervals: Array | None = None
    intercept_t_value: float | Array | None = None
    intercept_p_value: float | Array | None = None
    intercept_confidence_interval: Array | None = None
    #: The Wald test, by `covariance`, that every coefficient but the constant is zero.
    f_statistic: float | Array | None = None
    f_p_value: float | Array | None = None
    #: Those of the numerator, which counts the coefficients tested, and of the denominator.
    f_degrees_of_freedom: Array | None = None
    #: With include=covariance_matrix: that of x, with the intercept as its last row and column.
    covariance_matrix: Array | None = None
    #: Beside it, where there are tests: a square L with LLᵀ equal to it, but defined where it is null. The variance of
    #: a prediction is ‖aL‖², which keeps its digits where the terms of aVaᵀ cancel.
    covariance_root: Array | None = None


@dataclass(frozen=True)
class RidgePath(Record):
    """An entry for each ridge, in ascending order.

    The error is averaged over the right-hand sides. With `ridge_per_target` it has a last axis for them instead, and
    `x` and `intercept` are None.
    """

    ridge: Array
    #: Σ wᵢeᵢ² / Σ wᵢ, where eᵢ is row i's residual in the fit without it. None with folds.
    loo_error: Array | None
    #: The trace of the hat matrix.
    degrees_of_freedom: Array
    x: Array | None
    intercept: Array | None
    #: With folds, Σ wᵢeᵢ² / Σ wᵢ, where eᵢ is row i's residual in the fit without its fold.
    cv_error: Array | None = None
    #: The same within each fold, of shape (ridges, folds) or (ridges, folds, k). Folds are in order of their first row.
    fold_errors: Array | None = None


@dataclass(frozen=True)
class Solution(Record):
    """An undefined or infinite number is NaN or inf here, and one of `warnings` says why."""

    x: Array
    column_names: list[str] | None
    intercept: float | complex | Array | None
    status: Status
    method: MethodName
    embedding: EmbeddingName | None
    sketch_size: int | None
    seed: int
    reason: str
    finished_by: MethodName
    rates: Rates
    history: list[Step]
    iterates: Array | None
    diagnostics: Diagnostics
    statistics: Statistics | None
    residuals: Array | None
    warnings: list[Notice]
    #: With precision=extended, how far each of x and the intercept may be from its exact value.
    error_bounds: Array | None = field(default=None, kw_only=True)
    intercept_error_bound: float | Array | None = field(default=None, kw_only=True)
    #: The ridge that was given, or that was chosen from `path`. An array of k if each right-hand side has its own.
    ridge: float | Array = field(default=0.0, kw_only=True)
    path: RidgePath | None = field(default=None, kw_only=True)
    #: With bounds, and shaped like x: −1 at the lower bound, 1 at the upper, 0 between.
    active_bounds: Array | None = field(default=None, kw_only=True)
