"""Appending to a stored matrix, by curl on loopback.

python -m benchmarks.append [large] [many]
"""

import time

import numpy as np

from benchmarks.measure import header, row, sections
from benchmarks.problems import BackwardError, planted
from benchmarks.service import running
from tests.app.support import ok, store
from tests.server import npy


def timed(function, *arguments, **options):
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def large():
    n, step, repeats = 100_000, 1000, 3
    A, b = planted(n + repeats * step, 1000)
    with running() as (server, folder):

        def post(path, array):
            np.save(folder / "sent.npy", array)
            seconds, (status, reply) = timed(server.curl, path, "-X", "POST", "-T", folder / "sent.npy")
            assert status in (200, 201), reply
            return seconds, reply

        upload, matrix = post("/v1/matrices", A[:n])
        solve, queries = f"/v1/solve?matrix={matrix['id']}", ("", "&method=optimal")
        appends, warm = [], {query: [] for query in queries}
        for query in queries:
            post(solve + query, b[:n])
        for stop in range(n + step, len(A) + 1, step):
            appends.append(post(f"/v1/matrices/{matrix['id']}/rows", A[stop - step : stop])[0])
            for query in queries:
                warm[query].append(post(solve + query, b[:stop]))
        cold = {query: [] for query in queries}
        for _ in range(repeats):
            server.restart()
            for query in queries:
                cold[query].append(post(solve + query, b))
                assert not cold[query][-1][1]["diagnostics"]["factor_reused"]
    header(f"{step} rows onto {n}×1000; medians of {repeats}", "Upload, s", "Append, s", "Share")
    row(f"{upload:.2f}", f"{np.median(appends):.3f}", f"{np.median(appends) / upload:.3f}")
    header("The next solve", "Options", "Cold, s", "After an append, s", "× cold", "Reused", "Backward error")
    true = BackwardError(A)
    for query in queries:
        slow, quick = (np.median([seconds for seconds, _ in runs[query]]) for runs in (cold, warm))
        reused = all(reply["diagnostics"]["factor_reused"] for _, reply in warm[query])
        error = true(b, np.array(warm[query][-1][1]["x"]))
        row(query[1:] or "none", f"{slow:.2f}", f"{quick:.2f}", f"{slow / quick:.1f}", reused, f"{error:.0e}")


def many():
    count, (A, b) = 3000, planted(50_000, 50)
    with running() as (server, _):
        whole, grown = store(server.http, A), store(server.http, A[: -10 * count])
        starts, appends = [timed(server.restart, ready=False)[0]], []
        for k, rows in enumerate(np.split(A[-10 * count :], count)):
            request = {"content": npy(rows), "headers": {"Idempotency-Key": str(k)}}
            seconds, reply = timed(server.http.post, f"/v1/matrices/{grown}/rows", **request)
            appends.append(seconds)
            assert ok(reply)["version"] == k + 2
        starts.append(timed(server.restart, ready=False)[0])
        solves = [
            min(timed(server.http.post, f"/v1/solve?matrix={matrix}", content=npy(b))[0] for _ in range(9))
            for matrix in (whole, grown)
        ]
    header(f"50000×50 after {count} appends of 10 rows, in ms", "", "Without them", "With them")
    row("An append", *(f"{1000 * np.median(part):.1f}" for part in (appends[:500], appends[-500:])))
    row("A solve", *(f"{1000 * seconds:.1f}" for seconds in solves))
    row("Start to listening", *(f"{1000 * seconds:.0f}" for seconds in starts))


if __name__ == "__main__":
    sections(__doc__, large, many)
