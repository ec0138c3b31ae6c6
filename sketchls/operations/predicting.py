"""Predicting for new rows, from a solve's reply."""

import copy

from sketchls import tables
from sketchls.errors import LimitExceeded
from sketchls.operations.loading import open_origin
from sketchls.operations.resources import MemoryBudget, Storage
from sketchls.schemas.options import PredictOptions
from sketchls.schemas.replies import PredictReply
from sketchls.schemas.uncertainty import Uncertainty
from sketchls.solver import Context
from sketchls.tables import Files


def predict(
    files: Files,
    options: PredictOptions,
    context: Context,
    budget: MemoryBudget | None = None,
    storage: Storage | None = None,
) -> PredictReply:
    """A prediction from `options.model` for each row, and its interval if one is asked for."""
    uncertainty = None
    if options.interval:
        uncertainty = Uncertainty.of(options.model, options.interval, options.confidence, files.base.memory)
    files.configure(tables.reading_options(options, options.model))
    files.expect(tables.expected_to_predict(options.model))
    limits = context.limits if budget is None else budget.limits()
    most = limits.max_reply_values
    counted = "predictions and ends of intervals" if uncertainty else "predictions"
    if options.keep_columns:
        counted = "predictions and cells"

    def allow(values: int) -> None:
        files.base.memory.claim(0)  # raises if the call was stopped
        if values > most:
            detail = f"There would be at least {values:,} {counted}, and the limit is {most:,}. Send fewer rows."
            raise LimitExceeded("max_reply_values", detail)

    context = copy.copy(context)
    with context.active(), open_origin(files, options, context, budget, storage or Storage(), alone=True) as origin:
        reply = tables.predict(origin, options.model, uncertainty, allow)
        if options.keep_columns:
            return tables.with_own_columns(reply, origin.table, allow)
        return reply
