"""Storing a matrix, and deleting one."""

import asyncio
from typing import Any

import numpy as np
from scipy import sparse

from app import intake
from app.config.errors import InvalidInput
from app.formats.tables import SparseGrid
from app.intake import Body, Query, Upload
from app.operations.receive import fits_in_memory, receive
from app.operations.service import Service
from app.runtime.memory import csr_bytes
from app.runtime.work import Work
from app.schemas.replies import NewMatrix
from app.schemas.tables import TableOptions
from app.store.matrices import DENSE_FILE, save_levels, save_sparse


async def receive_matrix(service: Service, work: Work, body: Body) -> Upload:
    """Refuses a body that there is no room to store before any of it is read."""
    body.check_length(service.settings)
    service.directory.check_disk(body.length or 0)
    await asyncio.to_thread(service.directory.check_quota, work.owner, body.length or 0)
    return await receive(service, work, body, to_disk=not fits_in_memory(body, service))


def store(service: Service, work: Work, upload: Upload, query: Query) -> NewMatrix:
    options, files = intake.read_request(upload, query, TableOptions, service.settings)
    origin = intake.uploaded(files, alone=True)
    table = origin.table
    with service.directory.draft() as draft:
        if isinstance(table, SparseGrid):
            saved = intake.assemble(origin, need_b=False)
            upload.memory.claim(csr_bytes(saved.A.shape[0], 2 * saved.A.nnz))  # converted, and then made canonical
            save_sparse(_checked(saved.A), draft)
        else:
            # A compressed file can be far larger as plain numbers, which are float32 at the least.
            values = (table.rows or 0) * len(options.features or range(table.width))
            service.directory.check_disk(values * np.dtype(np.float32).itemsize)
            saved = intake.save_matrix(origin, draft / DENSE_FILE)
            if saved.stored_levels:
                save_levels(saved.stored_levels, draft)
        work.claim.check()
        matrix = service.matrices.add(work.owner, draft, saved.A.shape, saved.column_names)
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
