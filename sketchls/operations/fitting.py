"""Fitting a table."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from sketchls import solver
from sketchls.operations.loading import open_problem, solver_options
from sketchls.operations.resources import MemoryBudget, Storage
from sketchls.operations.sampling import check_sample, sample_of_fit
from sketchls.schemas.options import SolveOptions
from sketchls.schemas.replies import SolveReply
from sketchls.tables import Files


def fit(
    files: Files,
    options: SolveOptions,
    context: solver.Context,
    budget: MemoryBudget | None = None,
    storage: Storage | None = None,
) -> SolveReply:
    """Choose A and b among the columns, solve, and report how the files were read."""
    storage = storage or Storage()
    with open_problem(files, options, context, budget, storage, need_b=True) as (data, context):
        decode_seconds = time.perf_counter() - files.started
        if options.sample:
            check_sample(data)
        given = solver_options(options, solver.Options, storage.matrix)
        if "folds" in options.label_columns():  # the column has been read, into the codes or the shards
            del given["folds"]
        given.update(data.codes)
        solution = solver.solve(data.A, data.b, weights=data.weights, x0=data.x0, context=context, **given)
    seconds = {"decode": decode_seconds} | solution.diagnostics.seconds
    seconds["total"] += decode_seconds
    diagnostics = replace(solution.diagnostics, seconds=seconds)
    members: dict[str, Any] = vars(solution) | {
        "warnings": data.warnings + solution.warnings,
        "diagnostics": diagnostics,
    }
    residual_rows = None
    if solution.residuals is not None and data.keep is not None:
        residual_rows = np.flatnonzero(data.keep)
    sample = sample_of_fit(data, solution, options.sample) if options.sample else None
    return SolveReply(
        **members,
        target_names=data.target_names,
        input=data.report,
        categories=data.categories,
        residual_rows=residual_rows,
        sample=sample,
    )
