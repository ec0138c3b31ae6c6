"""The result of a solve."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import orjson

from sketchls.errors import InvalidProblem
from sketchls.results.decoding import decoded
from sketchls.results.predicting import interval_options, intervals_here, predict_here
from sketchls.results.summary import Summary, summarize
from sketchls.schemas.encoding import encode
from sketchls.schemas.model import Interval
from sketchls.schemas.replies import SolveReply
from sketchls.solver import Array

#: Statistics that may be one number, each with an array that is there whenever it applies.
_OF_F_TEST = {"f_statistic": "f_degrees_of_freedom", "f_p_value": "f_degrees_of_freedom"}
_OF_INTERCEPT = {
    "intercept_standard_error": "standard_errors",
    "intercept_t_value": "t_values",
    "intercept_p_value": "p_values",
}


@dataclass(frozen=True, repr=False, eq=False)
class Solution(SolveReply):
    """The fields of the service's reply, with arrays for lists, and NaN or inf for a number that is null there."""

    # By identity, as arrays have no one truth value.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @classmethod
    def of(cls, reply: SolveReply) -> Self:
        return cls(**vars(reply))

    @classmethod
    def from_dict(cls, reply: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`, for a model that was saved."""
        try:
            fit = decoded(cls, reply)
        except (TypeError, ValueError):
            raise InvalidProblem("invalid_model", "This is not the whole reply of a solve.") from None
        if fit.statistics is None:
            return fit
        # In JSON, a number that is undefined looks like one that does not apply.
        statistics = vars(fit.statistics)
        numbers = _OF_F_TEST if fit.intercept is None else _OF_F_TEST | _OF_INTERCEPT
        undefined: dict[str, Any] = {
            name: math.nan
            for name, array in numbers.items()
            if statistics[name] is None and statistics[array] is not None
        }
        return replace(fit, statistics=replace(fit.statistics, **undefined))

    def to_dict(self) -> dict[str, Any]:
        """The HTTP reply: strict JSON as lists and dicts."""
        reply: dict[str, Any] = orjson.loads(encode(self))
        return reply

    def predict(self, new: Any = None, **options: Any) -> Array:
        """A prediction for each row of `new`, which is as A is for a solve. It is made in this process.

        Columns are matched by name where both sides have names. A missing value or an unseen level raises
        `InvalidProblem`, or gives NaN with `missing="drop"`.
        """
        return predict_here(self, new, options)

    def predict_interval(
        self, new: Any = None, interval: Interval = "mean", *, confidence: float | None = None, **options: Any
    ) -> Array:
        """The low and the high end for each row of `new`: of shape (rows, 2), or (rows, 2, targets).

        `interval` is for the mean at the row, or for a new observation of weight 1 there. `confidence` is by default
        the fit's own. The solve must have had `include="covariance_matrix"`. The rest is as for `predict`.
        """
        return intervals_here(self, new, interval_options(interval, confidence, options))

    def summary(self, width: int | None = None, *, fold: bool = True) -> Summary:
        """The coefficients and the evidence: text at most `width` wide, which a notebook shows as tables.

        With `fold`, a long list of levels or columns is cut to its first few.
        """
        return summarize(self, width, fold)

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=6, threshold=8, separator=", ", max_line_width=200).replace("\n", "")
        shown = [f"status={self.status!r}", f"x={x}"]
        if self.intercept is not None:
            shown.append(f"intercept={np.array2string(np.asarray(self.intercept), threshold=8)}")
        if self.warnings:
            shown.append(f"warnings={[notice.code for notice in self.warnings]}")
        return f"Solution({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
