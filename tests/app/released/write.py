"""Adds this version's data directory to the fixtures, at each release and each new storage format.

python -m tests.app.released.write [NAME]
"""

import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse

from tests.app.support import LINE, busy, npz, ok, reach, store, submit
from tests.server import Server, npy

API_KEYS = "ann:named-key,bare-key"


def grow(client):
    """The line's four rows, in two goes: dense, sparse, and with labels and a target."""
    A, matrices = np.array(LINE["A"], float), []
    labelled = ["one,t,town,y\n1,0,York,1\n1,1,York,3\n", "y,town,t,one\n5,Bath,2,1\n7,York,3,1\n"]
    for first, second in ([npy(A[:2]), npy(A[2:])], [npz(sparse.csr_array(A[:2])), npy(A[2:])], labelled):
        query = {"categorical": "town"} if first is labelled[0] else {}
        matrices.append(ok(client.post("/v1/matrices", params=query, content=first), 201)["id"])
        ok(client.post(f"/v1/matrices/{matrices[-1]}/rows", content=second))
    return matrices


def fill(server):
    ann = server.client("named-key")
    A = np.array(LINE["A"], float)
    table = ok(ann.post("/v1/matrices", content="one,größe\n1,0\n1,1\n1,2\n1,3\n"), 201)["id"]
    matrices = [
        ("named-key", table),
        ("named-key", ok(ann.post("/v1/matrices", content=npz(sparse.csr_array(A))), 201)["id"]),
        ("bare-key", store(server.client("bare-key"), A.astype(np.float32))),
    ]
    grown = grow(ann)
    matrices += [("named-key", matrix) for matrix in grown[:2]]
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
    # It must not see the rows that come after it, which are off the line.
    unfinished.append(submit(ann, params={"matrix": grown[2], "target": "y", "features": "one,t"}))
    late = (f"/v1/matrices/{grown[2]}/rows", "one,t,town,y\n1,4,Ayr,0\n1,5,Bath,0\n", {"Idempotency-Key": "released"})
    appended = [(*late, ok(ann.post(late[0], content=late[1], headers=late[2])))]
    paths = [(key, f"/v1/matrices/{matrix}") for key, matrix in (*matrices, ("named-key", grown[2]))]
    paths += [("named-key", path) for path in (finished, f"{finished}/result", failed, f"{failed}/result", cancelled)]
    replies = [(key, path, server.client(key).get(path)) for key, path in paths]
    return {
        "api_keys": API_KEYS,
        "key": "named-key",
        "matrices": matrices,
        "finished": finished,
        "unfinished": unfinished,
        "appended": appended,
        "fits": [
            (query, ok(ann.post("/v1/solve", params=query))["x"]) for query in [{"matrix": grown[2], "target": "y"}]
        ],
        "replies": [(key, path, reply.status_code, reply.json()) for key, path, reply in replies],
    }


def main():
    with tempfile.TemporaryDirectory() as folder:
        server = Server(folder, api_keys=API_KEYS, job_workers=1)
        try:
            record = fill(server.start())
            name = sys.argv[1] if sys.argv[1:] else ok(server.http.get("/health/live"))["version"]
        finally:
            server.stop()
        with zipfile.ZipFile(Path(__file__).with_name(f"{name}.zip"), "x", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("record.json", json.dumps(record, indent=1))
            for path in sorted(server.data.rglob("*")):
                archive.write(path, path.relative_to(folder))


if __name__ == "__main__":
    main()
