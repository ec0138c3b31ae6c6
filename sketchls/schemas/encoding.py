"""Replies as bytes. In JSON, NaN and infinities become null, and complex values {"real": …, "imag": …}."""

import io
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from json.encoder import encode_basestring_ascii
from typing import Any

import numpy as np
import orjson
from pydantic import BaseModel

from sketchls.schemas.replies import PredictReply, SolveReply

#: Memory for one number of a reply, in the encoder's growing buffer and then in the socket's.
BYTES_PER_VALUE = 50
#: A step of a history or a schedule, with its names, takes the room of this many numbers.
VALUES_PER_STEP = 10
#: A reply's text is held in the encoder's buffer, which grows by doubling, and then in the socket's.
TEXT_COPIES = 3


def encode(value: object) -> bytes:
    """As JSON in UTF-8. Half a surrogate pair has no such form, and becomes a question mark, as in a file's text."""
    try:
        return _dumps(value)
    except orjson.JSONEncodeError:
        return _dumps(_without_surrogates(value))


def _dumps(value: object) -> bytes:
    return orjson.dumps(value, default=_convert, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_UTC_Z)


def _without_surrogates(value: Any) -> Any:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, list | tuple):
        return [_without_surrogates(item) for item in value]
    if isinstance(value, dict):
        return {_without_surrogates(key): _without_surrogates(item) for key, item in value.items()}
    if isinstance(value, BaseModel):
        return _without_surrogates(vars(value))
    if is_dataclass(value):
        return {field.name: _without_surrogates(getattr(value, field.name)) for field in fields(value)}
    return value


def names_bytes(*lists: Iterable[str] | None) -> int:
    """Return the memory that it takes to encode and send these lists of names."""
    return TEXT_COPIES * sum(len(encode_basestring_ascii(name)) + 1 for names in lists for name in names or ())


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


def as_npy(reply: SolveReply | PredictReply) -> bytes:
    """x, with any intercept as its last row; or the predictions, beside the low and high ends of any intervals."""
    x = reply.x if isinstance(reply, SolveReply) else reply.predictions
    if isinstance(reply, PredictReply) and reply.intervals is not None:
        x = np.concatenate([x[:, None], reply.intervals], axis=1)
    if isinstance(reply, SolveReply) and reply.intercept is not None:
        x = np.concatenate([x, np.reshape(reply.intercept, (1, *x.shape[1:]))])
    file = io.BytesIO()
    np.save(file, x)
    return file.getvalue()
