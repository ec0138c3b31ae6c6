"""A fit and new rows as the arguments of the predict operation, and its reply as arrays."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

from sketchls import local
from sketchls.arguments import Arguments, gather, is_native
from sketchls.arguments.rows import as_rows, is_series
from sketchls.core.deferred import Deferred
from sketchls.core.memory import Memory
from sketchls.errors import FitWarning, InvalidProblem
from sketchls.schemas.encoding import encode
from sketchls.schemas.model import FittedModel, used_members
from sketchls.schemas.options import PredictOptions
from sketchls.schemas.replies import PredictReply, SolveReply
from sketchls.schemas.tables import InputReport
from sketchls.schemas.uncertainty import Uncertainty
from sketchls.solver import Array, Columns, Design, Indicators

if TYPE_CHECKING:
    from sketchls.tables import intervals
else:
    intervals = Deferred("sketchls.tables.intervals")


def predict_here(fit: SolveReply, new: Any, options: dict[str, Any]) -> Array:
    refuse_interval(options)
    if not is_native(new) or options:
        reply = local.run("predict", arguments_for(fit, new, options))
        return predictions_of(reply, stacklevel=4)
    return _native_predictions(fit, new)


def intervals_here(fit: SolveReply, new: Any, options: dict[str, Any]) -> Array:
    if not is_native(new) or options.keys() > {"interval", "confidence"}:
        reply = local.run("predict", arguments_for(fit, new, options))
    else:
        reply = _native_intervals(fit, new, options)
    return intervals_of(reply, stacklevel=4)


def refuse_interval(options: dict[str, Any]) -> None:
    """`predict` gives one array, which has no room for intervals."""
    for name in ("interval", "confidence"):
        if options.get(name) is not None:
            detail = f"{name} conflicts with predict, which gives only the predictions. Use predict_interval."
            raise InvalidProblem("invalid_option", detail)


def interval_options(interval: Any, confidence: Any, options: dict[str, Any]) -> dict[str, Any]:
    if interval is None:
        raise InvalidProblem("invalid_option", "Option 'interval' cannot be None: give mean or observation.")
    return options | {"interval": interval, "confidence": confidence}


def _native_predictions(fit: SolveReply, new: Any) -> Array:
    """The solver's own matrices are no tables, so their columns are the model's, in order."""
    if not isinstance(new, Columns | Design | Indicators) and not hasattr(new, "__matmul__"):
        raise InvalidProblem("invalid_option", "predict takes the rows themselves, not Shards.")
    if new.shape[-1] != len(fit.x):
        raise InvalidProblem("model_mismatch", f"The rows have {new.shape[-1]} columns and the model has {len(fit.x)}.")
    if isinstance(new, Columns | Indicators):
        new = Design([new])
    intercept = 0 if fit.intercept is None else fit.intercept
    return np.asarray(new @ fit.x + intercept)


def _native_intervals(fit: SolveReply, new: Any, options: dict[str, Any]) -> PredictReply:
    members = orjson.loads(encode(_members_of(fit, with_intervals=True)))
    given = gather(PredictOptions, options | {"model": b""}).given
    parsed = PredictOptions.parse(given | {"model": members})
    assert parsed.interval is not None
    uncertainty = Uncertainty.of(parsed.model, parsed.interval, parsed.confidence, Memory())
    reply = PredictReply(_native_predictions(fit, new), fit.target_names, parsed.model.warnings, InputReport())
    if isinstance(new, Columns | Design | Indicators):
        designs: Iterable[Design] = [new if isinstance(new, Design) else Design([new])]
    else:  # a Dask array, of which one chunk of rows is held at a time
        designs = (Design([np.asarray(new.blocks[i])]) for i in range(new.numblocks[0]))
    half_widths = [
        intervals.half_widths_of(intervals.CodedRows.of(design), uncertainty, Memory()) for design in designs
    ]
    return intervals.with_intervals(reply, np.concatenate(half_widths), uncertainty)


def _members_of(fit: SolveReply, with_intervals: bool) -> dict[str, Any]:
    used = used_members(with_intervals)
    return {name: value for name, value in vars(fit).items() if name in used}


def arguments_for(model: Any, new: Any, options: dict[str, Any]) -> Arguments:
    """`model` is a solve's result, its reply as a dict, or a file that holds that."""
    if options.get("keep_columns"):
        raise InvalidProblem("invalid_option", "keep_columns conflicts with a call from Python, which gives an array.")
    with_intervals = options.get("interval") is not None
    if not isinstance(model, SolveReply | dict):
        arguments = gather(PredictOptions, options | {"model": model}, new)
        if not is_series(new):
            return arguments
        model = _read_model(arguments.parts["model"], with_intervals)  # to tell if the Series is a row
    if isinstance(model, SolveReply):
        model = _members_of(model, with_intervals)
    content = encode(model)
    fitted = FittedModel.of(orjson.loads(content))
    terms = fitted.terms
    names = [term.name for term in terms]
    new = as_rows(new, names if fitted.named else None, len(names))
    if any(term.levels for term in terms) and isinstance(new, np.ndarray | list | tuple):
        cells = new if isinstance(new, np.ndarray) else np.array(new, object)
        if cells.dtype.kind in "OUS" and cells.shape[1:] == (len(names),):  # rows of numbers and text, in order
            new = dict(zip(names, cells.T, strict=True))
    return gather(PredictOptions, options | {"model": content}, new, named=names)


def _read_model(part: Any, with_intervals: bool) -> Any:
    """The members of a model's file that a prediction uses."""
    from sketchls.core.limits import InputLimits
    from sketchls.formats.reading import Reading
    from sketchls.local.parts import content_of
    from sketchls.schemas.tables import TableOptions
    from sketchls.tables.parts import read_model

    reading = Reading("The model", TableOptions(), InputLimits(), Memory())
    members = read_model(content_of(part), reading, with_intervals)
    if not isinstance(members, dict):
        return members
    return {name: value for name, value in members.items() if name in used_members(with_intervals)}


def predictions_of(reply: PredictReply, stacklevel: int) -> Array:
    _issue_warnings(reply, stacklevel + 1)
    return reply.predictions


def intervals_of(reply: PredictReply, stacklevel: int) -> Array:
    _issue_warnings(reply, stacklevel + 1)
    assert reply.intervals is not None
    return reply.intervals


def _issue_warnings(reply: PredictReply, stacklevel: int) -> None:
    for notice in reply.warnings:
        warnings.warn(notice.message, FitWarning, stacklevel=stacklevel)
