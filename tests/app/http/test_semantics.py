"""HEAD, Accept and Retry-After, as RFC 9110 has them."""

import socket

import pytest
from scipy import sparse

from tests.app.support import LINE, busy, npz, ok, problem, reach, store, submit
from tests.server import npy

JSON, NPY = "application/json", "application/x-npy"
VARYING = {"date", "server-timing", "x-request-id", "transfer-encoding"}


def test_head_is_get_without_the_content(server):
    job, matrix = submit(server.http, json=LINE), store(server.http, problem()[0])
    reach(server.http, job, "succeeded")
    thin = ok(server.http.post("/v1/matrices", content=npz(sparse.eye_array(3, format="csr"))), 201)["id"]
    paths = ["/", "/static/main.js", "/docs", "/docs/static/favicon.png", "/openapi.json", "/v1/jobs/absent"]
    paths += ["/v1/plan?n=100&d=2", "/v1/spectrum?n=100&d=2&m=20", f"/v1/matrices/{thin}/data"]
    for path, methods in ok(server.http.get("/openapi.json"))["paths"].items():
        if "get" in methods:
            paths.append(path.replace("/v1/jobs/{id}", job).replace("{id}", matrix))
    for path in paths:
        head, get = server.http.head(path), server.http.get(path)  # on one connection, which stray content would break
        assert head.status_code == get.status_code != 405, path
        for name in {*head.headers, *get.headers} - VARYING - ({"content-length"} if path == "/metrics" else set()):
            assert head.headers[name] == get.headers[name], (path, name)
    assert server.http.head("/v1/solve").status_code == 405


def test_head_does_not_follow_a_running_job(server):
    job = busy(server.http)
    try:
        reply = server.http.head(f"{job}/events")
        assert reply.headers["content-type"].startswith("text/event-stream")
        assert ok(server.http.get(job, timeout=10))["state"] == "running"
    finally:
        server.http.delete(job)


@pytest.mark.parametrize(
    ("accept", "expected"),
    [
        ([f"{NPY};q=0.5, */*"], JSON),
        ([f"{NPY};q=0.5, application/*;q=0.6"], JSON),
        ([f"{NPY};q=0.5, text/*, */*;q=0.1"], NPY),
        ([f"{NPY}, */*"], NPY),
        ([f"{JSON}, */*"], JSON),
        ([f"{JSON}, {NPY}"], NPY),
        ([f"{JSON};q=0, */*"], NPY),
        ([f"{JSON};q=0.2, application/*;q=0.5"], NPY),
        ([f"{NPY};q=0"], JSON),
        ([f"{JSON};charset=utf-8;q=0.3,\tApplication/X-NPY ; Q=0.4"], NPY),
        ([f'text/plain;note="a, {NPY}, b"'], JSON),
        ([f"{NPY};q=nan, {NPY};q=x"], JSON),
        (["text/html, *; q=.2, */*; q=.2"], JSON),
        ([f"{JSON};q=0.1", NPY], NPY),
    ],
)
def test_accept(server, accept, expected):
    reply = server.http.post("/v1/solve", json=LINE, headers=[("Accept", line) for line in accept])
    assert (reply.status_code, reply.headers["content-type"], reply.headers["vary"]) == (200, expected, "Accept")


def test_a_result_has_the_type_that_its_job_asked_for_unless_accept_chooses(server):
    job = submit(server.http, json=LINE, headers={"Accept": NPY})
    reach(server.http, job, "succeeded")
    for accept, expected in {"*/*": NPY, f"{JSON}, */*": JSON, f"{NPY};q=0.5, */*": JSON, f"{NPY};q=0": JSON}.items():
        reply = server.http.get(f"{job}/result", headers={"Accept": accept})
        assert (reply.headers["content-type"], reply.headers["vary"]) == (expected, "Accept")


def test_a_failed_job_does_not_say_to_ask_again(serve, tmp_path):
    (tmp_path / "t.npy").write_bytes(npy(problem()[0]))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        scheduler = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        client = serve(source_root=tmp_path, dask_scheduler=scheduler, dask_timeout_seconds=0.2).http
        path = "/v1/solve?source=t.npy&target=0"
        direct, job = client.post(path), submit(client, path)
        reach(client, job, "failed")
    stored = client.get(f"{job}/result")
    assert ok(direct, 503)["code"] == ok(stored, 503)["code"] == "cluster_unavailable"
    assert "retry-after" in direct.headers and "retry-after" not in stored.headers
