"""Adds this version's data directory to the fixtures. Run at each release: python -m tests.app.released.write"""

import json
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse

from tests.app.support import LINE, busy, npz, ok, reach, store, submit
from tests.server import Server, npy

API_KEYS = "ann:named-key,bare-key"


def fill(server):
    ann = server.client("named-key")
    A = np.array(LINE["A"], float)
    table = ok(ann.post("/v1/matrices", content="one,größe\n1,0\n1,1\n1,2\n1,3\n"), 201)["id"]
    matrices = [
        ("named-key", table),
        ("named-key", ok(ann.post("/v1/matrices", content=npz(sparse.csr_array(A))), 201)["id"]),
        ("bare-key", store(server.client("bare-key"), A.astype(np.float32))),
    ]
    finished = submit(ann, json=LINE, headers={"Idempotency-Key": "released"})
    failed = submit(ann, json=LINE | {"b": [1]})
    reach(ann, finished, "succeeded")
    reach(ann, failed, "failed")
    busy(ann)  # holds the only worker until the kill; the second worker of the next start takes the rest
    cancelled = submit(ann, json=LINE)
    ann.post(f"{cancelled}/cancel")
    deleted = store(ann, A)
    unfinished = [
        submit(ann, files={"A": npy(A), "b": npy(LINE["b"])}),
        submit(ann, params={"matrix": deleted}, content=npy(LINE["b"])),
    ]
    ann.delete(f"/v1/matrices/{deleted}")
    paths = [(key, f"/v1/matrices/{matrix}") for key, matrix in matrices]
    paths += [("named-key", path) for path in (finished, f"{finished}/result", failed, f"{failed}/result", cancelled)]
    replies = [(key, path, server.client(key).get(path)) for key, path in paths]
    return {
        "api_keys": API_KEYS,
        "key": "named-key",
        "matrices": matrices,
        "finished": finished,
        "unfinished": unfinished,
        "replies": [(key, path, reply.status_code, reply.json()) for key, path, reply in replies],
    }


def main():
    with tempfile.TemporaryDirectory() as folder:
        server = Server(folder, api_keys=API_KEYS, job_workers=1)
        try:
            record = fill(server.start())
            version = ok(server.http.get("/health/live"))["version"]
        finally:
            server.stop()
        with zipfile.ZipFile(Path(__file__).with_name(f"{version}.zip"), "x", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("record.json", json.dumps(record, indent=1))
            for path in sorted(server.data.rglob("*")):
                archive.write(path, path.relative_to(folder))


if __name__ == "__main__":
    main()
