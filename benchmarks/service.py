"""The service over loopback, as a client meets it.

python -m benchmarks.service [upload] [real] [small] [stall] [store] [start]

`store` also measures another checkout of the project, if the variable BASELINE names its folder.
"""

import http.client
import io
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq
import uvicorn
from fastapi import FastAPI, Request

from benchmarks.flights import flights
from benchmarks.measure import best_of, header, reset_peak, row, sections, status_bytes
from benchmarks.problems import BackwardError, planted
from benchmarks.speed import dgels, main_problem
from tests.server import Server, npy


@contextmanager
def running(checkout=None):
    elsewhere = f"import runpy, sys; sys.path[0] = {checkout!r}; runpy.run_module('app', run_name='__main__')"
    with tempfile.TemporaryDirectory() as folder:
        server = (Server(folder, ("-c", elsewhere, "serve")) if checkout else Server(folder)).start()
        try:
            yield server, Path(folder)
        finally:
            server.stop()


def upload():
    A, b = main_problem()
    other = b[::-1].copy() + b
    peer, true = dgels(A, b)[0], BackwardError(A)
    with running() as (server, folder):
        for name, array in {"A": A, "b": b, "other": other}.items():
            np.save(folder / f"{name}.npy", array)
        table = pa.table([*map(pa.array, np.ascontiguousarray(A.T)), pa.array(b)], [*map(str, range(1000)), "b"])
        with pa.ipc.new_file(folder / "table.arrow", table.schema) as writer:
            writer.write_table(table, max_chunksize=65_536)
        header(
            f"131072×1000 by curl, upload included; dgels takes {peer:.2f} s in process",
            *("Sent as", "Seconds", "× dgels", "Backward error", "Server's peak above idle, over A"),
        )
        idle = status_bytes("VmRSS", server.process.pid)

        def report(name, target, path, *arguments):
            reset_peak(server.process.pid)
            seconds, (status, reply), _ = best_of(3, lambda: server.curl(path, *arguments))
            assert status == 200 and reply["status"] == "converged", reply
            peak = (status_bytes("VmHWM", server.process.pid) - idle) / A.nbytes
            row(
                name,
                f"{seconds:.2f}",
                f"{peer / seconds:.1f}",
                f"{true(target, np.array(reply['x'])):.0e}",
                f"{peak:.2f}",
            )

        for query in ("", "?method=optimal"):
            report(f"npy{query}", b, f"/v1/solve{query}", "-F", f"A=@{folder}/A.npy", "-F", f"b=@{folder}/b.npy")
            report(f"Arrow{query}", b, f"/v1/solve{query}", "-F", f"data=@{folder}/table.arrow")
        stored = server.curl("/v1/matrices", "-F", f"A=@{folder}/A.npy")[1]["id"]
        for query in ("", "&method=optimal"):
            path = f"/v1/solve?matrix={stored}{query}"
            server.curl(path, "--data-binary", f"@{folder}/b.npy")
            report(f"a new b, A stored{query}", other, path, "--data-binary", f"@{folder}/other.npy")


def real():
    A, b = flights(1)
    with running() as (server, folder):
        np.save(folder / "A.npy", A)
        np.save(folder / "b.npy", b)
        parts = "-F", f"A=@{folder}/A.npy", "-F", f"b=@{folder}/b.npy"
        seconds, (status, reply), _ = best_of(2, lambda: server.curl("/v1/solve", *parts))
    assert status == 200 and reply["status"] == "converged", reply
    found = reply["diagnostics"]
    header("The flights' cosines by curl, 2.1 GB", "Seconds", "Of which solving", "Method", "Copy", "Steps (exact)")
    steps = f"{found['iterations']} ({found['exact_steps']})"
    row(f"{seconds:.2f}", f"{found['seconds']['total']:.2f}", reply["method"], found["copy"], steps)


def bare():
    """The least that a FastAPI service could do: load an npy and call lstsq."""
    app = FastAPI()

    @app.post("/v1/solve")
    async def solve(request: Request):
        table = np.load(io.BytesIO(await request.body()))
        return {"x": np.linalg.lstsq(table[:, :-1], table[:, -1])[0].tolist()}

    listener = uvicorn.Config(app, port=0, log_level="error").bind_socket()
    listener.listen()
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(app, log_level="error")).run([listener])


def _waits(connection, body, count):
    for _ in range(count):
        began = time.perf_counter()
        connection.request("POST", "/v1/solve?target=-1", body)
        reply = connection.getresponse()
        assert reply.read() and reply.status == 200
        yield time.perf_counter() - began


def small():
    body = npy(np.column_stack(planted(1000, 10)))
    command = [sys.executable, "-c", "from benchmarks.service import bare; bare()"]
    with running() as (server, _), subprocess.Popen(command, stdout=subprocess.PIPE) as peer:
        try:
            ports = {"bare FastAPI route": int(peer.stdout.readline()), "sketchls": server.port}
            connections = {name: http.client.HTTPConnection("127.0.0.1", port) for name, port in ports.items()}
            waits = {name: [] for name in ports}
            for _ in range(10):
                for name, connection in connections.items():
                    waits[name] += _waits(connection, body, 200)
                    time.sleep(0.1)
        finally:
            peer.kill()
    header("1000×10 on a kept-alive connection, 2000 requests", "Service", "Median, ms", "Ratio")
    for name, times in waits.items():
        row(name, f"{1e3 * np.median(times):.2f}", f"{np.median(times) / np.median(waits['bare FastAPI route']):.1f}")


def _json_bodies(size):
    """About `size` bytes each, at 19.6 for a normal deviate."""
    rng = np.random.default_rng(0)
    table = rng.standard_normal((int(size / 19.6 / 21), 21))
    yield "A and b", {"A": table[:, :-1].copy(), "b": table[:, -1].copy()}
    names = [*(f"x{j}" for j in range(20)), "b"]
    yield "an object of columns", dict(zip(names, table.T.copy(), strict=True))
    yield "records", [dict(zip(names, cells, strict=True)) for cells in table[: int(size / 24.9 / 21)].tolist()]


def stall():
    with running() as (server, folder), ThreadPoolExecutor(1) as pool:
        header("/health/live, asked every 10 ms during a JSON solve", "Body", "MB", "Solve, s", "Longest wait, s")
        for name, body in _json_bodies(250e6):
            size = (folder / "body.json").write_bytes(orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY))
            del body
            probe, longest, began = http.client.HTTPConnection("127.0.0.1", server.port), 0.0, time.perf_counter()
            solving = pool.submit(server.curl, "/v1/solve", "--data-binary", f"@{folder}/body.json")
            while not solving.done():
                asked = time.perf_counter()
                probe.request("GET", "/health/live")
                assert probe.getresponse().read()
                longest = max(longest, time.perf_counter() - asked)
                time.sleep(0.01)
            assert solving.result()[0] == 200, solving.result()
            row(name, f"{size / 1e6:.0f}", f"{time.perf_counter() - began:.1f}", f"{longest:.2f}")


def _tables_to_store(values):
    for width in (200, 5000):
        columns = values.reshape(width, -1)
        yield f"{width} columns", pa.table({f"x{j}": column for j, column in enumerate(columns)})
    lists = pa.FixedSizeListArray.from_arrays(values, 500)
    yield "a list of 500", pa.table({"x": lists.cast(pa.list_(pa.float64()))})
    yield "a list of 500 and a column", pa.table({"x": lists, "b": values[: len(lists)]})


def store():
    checkouts = [None, *filter(None, [os.environ.get("BASELINE")])]
    with ExitStack() as stack:
        (server, folder), *others = (stack.enter_context(running(checkout)) for checkout in checkouts)
        servers, path = [server, *(other for other, _ in others)], folder / "table"

        def seconds(server):
            took, (status, reply), _ = best_of(1, lambda: server.curl("/v1/matrices", "--data-binary", f"@{path}"))
            assert status == 201, reply
            server.http.delete(f"/v1/matrices/{reply['id']}")
            return took

        header("Storing 120 MB of float64, best of 3 in turns", "Table", "Format", "Seconds", "Baseline's seconds")
        for name, table in _tables_to_store(np.random.default_rng(0).standard_normal(15_000_000)):
            for kind in ("Arrow", "Parquet"):
                if kind == "Parquet":
                    pq.write_table(table, path, use_dictionary=False)
                else:
                    with pa.ipc.new_file(path, table.schema) as writer:
                        writer.write_table(table, max_chunksize=2**14)
                turns = [list(map(seconds, servers)) for _ in range(3)]
                row(name, kind, *(f"{least:.2f}" for least in np.min(turns, axis=0)))


def start():
    with running() as (server, _):
        header("Start to ready", "Kernels", "Seconds")
        row("cached", f"{best_of(3, server.restart)[0]:.1f}")


if __name__ == "__main__":
    sections(__doc__, upload, real, small, stall, store, start)
