"""One set of options from the places where a request may give them: its query, its form and its JSON."""

import json
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any, get_args, get_origin

from pydantic import TypeAdapter

from sketchls.errors import InvalidProblem
from sketchls.schemas.tables import split_names
from sketchls.solver import Checked

Place = Iterable[tuple[str, Any]]

#: The options whose defaults the OpenAPI document of release 1.0.0 declared. A client that was generated from it sends
#: them all, in the query and again in the body, whichever its caller set.
_FILLED_IN = frozenset(
    {"method", "start", "safeguard", "perturbation", "ridge", "intercept", "missing", "rows"}
    | {"scale", "points", "steps", "stieltjes_at"}
)


def merge_options(model: type[Checked], *places: Place) -> dict[str, Any]:
    """The values for `model.parse`. An option may be in several places if it means the same in each."""
    merged: dict[str, Any] = {}
    for place in places:
        for name, value in _without_filled_defaults(model, _joined_repeats(model, place)).items():
            _check_agreement(model, name, merged.setdefault(name, value), value)
    return merged


def _joined_repeats(model: type[Checked], place: Place) -> dict[str, Any]:
    """A list may come as one parameter for each item."""
    repeats: dict[str, list[Any]] = {}
    for name, value in place:
        repeats.setdefault(name, []).append(value)
    gathered = {}
    for name, (first, *others) in repeats.items():
        if name in _list_options(model) and any(other != first for other in others):
            gathered[name] = [item for value in repeats[name] for item in split_names(value) or ()]
            continue
        for other in others:
            _check_agreement(model, name, first, other)
        gathered[name] = first
    return gathered


def _without_filled_defaults(model: type[Checked], given: dict[str, Any]) -> dict[str, Any]:
    """Without the defaults, if a generated client filled them in."""
    defaults = _defaults(model)
    if len(defaults) < 2 or not given.keys() >= defaults.keys():
        return given
    return {name: value for name, value in given.items() if name not in defaults or _plain(value) != defaults[name]}


def _check_agreement(model: type[Checked], name: str, first: Any, second: Any) -> None:
    if first is second or first == second or _plain(first) == _plain(second):
        return
    if name in _list_options(model) and split_names(first) == split_names(second):
        return
    if _meaning(model, name, first) != _meaning(model, name, second):
        raise InvalidProblem(
            "conflicting_option",
            f"Option {name[:80]!r} is given twice, as {repr(first)[:80]} and {repr(second)[:80]}. Give it once.",
        )


def _plain(value: Any) -> Any:
    """The same for a value as JSON and as a query parameter."""
    if isinstance(value, list):
        return ",".join(map(str, value))
    if isinstance(value, str) and value[:1] not in "[{":
        with suppress(ValueError):
            return json.loads(value)
    return value


def _meaning(model: type[Checked], name: str, value: Any) -> Any:
    """The same for all spellings, such as `yes` and `true`, or `tab` and a tab."""
    with suppress(KeyError, ValueError):
        return _adapter(model, name).validate_python(value)
    return value


@cache
def _adapter(model: type[Checked], name: str) -> TypeAdapter[Any]:
    return TypeAdapter(model.model_fields[name].rebuild_annotation())


@cache
def _list_options(model: type[Checked]) -> frozenset[str]:
    def is_list(kind: Any) -> bool:
        return get_origin(kind) in (list, tuple) or any(map(is_list, get_args(kind)))

    fields = model.model_fields.items()
    return frozenset(name for name, field in fields if is_list(field.annotation) and not model.broadcasts(name))


@cache
def _defaults(model: type[Checked]) -> dict[str, Any]:
    return {name: field.default for name, field in model.model_fields.items() if name in _FILLED_IN}
