"""Options as the text that a request holds. Both ways of running take this, so they cannot read one differently."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any, get_args, get_origin

import numpy as np

from sketchls.arguments.parts import loaded

_BARE = re.compile(r"[\w.*+()-]+")


def spelled(value: Any, kind: Any = None) -> str:
    """`kind` is the option's type. One that takes a dict reads JSON, in which a list of one is not its item."""
    if isinstance(value, loaded("pandas", "Series")) and len(value) and all(isinstance(k, str) for k in value.index):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return json.dumps({str(name): _plain(item) for name, item in value.items()}, default=str)
    if isinstance(value := _plain(value), str | bytes) or not isinstance(value, Iterable):
        return _word(value)
    if any(get_origin(each) is dict for each in get_args(kind)):
        return json.dumps([_plain(item) for item in value], default=str)
    words = [_word(_plain(item)) for item in value]
    return ",".join(word if _BARE.fullmatch(word) else '"' + word.replace('"', '""') + '"' for word in words)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _word(value: Any) -> str:
    text = json.dumps(value) if value is None or isinstance(value, bool) else str(value)
    return text.encode(errors="replace").decode()
