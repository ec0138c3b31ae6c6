"""What an interval for a prediction needs of a model's statistics, read from its reply and checked."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sketchls.core.memory import VALUE, Memory
from sketchls.errors import InvalidProblem
from sketchls.schemas.model import FittedModel, Interval, invalid_model, shown
from sketchls.solver import Array, Notice

#: An entry of a matrix is held in a list while it is checked, then in an array, and in a copy of that.
_COPIES = 3
_NUMBER_OR_NULL = {int, float, type(None)}


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Each array has a first axis for the targets, and NaN for null. A matrix's last row is the intercept's, if any."""

    interval: Interval
    confidence: float
    has_intercept: bool
    #: A root L of the covariance V = LLᵀ or, for a model that has been stripped of that, V itself.
    matrices: Array
    are_roots: bool
    #: The standard deviation that an observation adds to that of the mean. It is zero for the mean itself.
    noise: Array
    #: Those of Student's t.
    degrees_of_freedom: Array
    warnings: list[Notice]

    @classmethod
    def of(cls, model: FittedModel, interval: Interval, confidence: float | None, memory: Memory) -> Self:
        """Raises `InvalidProblem`. With no `confidence`, the level is that of the model's own intervals."""
        _check_has_intervals(model, interval)
        statistics = model.statistics
        width = len(model.x) + model.has_intercept
        shape = (width, width, *model.intercept.shape)
        # The shape is checked before memory is claimed for it, so a short file cannot ask for much.
        entries = _entries(statistics, "covariance_matrix", shape)
        memory.claim(_COPIES * VALUE * len(entries))
        name = "covariance_matrix"
        if statistics.get("covariance_root") is not None:
            name = "covariance_root"
            entries = _entries(statistics, name, shape)
        matrices = _array(entries, name).reshape(width, width, -1)

        noise = np.zeros(model.intercept.size)
        if interval == "observation":
            noise = _per_target(statistics, "residual_std", model)
        if statistics.get("clusters") is None:
            degrees_of_freedom = _per_target(statistics, "degrees_of_freedom", model)
        else:
            degrees_of_freedom = _per_target(statistics, "clusters", model) - 1
        return cls(
            interval=interval,
            confidence=confidence or _own_confidence(statistics),
            has_intercept=model.has_intercept,
            matrices=np.ascontiguousarray(np.moveaxis(matrices, -1, 0)),
            are_roots=name == "covariance_root",
            noise=noise,
            degrees_of_freedom=degrees_of_freedom,
            warnings=_warnings(model),
        )


def _check_has_intervals(model: FittedModel, interval: Interval) -> None:
    if model.x.dtype.kind == "c":
        detail = f"interval={interval} conflicts with a model of complex data, as Student's t is for real data."
        raise InvalidProblem("invalid_option", f"{detail} Leave interval out.")
    ridges = model.ridge if isinstance(model.ridge, list) else [model.ridge]
    if any(ridges) or "no_tests" in model.warning_codes:
        detail = f"interval={interval} conflicts with the model's ridge, which biases x, so it has no intervals."
        raise InvalidProblem("invalid_option", f"{detail} Solve with no ridge or ridge_path, or leave interval out.")
    if model.statistics.get("covariance_matrix") is None:
        detail = f"interval={interval} needs the model's covariance matrix, and this model has none."
        raise InvalidProblem("invalid_model", f"{detail} Solve again with include=covariance_matrix.")


def _entries(statistics: dict[str, Any], name: str, shape: tuple[int, ...]) -> list[Any]:
    """Return the entries of nested lists of this shape, in order."""
    entries: list[Any] = [statistics.get(name)]
    for length in shape:
        if not all(isinstance(row, list) and len(row) == length for row in entries):
            raise invalid_model(f"has a statistics.{name} that is not of shape {shape}, as its x calls for")
        entries = [entry for row in entries for entry in row]
    return entries


def _array(entries: list[Any], name: str) -> Array:
    if not set(map(type, entries)) <= _NUMBER_OR_NULL:
        wrong = next(entry for entry in entries if type(entry) not in _NUMBER_OR_NULL)
        raise invalid_model(f"has {shown(wrong)} in statistics.{name}, not a number or null")
    try:
        array = np.array(entries, float)
    except OverflowError:
        array = np.array([np.inf])
    if np.isinf(array).any():
        raise invalid_model(f"has a number in statistics.{name} that is past the range of a float")
    return array


def _per_target(statistics: dict[str, Any], name: str, model: FittedModel) -> Array:
    """Read a statistic that is never negative. One number may serve all the targets."""
    if name not in statistics:
        raise invalid_model(f"has no statistics.{name}")
    shape = model.intercept.shape if isinstance(statistics[name], list) else ()
    values = _array(_entries(statistics, name, shape), name)
    if (values < 0).any():
        raise invalid_model(f"has a negative statistics.{name}")
    return np.broadcast_to(values, model.intercept.size)


def _own_confidence(statistics: dict[str, Any]) -> float:
    confidence = statistics.get("confidence", 0.95)
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise invalid_model(f"has {shown(confidence)} as statistics.confidence, not a number between 0 and 1")
    return confidence


def _warnings(model: FittedModel) -> list[Notice]:
    found = []
    if "held_at_bounds" in model.warning_codes:
        detail = "The intervals take the coefficients at a bound as fixed, and leave out the doubt about which hold."
        found.append(Notice("model_held_at_bounds", detail))
    if "zero_variance" in model.warning_codes:
        detail = "The model's covariance gives some coefficients no variance, so intervals that rest on those are too"
        found.append(Notice("model_zero_variance", f"{detail} narrow. Solve with covariance=classical."))
    return found
