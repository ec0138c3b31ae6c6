import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from app.server.protocol import MAX_HEAD_BYTES
from tests.app.support import LINE, busy, close, ok, problem, raw_reply, reach, refused, result, store, submit
from tests.server import ASYNC, Server, npy, until

MB = 10**6


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    server = Server(
        tmp_path_factory.mktemp("tight"),
        max_upload_bytes=40 * MB,
        memory_budget_bytes=32 * MB,
        max_queued_requests=1,
        queue_timeout_seconds=1,
        upload_timeout_seconds=2,
        storage_quota_bytes=1 * MB,
        job_workers=1,
        max_queued_jobs=1,
        job_ttl_seconds=1,
        max_sketch_size=1000,
        max_reply_values=500_000,
        max_sketch_flops=8e12,
    )
    try:
        yield server.start()
    finally:
        server.stop()


def claimed(server):
    return server.metric("sketchls_memory_claimed_bytes")


@pytest.mark.parametrize(
    ("path", "headers", "length", "answer"),
    [
        ("/v1/solve", {}, 41 * MB, (413, "max_upload_bytes")),
        ("/v1/solve", ASYNC, 41 * MB, (413, "max_upload_bytes")),
        ("/v1/inspect", {}, 41 * MB, (413, "max_upload_bytes")),
        ("/v1/matrices", {}, 41 * MB, (413, "max_upload_bytes")),
        ("/v1/solve", {}, 30 * MB, (413, "memory_budget_bytes")),
        ("/v1/solve", ASYNC, 2 * MB, (507, "storage_quota_bytes")),
        ("/v1/matrices", {}, 2 * MB, (507, "storage_quota_bytes")),
    ],
)
def test_too_great_a_length_is_refused_before_the_body_is_sent(tight, path, headers, length, answer):
    with tight.raw(path, headers | {"Content-Length": length}) as connection:
        assert raw_reply(connection) == answer


@pytest.mark.parametrize(("path", "code"), [("/v1/solve", "memory_budget_bytes"), ("/v1/matrices", "max_upload_bytes")])
def test_a_chunked_upload_is_refused_as_it_passes_the_limit(tight, path, code):
    chunk = b"%x\r\n%b\r\n" % (MB, bytes(MB))
    with tight.raw(path, {"Transfer-Encoding": "chunked"}, chunk * 41) as connection:  # and never the last chunk
        assert raw_reply(connection) == (413, code)
    assert claimed(tight) == 0


def test_an_upload_that_only_trickles_times_out(tight):
    with tight.raw("/v1/solve", {"Content-Length": MB}) as connection:
        connection.setblocking(False)

        def answered():
            connection.send(b"1")
            try:
                return connection.recv(1, socket.MSG_PEEK)
            except BlockingIOError:
                time.sleep(0.2)

        until(answered, 20)
        connection.settimeout(10)
        assert raw_reply(connection) == (408, "upload_timeout_seconds")
    assert claimed(tight) == 0


def test_large_requests_queue_and_are_turned_away_while_small_ones_pass(tight):
    _, _, x, files = problem(20_000, 10)
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        stack.enter_context(tight.raw("/v1/solve", {"Content-Length": 20 * MB}))
        until(lambda: claimed(tight) > 20 * MB)
        waiting = pool.submit(tight.client().post, "/v1/solve", files=files)
        until(lambda: tight.metric("sketchls_requests_queued") == 1)
        refused(tight.http.post("/v1/solve", files=files), 429, "max_queued_requests")
        close(ok(tight.http.post("/v1/solve", json=LINE))["x"], [1, 2])
        assert "SKETCHLS_QUEUE_TIMEOUT_SECONDS" in refused(waiting.result(), 503, "busy")

        waiting = pool.submit(tight.client().post, "/v1/solve", files=files)
        stack.close()
        close(ok(waiting.result())["x"], x)


@pytest.mark.parametrize(
    ("options", "status", "setting"),
    [
        ({"method": "optimal", "sketch_size": 1500}, 422, "max_sketch_size"),
        ({"method": "optimal", "tol": 0, "max_iterations": 90_000, "include": "iterates"}, 413, "max_reply_values"),
        (
            {"method": "refreshed", "embedding": "gaussian", "sketch_size": 900, "tol": 0, "max_iterations": 50_000},
            422,
            "max_sketch_flops",
        ),
    ],
)
def test_the_solvers_limits_name_their_setting(tight, options, status, setting):
    reply = tight.http.post("/v1/solve", files=problem()[3], params=options)
    assert f"SKETCHLS_{setting.upper()}" in refused(reply, status, setting)


def test_the_quota_counts_what_is_stored_and_deleting_frees_it(tight):
    A = problem(8000, 10)[0]
    matrix = store(tight.http, A)
    refused(tight.http.post("/v1/matrices", content=iter([npy(A)])), 507, "storage_quota_bytes")
    assert len(list((tight.data / "matrices").iterdir())) == 1
    tight.http.delete(f"/v1/matrices/{matrix}")
    tight.http.delete(f"/v1/matrices/{store(tight.http, A)}")


def test_the_job_queue_is_bounded_and_old_results_expire(tight):
    running = busy(tight.http)
    retry = {"json": LINE, "headers": {"Idempotency-Key": "k"}}
    queued = submit(tight.http, **retry)
    refused(tight.http.post("/v1/solve", json=LINE, headers=ASYNC), 429, "max_queued_jobs")
    assert submit(tight.http, **retry) == queued
    reach(tight.http, running, "running")
    tight.http.post(f"{running}/cancel")
    close(result(tight.http, queued)["x"], [1, 2])
    until(lambda: tight.http.get(queued).status_code == 404)
    until(lambda: not list((tight.data / "jobs").iterdir()))


def test_free_space_is_kept_for_the_database(serve):
    server = serve(ready=False, min_free_disk_bytes=2**60)
    for path in ("/v1/matrices", "/v1/solve"):
        assert "SKETCHLS_MIN_FREE_DISK_BYTES" in refused(server.http.post(path, json=LINE, headers=ASYNC), 507)


def test_endless_headers_and_broken_http_get_a_problem(tight):
    with socket.create_connection(("127.0.0.1", tight.port), timeout=10) as connection:
        connection.sendall(b"GET /health/live HTTP/1.1\r\nX-Long: ".ljust(MAX_HEAD_BYTES + 1, b"a"))
        assert raw_reply(connection) == (431, "headers_too_large")
    with tight.raw("/v1/solve", {"Content-Length": "minus one"}) as connection:
        assert raw_reply(connection) == (400, "bad_request")
