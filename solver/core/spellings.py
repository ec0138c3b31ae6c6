"""Options that hold several numbers, from any of the ways to write them: text, JSON, or Python's own objects."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Annotated, Any, Literal

from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, TypeAdapter, ValidationError, WithJsonSchema

#: The memory plan and `max_reply_values` bound a path long before this does, unless A is tiny.
MOST_RIDGES = 10_000

#: One number for all, one for each column, or some by name. Infinity stands for no bound, on either side.
Side = float | tuple[float, ...] | dict[str, float]

_ONE_RIDGE = TypeAdapter[float](Annotated[float, Field(ge=0, allow_inf_nan=False)])

#: What a Python caller may pass for `ridge_path`, for `lower` or `upper`, and for `include`.
RidgesLike = ArrayLike | None
BoundsLike = ArrayLike | Sequence[float | None] | Mapping[Any, float | None] | None
IncludeLike = str | Sequence[str]


class Broadcasts:
    """Marks an option that is one number for all the right-hand sides, or a list with one for each.

    An array of one number is that number, as in NumPy. To give it twice is a mistake more often than a list.
    """


def _unpacked(value: Any) -> Any:
    """Text and arrays as a list or a dict, or as the one item that they hold."""
    if isinstance(value, str):
        if value.lstrip()[:1] in ("[", "{"):
            with suppress(ValueError, RecursionError):
                return json.loads(value)
            if value.lstrip().startswith('{"'):
                raise ValueError("it starts as a JSON object, but is not valid JSON")
        try:
            items = next(csv.reader([value.strip()], skipinitialspace=True))
        except csv.Error:
            return value
        return items if len(items) > 1 else "".join(items)
    if hasattr(value, "to_dict") and any(isinstance(label, str) for label in getattr(value, "index", ())):
        return value.to_dict()
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, tuple | range):
        return list(value)
    return value


def _number(value: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if isinstance(value, str | Real | Decimal) and not isinstance(value, bool) and not math.isnan(float(value)):
            return float(value)
    raise ValueError(f"{repr(value)[:80]} is not a number")


def _ridge(value: Any) -> float | tuple[float, ...]:
    value = _unpacked(value)
    if not isinstance(value, list):
        try:
            return _ONE_RIDGE.validate_python(value)
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"]) from None
    if not value:
        raise ValueError("it is empty. Give one number, or one for each right-hand side")
    ridges = tuple(_number(item) for item in value)
    for ridge in ridges:
        if not 0 <= ridge < math.inf:
            raise ValueError(f"each ridge must be finite and at least 0, and {ridge:g} is not")
    return ridges


def _ridges(value: Any) -> Any:
    value = _unpacked(value)
    if value is None:
        return None
    if value in ("auto", ["auto"]):
        return "auto"
    items = value if isinstance(value, list) else [value]
    if not 0 < len(items) <= MOST_RIDGES:
        raise ValueError(f"it has {len(items)} ridges. Give from 1 to {MOST_RIDGES}, or auto")
    ridges = [_number(item) for item in items]
    for ridge in ridges:
        if not 0 < ridge < math.inf:
            raise ValueError(f"each ridge must be positive and finite, and {ridge:g} is not")
    return tuple(sorted(set(ridges)))


def _bound(value: Any) -> float:
    if value is None or (isinstance(value, str) and value.strip() == "null"):
        return math.inf
    return _number(value)


def _side(value: Any) -> Side | None:
    value = _unpacked(value)
    if value is None:
        return None
    if isinstance(value, Mapping):
        return {str(name): _bound(bound) for name, bound in value.items()}
    items = value if isinstance(value, list) else [value]
    if not any(isinstance(item, str) and ":" in item for item in items):
        return tuple(map(_bound, value)) if isinstance(value, list) else _bound(value)
    named: dict[str, float] = {}
    for item in items:
        name, colon, bound = str(item).rpartition(":")
        if not colon:
            raise ValueError(f"{repr(item)[:80]} has no name. Write each as name:number, or give only numbers")
        number = _bound(bound)
        if named.setdefault(name, number) != number:
            raise ValueError(f"it gives {name[:80]!r} two bounds")
    return named


def lower_case(value: Any) -> Any:
    """For a choice that other libraries spell in capitals, as HC1."""
    return value.lower() if isinstance(value, str) else value


def _any_of(*kinds: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"oneOf": [{"type": "string"}, {"type": "number"}, *kinds]})


_BOUND = {"type": ["number", "null"]}
Ridge = Annotated[
    float | tuple[float, ...],
    Broadcasts(),
    PlainValidator(_ridge),
    _any_of({"type": "array", "items": {"type": "number", "minimum": 0}}),
]
Ridges = Annotated[
    tuple[float, ...] | Literal["auto"] | None,
    PlainValidator(_ridges),
    _any_of({"type": "array", "items": {"type": "number", "exclusiveMinimum": 0}, "maxItems": MOST_RIDGES}),
]
Sides = Annotated[
    Side | None,
    PlainValidator(_side),
    _any_of({"type": "array", "items": _BOUND}, {"type": "object", "additionalProperties": _BOUND}),
]
