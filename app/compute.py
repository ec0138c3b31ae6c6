"""From an upload to an answer. A direct call and a job both run this, on a worker thread."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import solver
from app import intake
from app.errors import InvalidInput
from app.schemas.options import DataOptions, DrawRequestOptions, SolveOptions
from app.schemas.replies import DrawReply, SolveReply
from app.service import Service
from app.store.jobs import Kind
from app.work import Work
from solver.core.options import DrawOptions, Options

Query = Sequence[tuple[str, str]]

MODELS: dict[Kind, type[DataOptions]] = {"solve": SolveOptions, "spectrum": DrawRequestOptions}

#: A problem with more entries than this waits for one of the `max_large_solves` turns.
_LARGE_ENTRIES = 2**20
#: Memory for one number of a reply, in the encoder's growing buffer and then in the socket's.
BYTES_PER_REPLY_VALUE = 50


def answer(
    service: Service, work: Work, kind: Kind, upload: intake.Upload, query: Query, job_seed: int | None = None
) -> SolveReply | DrawReply:
    start = time.perf_counter()
    request: intake.Request[Any] = intake.read_request(
        upload, query, MODELS[kind], service.settings, work.claim.reserve
    )
    data, seed = _load(service, work, request, need_b=kind == "solve", job_seed=job_seed)
    work.context.column_names = data.column_names
    work.context.limits = limits(service, work)
    options = request.options
    if options.seed is None and seed is not None:
        options = options.model_copy(update={"seed": seed})
    if kind == "spectrum":
        return _draw(work, data, options)
    return _solve(service, work, data, options, decode_seconds=time.perf_counter() - start)


def _load(
    service: Service, work: Work, request: intake.Request[DataOptions], need_b: bool, job_seed: int | None
) -> tuple[intake.Data, int | None]:
    """The data, from wherever the options say, and the seed for a request that gives none."""
    options, settings = request.options, service.settings
    if options.matrix is not None:
        # A job keeps the matrix that it was accepted on.
        matrix = service.matrices.get(work.owner, options.matrix, even_deleted=job_seed is not None)
        data = request.against(service.matrices.open(matrix), matrix.column_names, need_b)
        work.context.cache, work.context.cache_key = service.cache, matrix.id + data.selection
        return data, matrix.seed
    if options.source is None:
        return (request.problem() if need_b else request.matrix()), job_seed
    if settings.source_root is None:
        raise InvalidInput(
            "source_disabled", "source is off: SKETCHLS_SOURCE_ROOT is not set. Upload the data instead."
        )
    block_bytes = min(2**28, service.budget.ceiling // 16)
    data = request.source(settings.source_root, options.source, need_b, block_bytes=block_bytes)
    if service.cluster:
        data = replace(data, A=replace(data.A, client=service.cluster.client()))
    return data, job_seed


def _solve(service: Service, work: Work, data: intake.Data, options: SolveOptions, decode_seconds: float) -> SolveReply:
    with _computing(work, data, partial(solver.working_memory, data.A, data.b, options)):
        solution = solver.solve(
            data.A, data.b, weights=data.weights, x0=data.x0, context=work.context, **_numeric(options, Options)
        )
    service.metrics.solves.labels(solution.method, solution.status, solution.diagnostics.engine).inc()
    values = sum(array.size for array in (solution.x, solution.iterates, solution.residuals) if array is not None)
    work.claim.reserve(BYTES_PER_REPLY_VALUE * (values + 10 * len(solution.history)))
    phases = solution.diagnostics.seconds
    seconds = {"decode": decode_seconds} | phases | {"total": decode_seconds + phases["total"]}
    fields = _with_warnings(solution, data)
    fields["diagnostics"] = replace(solution.diagnostics, seconds=seconds)
    return SolveReply(**fields, target_names=data.target_names, input=data.report)


def _draw(work: Work, data: intake.Data, options: DrawRequestOptions) -> DrawReply:
    with _computing(work, data, partial(solver.draw_memory, data.A, options)):
        draw = solver.draw_spectrum(data.A, context=work.context, **_numeric(options, DrawOptions))
    return DrawReply(**_with_warnings(draw, data), input=data.report)


def _with_warnings(answer: solver.Solution | solver.Draw, data: intake.Data) -> dict[str, Any]:
    return vars(answer) | {"warnings": data.warnings + answer.warnings}


def _numeric(options: DataOptions, model: type[Options | DrawOptions]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in options.model_fields_set & model.model_fields.keys()}


def _computing(
    work: Work, data: intake.Data, memory: Callable[[int | None, bool], int]
) -> AbstractContextManager[None]:
    needed = memory(work.context.limits.memory_bytes, work.context.cache is not None)
    return work.claim.computing(needed, large=math.prod(data.A.shape) > _LARGE_ENTRIES)


def limits(service: Service, work: Work) -> solver.Limits:
    settings = service.settings
    # In coarse steps, so that requests that differ by a few bytes get one plan, and can share a factor.
    step = service.budget.ceiling // 16
    room = work.claim.room // step * step or work.claim.room
    return solver.Limits(
        memory_bytes=room,
        disk_above_bytes=room,
        max_iterations=settings.max_iterations,
        max_sketch_size=settings.max_sketch_size,
        max_sketch_flops=settings.max_sketch_flops,
        max_reply_values=settings.max_reply_values,
    )
