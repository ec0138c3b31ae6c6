"""All the flights, by month in a bucket on loopback: what a solve fetches, and its distance from the one file's fit.

python -m benchmarks.bucket
"""

import tempfile
from collections import Counter

import pytest

from benchmarks.measure import header, row
from tests.bucket import FLIGHTS_FIT, ROOT_URL, Store, assert_same_fit, point_at, put_flights
from tests.server import Server

RUNS = {
    "One process": {},
    "One process, nothing kept": {"source_cache_bytes": 0},
    "Two Dask workers": {"command": ("-m", "app.server.local_cluster")},
}


def fit(server, data):
    form = [argument for name, value in FLIGHTS_FIT.items() for argument in ("-F", f"{name}={value}")]
    status, reply = server.curl("/v1/solve", *form, "-F", data)
    assert status == 200, reply
    return reply


def run(store, name, settings):
    with tempfile.TemporaryDirectory() as folder:
        server = Server(folder, source_root=ROOT_URL, **settings)
        try:
            expected = fit(server.start(), f"data=@{store.folder / 'flights.parquet'}")
            store.reset()
            reply = fit(server, "source=flights")
        finally:
            server.stop()
    kinds = Counter(
        "GET" if wanted else "list" if "list-type" in path else "HEAD" for _, path, wanted in store.requests
    )
    counts = (kinds[kind] for kind in ("GET", "HEAD", "list"))
    passes = reply["diagnostics"]["passes"]
    row(name, passes, f"{store.sent / 1e6:.2f}", *counts, f"{assert_same_fit(reply, expected):.0e}")


def main():
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        store = Store(folder).start()
        try:
            point_at(patch, store.port)
            put_flights(store)
            sizes = [path.stat().st_size for path in store.root.rglob("*.parquet")]
            header(
                f"{len(sizes)} objects, {sum(sizes) / 1e6:.2f} MB",
                "Run",
                "Passes",
                "MB fetched",
                "GET",
                "HEAD",
                "List",
                "Distance",
            )
            for name, settings in RUNS.items():
                run(store, name, settings)
        finally:
            store.close()


if __name__ == "__main__":
    main()
