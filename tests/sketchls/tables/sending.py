"""Files and requests for the tests of formats and intake, which need no server."""

import asyncio
import io
from datetime import datetime

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xlsxwriter

from app import uploads
from sketchls import tables
from sketchls.core.limits import InputLimits
from sketchls.core.memory import Memory
from sketchls.errors import SolverError
from sketchls.schemas.tables import TableOptions
from solver import Design

A0 = np.array([[1.0, 0], [1, 1], [1, 2], [1, 3]])
B0 = np.array([1.0, 3, 5, 7])
LIMITS = InputLimits()


def saved(write, *args, **kwargs):
    file = io.BytesIO()
    write(file, *args, **kwargs)
    return file.getvalue()


def npy(array):
    return saved(np.save, array)


def arrow(table, kind="file", batch=None, **options):
    sink = pa.BufferOutputStream()
    new = pa.ipc.new_file if kind == "file" else pa.ipc.new_stream
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=batch)
    return sink.getvalue().to_pybytes()


def parquet(table, **options):
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **options)
    return sink.getvalue().to_pybytes()


def xlsx(rows=None, **sheets):
    """A workbook as XlsxWriter saves it. A cell may be (formula, its saved value)."""
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True, "default_date_format": "dd/mm/yy"}) as book:
        book.set_properties({"created": datetime(2020, 1, 1)})
        for name, cells in (sheets or {"Sheet1": rows}).items():
            sheet = book.add_worksheet(name)
            sheet.add_write_handler(tuple, lambda sheet, i, j, cell: sheet.write_formula(i, j, cell[0], None, cell[1]))
            for i, row in enumerate(cells):
                for j, cell in enumerate(row):
                    sheet.write(i, j, cell)
    return file.getvalue()


def form(fields=None, **files):
    """The headers and body of a multipart form."""
    request = httpx.Request("POST", "http://test", data=fields, files=files)
    return dict(request.headers), request.read()


def upload(body, headers=None, limits=LIMITS, reserve=lambda n: None, spool=None, chunk=2**16):
    async def stream():
        for start in range(0, len(body), chunk):
            yield body[start : start + chunk]

    return asyncio.run(uploads.receive(uploads.Body.labelled(headers or {}, stream()), limits, Memory(reserve, spool)))


class Sent:
    """An upload whose options have been read, and each thing that an operation may then do with it."""

    def __init__(self, received, limits=LIMITS, **query):
        pairs = [(name, str(value)) for name, value in query.items()]
        self.options, self.files = uploads.read_request(received, pairs, TableOptions, limits)

    def problem(self):
        return tables.assemble(tables.uploaded(self.files))

    def matrix(self):
        return tables.assemble(tables.uploaded(self.files, alone=True), need_b=False)

    def against(self, stored, column_names, need_b=True, levels=None):
        return tables.assemble(tables.stored(self.files, stored, column_names, levels), need_b)

    def source(self, root, name, need_b=True, block_bytes=2**28):
        return tables.assemble(tables.source(self.files, root, name, block_bytes), need_b)

    def preview(self, rows=5, gaps=False):
        return tables.first_look(tables.uploaded(self.files), rows, gaps)


def save_matrix(sent, path):
    return tables.save_matrix(tables.uploaded(sent.files, alone=True), path)


def request(body=b"", limits=LIMITS, reserve=lambda n: None, spool=None, **query):
    """`body` is a file, text, or a dict of parts."""
    headers, body = form(**body) if isinstance(body, dict) else ({}, body.encode() if isinstance(body, str) else body)
    received = upload(body, headers, limits, reserve, spool)
    return Sent(received, limits, **query)


def values(A):
    if isinstance(A, Design):
        return A @ np.eye(A.shape[1])
    return A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)


def matrix(body, **options):
    return values(request(body, **options).matrix().A)


def assert_problem(data, A=A0, b=B0):
    np.testing.assert_array_equal(values(data.A), A)
    np.testing.assert_array_equal(data.b, b)
    assert data.b.shape == np.shape(b)


def refusal(body, kind, *words, use="problem", **options):
    """Assert that the request is refused with this kind of error, in these words."""
    with pytest.raises(SolverError) as caught:
        getattr(request(body, **options), use)()
    assert isinstance(caught.value, kind), repr(caught.value)
    for word in words:
        assert word in caught.value.detail
    return caught.value


def codes(data):
    return [warning.code for warning in data.warnings]
