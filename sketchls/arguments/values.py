"""The value of an option, from whatever object a caller has it in to Python's own types."""

import json
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, get_args, get_origin

import numpy as np

from sketchls.solver import Checked
from sketchls.solver.conversion import loaded_classes


def option_value(model: type[Checked], name: str, value: Any) -> Any:
    """`value` as a number, a bool, text, a list or a dict, which means the same here and to a service.

    What is of a type that the option takes stays as it is. Anything else stands for its text: so a column may be named
    by the number or the date that heads it in a frame, a source by a `Path`, and True is not taken for 1.
    """
    if isinstance(value, np.ndarray) and value.size == 1 and model.broadcasts(name):
        value = value.item()
    types = option_types(model, name)
    value = _from_numpy(value)
    if _is_named_series(value):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): _scalar(item, types) for key, item in value.items()}
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return _scalar(value, types)
    items = [_scalar(item, types) for item in value]
    if tuple in types or list in types:
        return items
    return ",".join(map(as_text, items))


@lru_cache(1024)
def option_types(model: type[Checked], name: str) -> frozenset[Any]:
    """All the types in an option's annotation, such as `tuple` and `str` for a list of names."""
    if name not in model.model_fields:
        return frozenset()
    return frozenset(_types_in(model.model_fields[name].annotation))


def as_text(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    return str(value).encode(errors="replace").decode()  # half a surrogate pair has no UTF-8 form


def _types_in(annotation: Any) -> set[Any]:
    outer = get_origin(annotation) or annotation
    types = {outer} if isinstance(outer, type) else set()
    return types.union(*map(_types_in, get_args(annotation)))


def _scalar(value: Any, types: frozenset[Any]) -> Any:
    value = _from_numpy(value)
    kind = type(value)
    if kind in (bool, int, float) and kind in types:
        return value
    if kind is int and float in types:
        return value
    return as_text(value)


def _from_numpy(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _is_named_series(value: Any) -> bool:
    if not isinstance(value, loaded_classes("pandas", "Series")) or not len(value):
        return False
    return all(isinstance(label, str) for label in value.index)
