"""Kills the service while clients append, and retries what it did not acknowledge.

python -m benchmarks.kills [KILLS]
"""

import io
import itertools
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import httpx
import numpy as np
import pyarrow as pa
from scipy import sparse

from benchmarks.measure import header, row
from tests.app.support import npz, ok
from tests.server import Server, npy, until

COLUMNS = 40


def batch(number):
    """Its first column is its number, so that it can be found again."""
    rng = np.random.default_rng(number)
    values = rng.standard_normal((int(rng.integers(50, 1500)), COLUMNS))
    values *= rng.random(values.shape) < 0.5
    values[:, 0], values[:, 1] = number, number // 16
    return values


def labelled(values):
    columns = {f"c{j}": column for j, column in enumerate(values.T)} | {"c1": [f"k{int(k)}" for k in values[:, 1]]}
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


WRITERS = {"dense": npy, "sparse": lambda values: npz(sparse.csr_array(values)), "labels": labelled}


@dataclass
class Outcome:
    appends: int = 0
    rows: int = 0
    #: Requests that a kill left unanswered; those of them that had landed; and files that it left with a torn end.
    unanswered: int = 0
    landed: int = 0
    torn: int = 0
    #: The largest relative distance of a solution from that of one upload.
    distance: float = 0.0


class Feed:
    """One matrix, with the batch that each of its versions added."""

    def __init__(self, server, kind):
        self.server, self.write = server, WRITERS[kind]
        self.query = {"categorical": "c1"} if kind == "labels" else {}
        self.id, self.batches, self.pending = self.store(batch(0)), {1: 0}, []
        self.path, self._numbers = f"/v1/matrices/{self.id}", itertools.count(1)

    def store(self, values):
        return ok(self.server.http.post("/v1/matrices", params=self.query, content=self.write(values)), 201)["id"]

    def send(self, client, number):
        headers = {"Idempotency-Key": str(number)}
        version = ok(client.post(f"{self.path}/rows", content=self.write(batch(number)), headers=headers))["version"]
        assert self.batches.setdefault(version, number) == number
        return version

    def until_killed(self):
        with self.server.client() as client:
            try:
                while True:
                    self.send(client, number := next(self._numbers))
            except httpx.TransportError:
                self.pending.append(number)

    def retry(self, outcome):
        before = ok(self.server.http.get(self.path))["version"]
        assert before >= max(self.batches)
        while self.pending:
            outcome.unanswered += 1
            outcome.landed += self.send(self.server.http, self.pending.pop()) <= before

    def check(self, outcome):
        http, described = self.server.http, ok(self.server.http.get(self.path))
        whole = np.vstack([batch(self.batches[version]) for version in range(1, described["version"] + 1)])
        file = io.BytesIO(http.get(f"{self.path}/data").content)
        values = sparse.load_npz(file).toarray() if described["sparse"] else np.load(file)
        if self.query:
            levels = [float(level[1:]) for level in described["categories"]["c1"]["levels"]]
            values[:, 1] = np.take(levels, values[:, 1].astype(int))
        assert np.array_equal(values, whole) and len(set(self.batches.values())) == described["version"]
        queries = ({"matrix": matrix, "target": -1} for matrix in (self.id, self.store(whole)))
        grown, once = (np.array(ok(http.post("/v1/solve", params=query))["x"]) for query in queries)
        outcome.distance = max(outcome.distance, np.linalg.norm(grown - once) / np.linalg.norm(once))
        assert outcome.distance < 1e-10
        outcome.appends, outcome.rows = outcome.appends + described["version"] - 1, outcome.rows + len(whole)


def file_sizes(server):
    return np.array([path.stat().st_size for path in sorted(server.data.glob("matrices/*/*"))])


def survive(folder, kills):
    """Two clients append to each of three matrices. Every other kill comes as soon as a file is seen to grow."""
    server, outcome, rng = Server(folder), Outcome(), np.random.default_rng(0)
    try:
        server.start(ready=False)
        feeds = [Feed(server, kind) for kind in WRITERS]
        for kill in range(kills):
            with ThreadPoolExecutor(2 * len(feeds)) as pool:
                done = sum(len(feed.batches) for feed in feeds)
                clients = [pool.submit(feed.until_killed) for feed in 2 * feeds]
                try:
                    until(lambda done=done: sum(len(feed.batches) for feed in feeds) > done)
                    time.sleep(rng.uniform(0, 0.03))
                    size, deadline = file_sizes(server).sum(), time.monotonic() + 5
                    while kill % 2 and file_sizes(server).sum() == size and time.monotonic() < deadline:
                        pass
                finally:
                    server.process.kill()
            for client in clients:
                client.result()
            server.stop()
            sizes = file_sizes(server)
            server.start(ready=False)
            outcome.torn += int((sizes > file_sizes(server)).sum())
            for feed in feeds:
                feed.retry(outcome)
        for feed in feeds:
            feed.check(outcome)
    finally:
        server.stop()
    return outcome


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    with tempfile.TemporaryDirectory() as scratch:
        found = survive(scratch, count)
    header(f"{count} kills during appends; no row was lost or doubled", *vars(found))
    row(*vars(found).values())
