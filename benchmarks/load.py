"""The service under load, on loopback and for a bounded time: python -m benchmarks.load [crowd] [leak] [disk]

crowd  32 clients send mixed sizes, with more in flight than the memory budget.
leak   10,000 small requests of every kind, with the server's memory after each thousand.
disk   A matrix four times the budget is stored and solved.

Memory is the server's own (RssAnon, so Linux only), without the files that it maps. The exit status is 1 on a miss.
"""

import argparse
import http.client
import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import numpy as np

from benchmarks.measure import status_bytes
from tests.app.support import LINE, ok, problem, result, store, submit
from tests.server import Server, npy

MiB = 2**20
BUDGET = 256 * MiB
CLIENTS = 32
SECONDS = 30
SHAPES = [(1000, 10), (20_000, 50), (50_000, 100), (65_536, 200)]


def own_memory(pid):
    return status_bytes("RssAnon", pid)


def _probe(port, pid, stop, findings):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    waits, peak, deadline = [], 0, time.monotonic() + 600
    while not stop.wait(0.005) and time.monotonic() < deadline:
        start = time.perf_counter()
        connection.request("GET", "/health/live")
        connection.getresponse().read()
        waits.append(time.perf_counter() - start)
        peak = max(peak, own_memory(pid))
    findings.put((waits, peak))


@contextmanager
def watched(server):
    """Fills a dict with health checks' times and the peak memory above idle, from a process of their own."""
    stop, findings, found = multiprocessing.Event(), multiprocessing.Queue(), {}
    idle = own_memory(server.process.pid)
    prober = multiprocessing.Process(target=_probe, args=(server.port, server.process.pid, stop, findings))
    prober.start()
    try:
        yield found
    finally:
        stop.set()
        waits, peak = findings.get(timeout=60)
        prober.join()
    found.update(waits=np.array(waits), above_idle=peak - idle)
    print(f"memory: idle {idle / MiB:.0f} MiB, peak {(peak - idle) / MiB:.0f} above it, budget {BUDGET / MiB:.0f}")


def crowd(server):
    cases = []
    for n, d in SHAPES:
        _, _, x, files = problem(n, d)
        request = httpx.Request("POST", "/", files=files)
        cases.append((request.read(), {"Content-Type": request.headers["content-type"]}, x))
    outcomes, times, sending, most = Counter(), [[] for _ in cases], [0] * CLIENTS, [0]
    deadline = time.monotonic() + SECONDS

    def client(number):
        rng = np.random.default_rng(number)
        connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=120)
        while time.monotonic() < deadline:
            # Four clients send only small problems, or all would soon be waiting with large ones.
            which = 0 if number < 4 else rng.integers(len(cases))
            content, headers, x = cases[which]
            sending[number] = len(content)
            most[0] = max(most[0], sum(sending))
            start = time.perf_counter()
            connection.request("POST", f"/v1/solve?method={rng.choice(['auto', 'optimal'])}", content, headers)
            reply = connection.getresponse()
            body = httpx.Response(reply.status, content=reply.read()).json()
            sending[number] = 0
            if reply.status == 200 and np.allclose(body["x"], x, rtol=0, atol=1e-10):
                outcomes["right"] += 1
                times[which].append(time.perf_counter() - start)
            elif reply.status in (429, 503) and reply.getheader("Retry-After"):
                outcomes[f"refused with {reply.status}"] += 1
            else:
                outcomes["WRONG"] += 1
            time.sleep(0.05)

    with watched(server) as found, ThreadPoolExecutor(CLIENTS) as pool:
        list(pool.map(client, range(CLIENTS)))
    print(f"{CLIENTS} clients for {SECONDS} s, up to {most[0] / MiB:.0f} MiB in flight: {dict(outcomes)}")
    for label, spent in [*zip(SHAPES, times, strict=True), ("/health/live", found["waits"])]:
        median, tail = 1000 * np.percentile(spent, [50, 99])
        print(f"{label!s:14} {len(spent):5} answers, median {median:7.1f} ms, 99th percentile {tail:7.1f} ms")
    quick = np.percentile(found["waits"], 99) < 0.1
    return quick and not outcomes["WRONG"] and found["above_idle"] <= BUDGET < most[0]


def leak(server):
    A, b, _, files = problem(1000, 10)
    client, matrix = server.http, store(server.http, A)
    kinds = [
        lambda: ok(client.post("/v1/solve", files=files)),
        lambda: ok(client.post("/v1/solve?method=optimal", files=files)),
        lambda: ok(client.post("/v1/solve", json=LINE)),
        lambda: ok(client.post("/v1/solve", content="a,b\n1,2\n2,4.5\n")),
        lambda: ok(client.post(f"/v1/solve?matrix={matrix}", content=npy(b))),
        lambda: ok(client.post("/v1/solve", files=files | {"b": npy(b[1:])}), 422),
        lambda: ok(client.get("/v1/spectrum?n=8192&d=100&m=400")),
    ]
    sizes = []
    for count in range(1, 10_001):
        kinds[count % len(kinds)]()
        if count % 100 == 0:
            result(client, submit(client, files=files))
        if count % 1000 == 0:
            sizes.append(own_memory(server.process.pid) / MiB)
    print("MiB after each 1,000 requests:", *(f"{size:.1f}" for size in sizes))
    return sizes[-1] - sizes[1] < 5


def disk(server):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((4 * BUDGET // (8 * 256), 256)), rng.standard_normal(256)
    b, path = A @ x, server.data.parent / "A.npy"
    np.save(path, A)
    right = True
    with watched(server) as found:
        start = time.perf_counter()
        matrix = server.curl("/v1/matrices", "-F", f"A=@{path}")[1]["id"]
        print(f"stored {A.shape}, {A.nbytes / MiB:.0f} MiB, in {time.perf_counter() - start:.1f} s")
        for method in ("auto", "optimal"):
            reply = ok(server.http.post(f"/v1/solve?matrix={matrix}&method={method}", content=npy(b + 1e-12)))
            facts = reply["diagnostics"]
            print(
                f"{method}: engine {facts['engine']}, {facts['seconds']['total']:.1f} s, "
                f"backward error {facts['backward_error']:.1e}"
            )
            right &= np.allclose(reply["x"], x, rtol=0, atol=1e-10)
    return right and found["above_idle"] <= BUDGET


def main():
    parts = {part.__name__: part for part in (crowd, leak, disk)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", type=parts.__getitem__, default=parts.values())
    met = True
    for part in parser.parse_args().parts:
        print(f"== {part.__name__}")
        with tempfile.TemporaryDirectory() as folder:
            server = Server(folder, memory_budget_bytes=BUDGET, max_queued_requests=24)
            try:
                passed = part(server.start())
            finally:
                server.stop()
        print("met" if passed else "MISSED")
        met &= passed
    sys.exit(not met)


if __name__ == "__main__":
    main()
