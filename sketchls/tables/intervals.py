"""Intervals for predictions, by Student's t.

For a row a, with a 1 for any intercept, the mean has the variance aVaᵀ, where V is the covariance of the coefficients.
A new observation adds that of the noise. If a column has a mean of m times its spread, as timestamps do, the terms of
aVaᵀ are m² times their sum. So it is taken as ‖aL‖², for a root V = LLᵀ. That is never negative, and its terms cancel
only by a factor of m, as those of the prediction itself do.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchls.core.memory import VALUE, Memory
from sketchls.errors import InvalidProblem
from sketchls.formats.reading import counted
from sketchls.formats.tables import NumericMatrix
from sketchls.schemas.replies import PredictReply
from sketchls.schemas.uncertainty import Uncertainty
from sketchls.solver import Array, Design, Indicators, Notice

#: The numbers in a slab of rows, and how many arrays of that size are held at once.
_SLAB_VALUES = 2**17
_SLAB_COPIES = 6
#: What is held for each interval: its half width, a copy, its two ends and a copy of those.
_COPIES = 6
#: With no root, a variance under this share of the size of its terms has fewer than six digits left.
_LEAST_SHARE = 1e-10


@dataclass(frozen=True)
class CodedRows:
    """Rows of A, without its indicators. A place is a row of x."""

    numbers: NumericMatrix
    #: The place of each column of `numbers`.
    places: list[int]
    #: For each column of labels, the place of each row's level, or -1 for the reference.
    level_places: list[Array]

    @classmethod
    def of(cls, design: Design) -> "CodedRows":
        """For a design whose columns are those of the model, in order."""
        places: list[int] = []
        level_places = []
        for part, (left, right) in zip(design.parts, design.spans, strict=True):
            if isinstance(part, Indicators):
                level_places.append(np.where(part.codes < 0, -1, part.codes + left))
            else:
                places += range(left, right)
        if len(design.numbers) == 1:
            return cls(design.numbers[0], places, level_places)
        numbers = np.hstack([np.empty((len(design), 0)), *(part[:] for part in design.numbers)])
        return cls(numbers, places, level_places)


def half_widths_of(rows: CodedRows, uncertainty: Uncertainty, memory: Memory) -> Array:
    """Return half the width of each row's interval, of shape (rows, targets)."""
    from scipy.special import stdtrit  # here, so that a prediction with no interval does not wait for it

    if rows.numbers.dtype.kind == "c":
        detail = f"interval={uncertainty.interval} conflicts with complex rows, as Student's t is for real data."
        raise InvalidProblem("invalid_option", f"{detail} Leave interval out.")
    count = rows.numbers.shape[0]
    targets, width, _ = uncertainty.matrices.shape
    height = max(64, _SLAB_VALUES // width)
    memory.claim(_COPIES * VALUE * count * targets)
    memory.claim_scratch(VALUE * width * (_SLAB_COPIES * min(height, count) + 3 * width))
    errors_of = _RootErrors if uncertainty.are_roots else _QuadraticFormErrors
    errors = np.empty((count, targets))
    with np.errstate(all="ignore"):
        for target, matrix in enumerate(uncertainty.matrices):
            standard_errors = errors_of(matrix, rows, uncertainty.has_intercept)
            for lo in range(0, count, height):
                memory.claim(0)  # raises if the call was stopped
                errors[lo : lo + height, target] = standard_errors(lo, min(lo + height, count))
        critical_values = -stdtrit(uncertainty.degrees_of_freedom, (1 - uncertainty.confidence) / 2)
        return np.asarray(critical_values * np.hypot(errors, uncertainty.noise))


class _RootErrors:
    """‖aL‖ for each row a. A label picks a row of L, so the work does not grow as the square of the levels."""

    def __init__(self, L: Array, rows: CodedRows, has_intercept: bool) -> None:
        self._rows = rows
        self._of_numbers = L[rows.places]
        self._of_levels = np.vstack([L, np.zeros(len(L))])  # the last is that of a reference level
        self._of_intercept = L[-1] if has_intercept else 0.0

    def __call__(self, lo: int, hi: int) -> Array:
        products = self._rows.numbers[lo:hi] @ self._of_numbers + self._of_intercept
        for places in self._rows.level_places:
            products += self._of_levels[places[lo:hi]]
        peaks = np.abs(products).max(axis=1)
        products /= np.where(peaks > 0, peaks, 1.0)[:, None]
        return np.asarray(peaks * np.linalg.norm(products, axis=1))


class _QuadraticFormErrors:
    """√(aVaᵀ) for each row a. It is NaN if a touches a coefficient that has no variance, or if the digits cancel."""

    def __init__(self, V: Array, rows: CodedRows, has_intercept: bool) -> None:
        self._rows = rows
        self._has_intercept = has_intercept
        self._deviations = np.sqrt(V.diagonal())
        is_known = ~np.isnan(self._deviations)
        self._V = np.where(np.outer(is_known, is_known), V, 0.0)

    def __call__(self, lo: int, hi: int) -> Array:
        A = self._dense(lo, hi)
        variances = np.einsum("ij,ij->i", A @ self._V, A)
        size_of_terms = np.where(A != 0, np.abs(A) * self._deviations, 0.0).sum(axis=1) ** 2
        return np.asarray(np.sqrt(np.where(variances >= _LEAST_SHARE * size_of_terms, variances, np.nan)))

    def _dense(self, lo: int, hi: int) -> Array:
        numbers: Any = self._rows.numbers[lo:hi]
        A = np.zeros((hi - lo, len(self._V) + 1))  # a reference level marks the last column, which is dropped
        A[:, self._rows.places] = numbers if isinstance(numbers, np.ndarray) else numbers.toarray()
        for places in self._rows.level_places:
            A[np.arange(hi - lo), places[lo:hi]] = 1
        if self._has_intercept:
            A[:, -2] = 1
        return A[:, :-1]


def with_intervals(reply: PredictReply, half_widths: Array, uncertainty: Uncertainty) -> PredictReply:
    """Add the intervals to a reply, and a warning if a prediction has none."""
    predictions = reply.predictions
    half_widths = half_widths.reshape(predictions.shape)
    with np.errstate(all="ignore"):
        intervals = np.stack([predictions - half_widths, predictions + half_widths], axis=1)
    is_undefined = ~np.isfinite(intervals).all(axis=1, keepdims=True)
    np.copyto(intervals, np.nan, where=is_undefined)
    is_lost = is_undefined[:, 0] & ~np.isnan(predictions)
    lost_rows = int(is_lost.reshape(len(predictions), -1).any(axis=1).sum())
    warnings = [*reply.warnings, *uncertainty.warnings]
    if lost_rows:
        detail = f"The interval is null for {counted(lost_rows, 'row')}, as {_why_null(uncertainty)}."
        warnings.append(Notice("null_intervals", detail))
    return replace(reply, warnings=warnings, intervals=intervals, confidence=uncertainty.confidence)


def _why_null(uncertainty: Uncertainty) -> str:
    if not (uncertainty.degrees_of_freedom > 0).all() or np.isnan(uncertainty.noise).any():
        return "the model had no rows left over to estimate the noise from"
    if not uncertainty.are_roots:
        return (
            "the model's covariance_matrix has nulls there, or its terms cancel to no accuracy. Send the reply of the "
            "solve unchanged, with its statistics.covariance_root"
        )
    if np.isnan(uncertainty.matrices).any():
        return "the model's covariance is undefined"
    return "it is past the range of a float"
