"""The one JSON encoder. NaN and infinities become null, and complex values {"real": …, "imag": …}."""

from typing import Any

import numpy as np
import orjson
from pydantic import BaseModel
from starlette.responses import Response


def encode(value: object) -> bytes:
    return orjson.dumps(value, default=_convert, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_UTC_Z)


def _convert(value: Any) -> object:
    if isinstance(value, BaseModel):
        return vars(value)
    if np.iscomplexobj(value):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind == "f":
        return np.array(value, dtype=np.float64, order="C")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} has no JSON form")


class Json(Response):
    media_type = "application/json"

    def render(self, content: object) -> bytes:
        return content if isinstance(content, bytes) else encode(content)
