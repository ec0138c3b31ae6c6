"""Storing a matrix, and deleting one."""

import asyncio
from typing import Any

import numpy as np
from scipy import sparse

from app import intake
from app.config.errors import InvalidInput
from app.intake import Body, Query, Upload
from app.operations.receive import fits_in_memory, receive
from app.operations.service import Service
from app.runtime.work import Work
from app.schemas.replies import NewMatrix
from app.schemas.tables import SavedMatrix, TableOptions
from app.store.matrices import DENSE_FILE, save_sparse


async def receive_matrix(service: Service, work: Work, body: Body) -> Upload:
    """Refuses a body that there is no room to store before any of it is read."""
    body.check_length(service.settings)
    service.directory.check_disk(body.length or 0)
    await asyncio.to_thread(service.directory.check_quota, work.owner, body.length or 0)
    return await receive(service, work, body, to_disk=not fits_in_memory(body, service))


def store(service: Service, work: Work, upload: Upload, query: Query) -> NewMatrix:
    request = intake.read_request(upload, query, TableOptions, service.settings, work.claim.reserve)
    saved: intake.Data | SavedMatrix
    with service.directory.draft() as draft:
        if request.is_sparse:
            saved = request.matrix()
            shape = saved.A.shape
            work.claim.reserve(32 * saved.A.nnz + 8 * shape[0])
            save_sparse(_checked(saved.A), draft)
        else:
            # A compressed file can be far larger as plain numbers.
            frame = request.frame()
            service.directory.check_disk(4 * (frame.rows or 0) * len(request.options.features or range(frame.width)))
            saved = intake.save_matrix(request, draft / DENSE_FILE)
            shape = saved.shape
        work.claim.check()
        matrix = service.matrices.add(work.owner, draft, shape, saved.column_names)
    return NewMatrix(**vars(matrix), warnings=saved.warnings, input=saved.report)


def delete(service: Service, owner: str, identity: str) -> None:
    service.matrices.delete(owner, identity)
    service.cache.forget(identity)


def _checked(A: Any) -> sparse.csr_array:
    """A in canonical CSR form, so that nothing needs to reorder or convert its read-only map later."""
    if 0 in A.shape:
        raise InvalidInput("empty_input", f"A has shape {A.shape}, so there is nothing to store.")
    csr: sparse.csr_array = sparse.csr_array(A.astype(np.complex128 if A.dtype.kind == "c" else np.float64))
    csr.sum_duplicates()
    if not (finite := np.isfinite(csr.data)).all():
        k = finite.argmin()
        row = np.searchsorted(csr.indptr, k, side="right") - 1
        detail = f"A is {csr.data[k]} in row {row}, column {csr.indices[k]} (both count from 0). Correct it."
        raise InvalidInput("not_finite", detail)
    return csr
