"""The options of a solve and of the spectrum queries. The service extends these models, so each is defined once."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from .errors import InvalidProblem
from .records import RecordModel
from .spellings import Broadcasts, Ridge, Ridges, Side, Sides, lower_case
from .suggestions import Suggestion, counterpart, suggest

MethodName = Literal[
    "auto", "optimal", "heavy_ball", "heavy_ball_baseline", "refreshed", "cg", "sketch_and_solve", "direct"
]
EmbeddingName = Literal["srht", "gaussian", "haar", "sparse_sign"]
Extra = Literal["iterates", "errors", "statistics", "residuals", "fold_errors", "covariance_matrix"]
Covariance = Literal["classical", "hc0", "hc1", "hc2", "hc3", "cluster"]
Scale = Literal["mean_one", "orthonormal"]

Count = Annotated[int, Field(ge=1, le=2**50)]
Seed = Annotated[int, Field(ge=0, lt=2**64)]
Steps = Annotated[int, Field(ge=1, le=20_000)]

_USUAL_LEVEL = 0.95


def _finite_bounds(side: Side | None) -> dict[int | str | None, float]:
    """The finite values of `lower` or `upper`, by a column's name or place. The key None stands for every column."""
    bounds: dict[int | str | None, float] = {}
    if isinstance(side, dict):
        bounds.update(side.items())
    elif isinstance(side, tuple):
        bounds.update(enumerate(side))
    elif side is not None:
        bounds[None] = side
    return {column: bound for column, bound in bounds.items() if math.isfinite(bound)}


class Checked(RecordModel):
    """A set of options that refuses unknown names and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    #: The keywords that go beside these options, and are data.
    _data_keywords: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def counterpart(cls, name: str) -> Suggestion | None:
        """The option that another library calls `name`."""
        return counterpart(name, cls.model_fields)

    @classmethod
    def broadcasts(cls, name: str) -> bool:
        """Whether an option is one number that serves every right-hand side, or else a list with one for each."""
        field = cls.model_fields.get(name)
        return field is not None and any(isinstance(mark, Broadcasts) for mark in field.metadata)

    @classmethod
    def parse(cls, values: dict[str, Any]) -> Self:
        """Validate `values`, raising `InvalidProblem` with a message fit for the user."""
        for name in values:
            if name not in cls.model_fields:
                cure = f"The options are {', '.join(cls.model_fields)}."
                suggestion = suggest(name, [*cls.model_fields, *cls._data_keywords])
                if suggestion:
                    cure = suggestion.sentence(repr(suggestion.option))
                raise InvalidProblem("unknown_option", f"Unknown option {name[:80]!r}. {cure}")
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            raised = first.get("ctx", {}).get("error")
            if isinstance(raised, InvalidProblem):  # a validator's own refusal, which has its code
                raise raised from None
            cause = first["msg"].removeprefix("Value error, ")
            if first["type"] == "missing":
                cause = f"Option {first['loc'][0]!r} is required"
            elif first["loc"]:
                cause = f"Option {first['loc'][0]!r} cannot be {repr(first['input'])[:80]}: {cause}"
            raise InvalidProblem("invalid_option", f"{cause}.") from None


class SketchOptions(Checked):
    embedding: EmbeddingName | None = Field(None, description="The kind of sketch: srht, or sparse_sign for sparse A.")
    sketch_size: Count | None = Field(None, description="m, the rows of the sketch. Planned if unset.")
    seed: Seed | None = Field(None, description="Fixes the sketch. Random if unset, and echoed in the reply.")
    rcond: float | None = Field(None, ge=0, lt=1, description="Relative rank cut-off on unit-norm columns.")


class Options(SketchOptions):
    """The options of `solve`."""

    _data_keywords: ClassVar[tuple[str, ...]] = ("weights", "groups")

    method: MethodName = Field("auto", description="auto takes the fastest route that reaches the accuracy asked.")
    tol: float | None = Field(
        None,
        ge=0,
        description="Stop once the estimate of ‖A(x − x*)‖ is at most tol·‖b‖. Unset: go on until x is backward "
        "stable. 0: run exactly max_iterations steps of one unbroken recurrence, with no safeguard.",
    )
    precision: Literal["double", "extended"] = Field(
        "double", description="extended: the exact solution, rounded to float64, with a bound on each error."
    )
    max_iterations: int | None = Field(None, ge=0, le=2**50, description="Cap on steps. Planned if unset.")
    start: Literal["sketch", "zero"] = Field("sketch", description="The first iterate, unless x0 is given.")
    safeguard: bool = Field(True, description="Go on by conjugate gradients if the recurrence falls behind.")
    perturbation: float = Field(0.0, ge=0, lt=1, description="δ, which trades some speed for a safety margin.")
    ridge: Ridge = Field(
        0.0, description="Adds ridge·‖x‖² to the objective. One number, or a list with one for each right-hand side."
    )
    ridge_path: Ridges = Field(
        None,
        description="Positive ridges to try, or auto for a grid that spans A's spectrum. x is the solution for the one "
        "with the least leave-one-out error, or the least error on held-out folds.",
    )
    ridge_per_target: bool = Field(False, description="With ridge_path: each right-hand side gets its own best ridge.")
    folds: Count | None = Field(None, description="With ridge_path: hold out each of so many runs of consecutive rows.")
    lower: Sides = Field(
        None,
        description="Lower bounds on x: one number, one for each column, or by name, as area:0,age:-1 or an object. "
        "inf, -inf and null mean none. 0 gives non-negative least squares.",
    )
    upper: Sides = Field(None, description="Upper bounds on x, written as lower is.")
    intercept: bool = Field(False, description="Fit a constant too. It is not penalised and is returned apart.")
    include: tuple[Extra, ...] = Field(
        (), description="Optional parts of the reply. covariance_matrix implies statistics."
    )
    covariance: Annotated[Covariance, BeforeValidator(lower_case)] = Field(
        "classical",
        description="How standard errors are estimated. hc0 to hc3 let the noise differ by row, and cluster lets the "
        "rows of a group share it. Any but classical implies include=statistics.",
    )
    confidence: float = Field(
        _USUAL_LEVEL, gt=0, lt=1, description="The level of the intervals. Any but 0.95 implies include=statistics."
    )

    @property
    def wants_statistics(self) -> bool:
        is_included = "statistics" in self.include or self.wants_covariance_matrix
        return is_included or self.covariance != "classical" or self.confidence != _USUAL_LEVEL

    @property
    def wants_covariance_matrix(self) -> bool:
        return "covariance_matrix" in self.include

    @property
    def least_ridge(self) -> float:
        """The ridge, or the least of a list of them."""
        if isinstance(self.ridge, tuple):
            return min(self.ridge)
        return self.ridge

    @property
    def bounded(self) -> bool:
        """Whether the fit is within a box. Beside `ridge_path`, any bounds that were accepted are infinite."""
        return self.ridge_path is None and (self.lower is not None or self.upper is not None)

    @property
    def reports_exact(self) -> bool:
        """Whether the reply has something that takes a direct solve to full accuracy."""
        return self.wants_statistics or "errors" in self.include

    @property
    def needs_exact(self) -> bool:
        """Whether something asked for takes a factor of all of A."""
        return self.reports_exact or self.bounded or self.ridge_path is not None

    @property
    def keeps_iterates(self) -> bool:
        return "iterates" in self.include or "errors" in self.include

    def check_groups(self, grouped: bool) -> None:
        """Refuse a covariance that does not go with having groups, or with having none."""
        if grouped and "covariance" in self.model_fields_set and self.covariance != "cluster":
            detail = f"groups conflicts with covariance={self.covariance}, as only covariance=cluster uses them."
            raise InvalidProblem("invalid_option", f"{detail} Leave one out.")
        if not grouped and self.covariance == "cluster":
            raise InvalidProblem("invalid_option", "covariance=cluster needs groups, with a label for each row.")

    def check_folds(self, labelled: bool) -> None:
        """Refuse what does not go with having folds, or with having none. `labelled` rows each name their fold."""
        has_folds = labelled or self.folds is not None
        if has_folds and not self.ridge_path:
            raise InvalidProblem("invalid_option", "folds needs ridge_path, as the folds only serve to choose a ridge.")
        if self.folds == 1:
            raise InvalidProblem("invalid_option", "folds is 1, but it takes two: one to hold out, and one to fit.")
        if "fold_errors" in self.include and not has_folds:
            raise InvalidProblem("invalid_option", "include=fold_errors needs folds, and ridge_path.")

    def check_bounds(self) -> None:
        """Refuse bounds that cross whatever A's columns are. A solve checks them again once it knows those."""
        lower = _finite_bounds(self.lower)
        upper = _finite_bounds(self.upper)
        for column in lower | upper:
            low = lower.get(column, lower.get(None, -math.inf))
            high = upper.get(column, upper.get(None, math.inf))
            if low > high and not self._may_be_overridden(column):
                subject = "The bounds" if column is None else f"The bounds of column {repr(column)[:82]}"
                raise InvalidProblem("invalid_option", f"{subject} cross: lower is {low} and upper is {high}.")

    def _may_be_overridden(self, column: int | str | None) -> bool:
        """Whether another name on the same side may take the place of `column`'s bound: its level's, or an index."""
        sides = [side for side in (self.lower, self.upper) if isinstance(side, dict) and column in side]
        others = [name for side in sides for name in side if name != column]
        if str(column).lstrip("-").isdecimal():
            return bool(others)
        return any(name.startswith(f"{column}[") for name in others)

    @model_validator(mode="after")
    def _check_precision(self) -> Self:
        if self.precision == "extended" and self.tol is not None:
            raise ValueError("precision=extended conflicts with tol, as it goes on to the last digit. Leave one out")
        if self.precision == "extended" and self.method == "sketch_and_solve":
            raise ValueError("precision=extended conflicts with method=sketch_and_solve, which takes no steps")
        return self

    @model_validator(mode="after")
    def _check_path_and_bounds(self) -> Self:
        bounds = " and ".join(name for name in ("lower", "upper") if _finite_bounds(getattr(self, name)))
        if self.ridge_path and self.ridge:
            raise ValueError("ridge_path conflicts with ridge, which it chooses. Leave one out")
        if self.ridge_per_target and not self.ridge_path:
            raise ValueError("ridge_per_target needs ridge_path, with the ridges to choose from")
        if self.ridge_path and bounds:
            raise ValueError(f"ridge_path conflicts with {bounds}: its errors are those of a fit with no bounds")
        return self

    @model_validator(mode="before")
    @classmethod
    def _split_include(cls, values: Any) -> Any:
        if isinstance(values, dict) and isinstance(values.get("include"), str):
            return values | {"include": [word.strip() for word in values["include"].split(",") if word.strip()]}
        return values


class CurveOptions(Checked):
    scale: Scale = Field("mean_one", description="mean_one: E[SᵀS] = I. orthonormal: SSᵀ = I, for srht and haar.")
    points: int = Field(200, ge=2, le=100_000, description="Points on the density curve.")
    steps: Steps = Field(30, description="Steps of the optimal method to list.")
    stieltjes_at: str = Field(
        "", max_length=100_000, description="Where to take the Stieltjes transform, such as -1,0.5+0.1j."
    )


class SpectrumOptions(CurveOptions):
    """The options of `spectrum`."""

    embedding: EmbeddingName = Field("srht", description="The kind of sketch.")
    n: Count = Field(description="Rows of A.")
    d: Count = Field(description="Columns of A.")
    m: Count = Field(description="Rows of the sketch.")


class DrawOptions(SketchOptions, CurveOptions):
    """The options of `draw_spectrum`."""

    bins: int | None = Field(None, ge=1, le=10_000, description="Bars in the histogram.")


class RecurrenceOptions(Checked):
    """The options of `recurrence`."""

    eigenvalues: list[Annotated[float, Field(gt=0)]] = Field(
        min_length=1, max_length=100_000, description="The points of the law."
    )
    weights: list[Annotated[float, Field(ge=0)]] | None = Field(None, description="Their masses. Equal if unset.")
    steps: Steps = Field(description="Steps of the optimal method to list.")


class PlanOptions(Checked):
    """The options of `plan`."""

    n: Count = Field(description="Rows of A.")
    d: Count = Field(description="Columns of A.")
    tol: float | None = Field(None, ge=0, description="As for a solve.")
    method: MethodName = Field("auto", description="As for a solve.")
    embedding: EmbeddingName | None = Field(None, description="As for a solve.")
    targets: Count = Field(1, description="Right-hand sides.")
    ridge: float = Field(0.0, ge=0, description="As for a solve.")
    nonzeros: Count | None = Field(None, description="The stored entries, if A is sparse.")
