"""The library's operations as the service runs them: on a request, within the budget, and with the store at hand."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from app.operations.service import Service
from app.runtime.work import Work
from app.uploads import Query, Upload, read_request
from sketchls import operations
from sketchls.operations import MemoryBudget, Storage, StoredMatrix
from sketchls.schemas.encoding import BYTES_PER_VALUE, VALUES_PER_STEP, names_bytes
from sketchls.schemas.options import DataOptions, DrawRequestOptions, InspectOptions, PredictOptions, SolveOptions
from sketchls.schemas.records import Kind
from sketchls.schemas.replies import PredictReply, Reply, SolveReply
from sketchls.schemas.tables import Preview
from sketchls.solver import Context, Limits
from sketchls.tables import Files

#: A problem with more entries than this waits for one of the `max_large_solves` turns.
_LARGE_ENTRIES = 2**20


@dataclass(frozen=True)
class Operation:
    """One that may run as a job."""

    options: type[DataOptions]
    function: Callable[[Files, Any, Context, MemoryBudget, Storage], Reply]

    def run(self, service: Service, work: Work, upload: Upload, query: Query, job_seed: int | None) -> Reply:
        """`job_seed` is None for a direct call. For a job it makes every attempt draw the same sketch."""
        options, files = read_request(upload, query, self.options, service.settings)
        storage = _storage(service, work, options, is_job=job_seed is not None)
        needs_seed = isinstance(options, SolveOptions | DrawRequestOptions) and options.seed is None
        if job_seed is not None and needs_seed and storage.matrix is None:
            options = options.model_copy(update={"seed": job_seed})
        reply = self.function(files, options, work.context, _WorkBudget(service, work), storage)
        if isinstance(reply, SolveReply):
            service.metrics.solves.labels(reply.method, reply.status, reply.diagnostics.engine).inc()
            work.claim.reserve(BYTES_PER_VALUE * _values_in(reply))
            levels = [category.levels for category in (reply.categories or {}).values()]
            work.claim.reserve(names_bytes(reply.column_names, reply.target_names, *levels))
        elif isinstance(reply, PredictReply):
            ends = 0 if reply.intervals is None else reply.intervals.size
            work.claim.reserve(BYTES_PER_VALUE * (reply.predictions.size + ends))
        return reply


OPERATIONS: dict[Kind, Operation] = {
    "solve": Operation(SolveOptions, operations.fit),
    "spectrum": Operation(DrawRequestOptions, operations.draw),
    "predict": Operation(PredictOptions, operations.predict),
}


def inspect(service: Service, upload: Upload, query: Query) -> Preview:
    options, files = read_request(upload, query, InspectOptions, service.settings)
    return operations.inspect(files, options)


@dataclass(frozen=True)
class _WorkBudget:
    """The `MemoryBudget` of one request or job."""

    service: Service
    work: Work

    @property
    def ceiling(self) -> int:
        return self.service.budget.ceiling

    def limits(self) -> Limits:
        return self.service.limits(self.work)

    def admit(self, nbytes: int, *, entries: int) -> AbstractContextManager[object]:
        return self.work.claim.computing(nbytes, large=entries > _LARGE_ENTRIES)


def _storage(service: Service, work: Work, options: DataOptions, *, is_job: bool) -> Storage:
    matrix = None
    if options.matrix is not None:
        # A job keeps the matrix that it was accepted on.
        version = work.matrix_version or options.matrix_version
        description = service.matrices.get(work.owner, options.matrix, version, even_deleted=is_job)
        spellings = service.matrices.spellings(description)
        matrix = StoredMatrix(description, service.matrices.open(description), service.cache, spellings)
    return Storage(matrix, service.settings, service.directory.tmp, service.dask)


def _values_in(reply: SolveReply) -> int:
    """How many numbers there are to encode, near enough."""
    arrays = [reply.x, reply.iterates, reply.residuals, reply.residual_rows, reply.active_bounds]
    if reply.sample is not None:
        arrays += vars(reply.sample).values()
    if reply.path is not None:
        arrays.append(reply.path.x)
    if reply.statistics is not None:
        arrays += [reply.statistics.covariance_matrix, reply.statistics.covariance_root]
    return sum(array.size for array in arrays if array is not None) + VALUES_PER_STEP * len(reply.history)
