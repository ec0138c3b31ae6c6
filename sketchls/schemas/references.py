"""The option `reference`, from any of the ways to write it."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from sketchls.schemas.tables import split_names

#: The level of each column. Where a second colon leaves in doubt which is which, it is each `column:level` as written.
ReferenceLevels = dict[str, str] | tuple[str, ...]


def _references(value: Any) -> ReferenceLevels | None:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = _from_json(value)
    if isinstance(value, Mapping):
        return {str(column): _level(level) for column, level in value.items()} or None
    entries = split_names(value)
    if entries is None:
        return None
    if not isinstance(entries, list) or not all(isinstance(entry, str) for entry in entries):
        raise ValueError("write it as column:level, or as a JSON object")
    has_one_column = ":" in entries[0] and not any(":" in entry for entry in entries[1:])
    if isinstance(value, str) and len(entries) > 1 and has_one_column:  # whose level has commas in it
        entries = [value]
    for entry in entries:
        if ":" not in entry:
            raise ValueError(f"{entry[:80]!r} has no column. Write each as column:level, or give a JSON object")
    if any(entry.count(":") > 1 for entry in entries):
        return tuple(dict.fromkeys(entries))
    levels: dict[str, str] = {}
    for entry in entries:
        column, _, level = entry.partition(":")
        if levels.setdefault(column, level) != level:
            raise ValueError(f"it gives {column[:80]!r} two levels")
    return levels


def _from_json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ValueError("it starts as a JSON object, but is not valid JSON") from None


def _level(value: Any) -> str:
    if isinstance(value, str):
        return value
    if not isinstance(value, bool | int | float):
        raise ValueError(f"{repr(value)[:80]} is no level. Give text or a number")
    return json.dumps(value)


_LEVEL = {"type": ["string", "number", "boolean"]}
References = Annotated[
    ReferenceLevels | None,
    PlainValidator(_references),
    WithJsonSchema({"oneOf": [{"type": "string"}, {"type": "object", "additionalProperties": _LEVEL}]}),
]
