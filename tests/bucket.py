"""A real S3 server on loopback, `rclone serve s3`, behind a relay that counts what passes and can fail on demand."""

import http.client
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.flights import flights_table
from tests.server import until

KEY, SECRET = "AKIATESTKEY4SKETCHLS", "a-secret-that-no-reply-may-show"
ROOT_URL = "s3://tables/team"
FLIGHTS_FIT = {
    "target": "arr_delay",
    "features": "dep_delay,air_time,distance",
    "categorical": "carrier,month",
    "groups": "dest",
    "intercept": "true",
    "missing": "drop",
}


def variables(port):
    """With these the AWS SDK has no cause to ask any other address."""
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }


def point_at(patch, port):
    """Sets this process's environment, and so that of the services that it starts. `patch` is a MonkeyPatch."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            patch.delenv(name)
    for name, value in variables(port).items():
        patch.setenv(name, value)


class _Relay(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        store = self.server.store
        store.requests.append((self.command, self.path, self.headers.get("Range")))
        self.close_connection = True
        with suppress(OSError, http.client.HTTPException):
            status, headers, body = store.fault(self) or self._forward(store.own_port)
            store.sent += len(body) if "Range" in self.headers else 0
            self.send_response_only(status)
            for name, value in ({"content-length": str(len(body))} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)
            self.close_connection = False

    do_HEAD = do_GET

    def _forward(self, port):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        try:
            connection.request(self.command, self.path, headers=dict(self.headers))
            reply = connection.getresponse()
            headers = {name.lower(): value for name, value in reply.getheaders()}
            headers.pop("transfer-encoding", None)
            return reply.status, headers, reply.read()
        finally:
            connection.close()


class Store:
    """Serves `folder`, whose subfolders are buckets. `root` is the folder that ROOT_URL stands for."""

    def __init__(self, folder):
        self.folder, self.root = Path(folder), Path(folder) / "served/tables/team"
        self.root.mkdir(parents=True, exist_ok=True)
        self.own_port = 0
        self.reset()
        self.relay = ThreadingHTTPServer(("127.0.0.1", 0), _Relay, bind_and_activate=False)
        self.relay.store, self.relay.request_queue_size, self.relay.handle_error = self, 128, lambda *_: None
        self.relay.server_bind()
        self.relay.server_activate()
        self.port = self.relay.server_address[1]
        threading.Thread(target=self.relay.serve_forever, args=(0.05,), daemon=True).start()

    def reset(self):
        #: `sent` counts objects' bytes. `fault` is given each request, and may answer (status, headers, body).
        self.requests, self.sent, self.fault = [], 0, lambda request: None

    def start(self):
        rclone, log = shutil.which("rclone", path=Path(sys.executable).parent) or "rclone", self.folder / "rclone.log"
        command = [rclone, "serve", "s3", self.folder / "served", "--addr", f"127.0.0.1:{self.own_port}"]
        command += ["--auth-key", f"{KEY},{SECRET}", "--dir-cache-time", "0", "--config", os.devnull]
        with log.open("w") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=file, env={"HOME": str(self.folder)})

        def port():
            assert self.process.poll() is None, log.read_text()
            return re.search(r"127\.0\.0\.1:(\d+)/", log.read_text())

        self.own_port = int(until(port)[1])
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        self.kill()
        self.relay.shutdown()
        self.relay.server_close()

    def put(self, name, content):
        """All at once, as a store replaces an object."""
        (path := self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (draft := self.folder / "draft").write_bytes(content)
        draft.replace(path)


def closed_port():
    """A socket whose port refuses connections for as long as it is held."""
    held = socket.socket()
    held.bind(("127.0.0.1", 0))
    return held


def put_flights(store, step=1):
    """Every `step`-th flight: in the bucket as flights/month=1/… and so on, and beside it as one file."""
    table = flights_table()
    table = table.take(np.arange(0, len(table), step))
    pq.write_to_dataset(table, store.root / "flights", ["month"], min_rows_per_group=2**16)
    pq.write_table(table, store.folder / "flights.parquet")


def assert_same_fit(reply, expected):
    """Returns the largest relative difference in a coefficient or its standard error."""
    assert reply["status"] == "converged" and "month[12]" in reply["column_names"]
    assert all(reply[name] == expected[name] for name in ("column_names", "categories", "warnings"))
    found, exact = (
        np.r_[each["x"], each["intercept"], each["statistics"]["standard_errors"]] for each in (reply, expected)
    )
    np.testing.assert_allclose(found, exact, rtol=1e-9)
    return np.abs(found / exact - 1).max()
