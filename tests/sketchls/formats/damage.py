"""Valid samples of every format, and the one thing that must hold for any bytes: they are read or cleanly refused."""

import gzip
import json
import zipfile
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.io
import scipy.sparse

from app.uploads.body import FormPart, Upload
from sketchls.core.limits import InputLimits
from sketchls.core.memory import Memory
from sketchls.errors import LimitExceeded, SolverError
from sketchls.formats.tables import SparseTable
from sketchls.schemas.encoding import encode
from sketchls.tables import save_matrix, uploaded
from tests.sketchls.tables.sending import A0, B0, Sent, arrow, npy, parquet, saved, xlsx

LIMITS = InputLimits(max_decoded_bytes=2**24, max_columns=1000, max_sparse_rows=10**5)
AB = np.c_[A0, B0]
MIXED = pa.table(
    {
        "list": A0.tolist(),
        "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(A0),
        "dictionary": pa.array(B0).dictionary_encode(),
        "decimal": [Decimal("1.5")] * 4,
        "flag": [True, None, False, True],
        "b": B0,
    }
)
FRAME = pa.table(pd.DataFrame({"x": B0, "b": B0}, index=list("wxyz")))


def zipped(members):
    """Fixed dates, so that a seed always makes the same mutants."""

    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

    return saved(write)


def unzipped(file):
    with zipfile.ZipFile(pa.BufferReader(file)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def npz(**members):
    return zipped({f"{name}.npy": content for name, content in members.items()})


def sparse_members(layout):
    file = saved(scipy.sparse.save_npz, scipy.sparse.coo_array(AB).asformat(layout))
    return {name.removesuffix(".npy"): content for name, content in unzipped(file).items()}


SAMPLES = {
    "npy": npy(AB),
    "structured npy": npy(np.ones(4, [("x", ">f4", 2), ("b", "<i2")])),
    "npz": npz(A=npy(A0), b=npy(B0)),
    "gzip": gzip.compress(npy(AB), mtime=0),
    "arrow file": arrow(MIXED, batch=2),
    "arrow stream": arrow(MIXED, "stream", batch=2),
    "arrow zstd": arrow(MIXED, "stream", compression="zstd"),
    "arrow lz4": arrow(FRAME, compression="lz4"),
    "parquet": parquet(MIXED, row_group_size=2, compression="none"),
    "parquet snappy": parquet(FRAME, store_schema=False),
    "csv": b'Title\n# note\n,x,y,b\n0,1.5,"1,234.5",3\n1,NA,5,6\n\n2,7e1,$8,9\nSource: none\n',
    "csv semicolons": "x;ü;b\r\n1,5;2;3\r\n1.234,5;5;6\r\n".encode("utf-16"),
    "csv spaces": b"Data: x  b\n 1.0\t2\n 3D0  4\n",
    "xlsx": xlsx(
        Notes=[[date(2024, 1, 1)]],
        Data=[[date(2024, 1, 1)], [], ["x", "y", "b"], [1.5, True, ("=1/0", "#DIV/0!")], [2, "3", ("=A5*2", 4)]],
    ),
    "sparse mtx": saved(scipy.io.mmwrite, scipy.sparse.coo_array(AB.T @ AB)),
    "dense mtx": saved(scipy.io.mmwrite, AB + 1j),
    "json": json.dumps({"A": A0.tolist(), "b": [1, None, "3", 4], "weights": B0.tolist(), "missing": "drop"}).encode(),
    "json table": b'[{"x": [1, 2], "y": true, "b": 1e3}, {"x": [3, 4], "y": "2", "b": -1}]',
}


def outcome(body, path=None):
    """Returns "read" or "refused". Any other exception is the fault that is looked for."""
    claimed = []

    def reserve(nbytes):
        claimed.append(nbytes)
        if sum(claimed) > 2**28:
            raise LimitExceeded("memory", "")

    def request():
        return Sent(Upload([FormPart(None, memoryview(body))], Memory(reserve)), LIMITS, target=-1, missing="drop")

    def save():
        origin = uploaded(request().files, alone=True)
        if not isinstance(origin.table, SparseTable):
            stored = save_matrix(origin, path)
            encode([stored.column_names, stored.warnings, stored.report])

    uses = [lambda: request().preview(gaps=True).model_dump_json(), lambda: touch(request().problem())]
    if path:
        uses.insert(0, save)
    for use in uses:
        try:
            use()
            result = "read"
        except SolverError as error:
            assert error.detail.encode()
            result = "refused"
    return result


def touch(data):
    """Follow every pointer, as the solver will."""
    if scipy.sparse.issparse(data.A):
        data.A.check_format(full_check=True)
    else:
        np.asarray(data.A).tobytes()
    assert len(data.b) == data.A.shape[0]
    assert data.column_names is None or len(data.column_names) == data.A.shape[1]


def mutant(body, rng):
    changed = bytearray(body)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(changed) or 1)
        match rng.randrange(8):
            case 0:
                del changed[at : at + rng.choice([1, 8, len(changed)])]
            case 1:
                changed[at:at] = rng.choice([body[at : at + 16], b"9" * 12, b'"', b"\n", b"-", b",", b"["])
            case 2 | 3:
                word = rng.choice([b"\xff" * 8, b"\xff\xff\xff\x7f", bytes(4), b"\0\0\0\x01"])
                changed[at - at % 4 : at - at % 4 + len(word)] = word
            case _:
                changed[at : at + 1] = bytes([rng.choice([rng.randrange(256), rng.randrange(16), rng.choice(body)])])
    return bytes(changed)
