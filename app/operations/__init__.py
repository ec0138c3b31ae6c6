"""What the service does, whoever asks: a route, or a job. Nothing here knows HTTP.

An operation takes the `Service`, its own `Work` and its input, and blocks, so it is called on a worker thread.
"""

from collections.abc import Callable
from dataclasses import dataclass

from app.intake import Query, Upload
from app.operations import draw, predict, solve
from app.operations.service import Service
from app.runtime.work import Work
from app.schemas.options import DataOptions, DrawRequestOptions, PredictOptions, SolveOptions
from app.schemas.records import Kind
from app.schemas.replies import Reply


@dataclass(frozen=True)
class Operation:
    """One that may run as a job. The last argument of `run` is the job's seed, or None for a direct call."""

    options: type[DataOptions]
    run: Callable[[Service, Work, Upload, Query, int | None], Reply]


OPERATIONS: dict[Kind, Operation] = {
    "solve": Operation(SolveOptions, solve.solve),
    "spectrum": Operation(DrawRequestOptions, draw.draw),
    "predict": Operation(PredictOptions, predict.predict),
}
