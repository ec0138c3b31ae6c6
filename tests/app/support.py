"""Problems and checks that the service's tests share."""

import http.client
import io
import json

import numpy as np
from scipy import sparse

from tests.server import ASYNC, npy, until

LINE = {"A": [[1, 0], [1, 1], [1, 2], [1, 3]], "b": [1, 3, 5, 7]}
#: Options that keep a solve of `problem()` busy for minutes, unless it is stopped.
ENDLESS = {"method": "refreshed", "embedding": "gaussian", "sketch_size": 400, "tol": 0, "max_iterations": 20_000}


def problem(n=2000, d=10, seed=0):
    """A, b, x and the files of a form. A is so well conditioned that the normal equations give x to rounding."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, d))
    b = A @ rng.standard_normal(d) + rng.standard_normal(n)
    return A, b, np.linalg.solve(A.T @ A, A.T @ b), {"A": npy(A), "b": npy(b)}


def npz(matrix):
    file = io.BytesIO()
    sparse.save_npz(file, matrix)
    return file.getvalue()


def ok(reply, status=200):
    assert reply.status_code == status, reply.text
    return reply.json()


def close(x, exact):
    np.testing.assert_allclose(x, exact, rtol=0, atol=1e-10 * np.abs(exact).max())


def refused(reply, status, code=None):
    """Check that `reply` is a well-formed problem, and return its detail."""
    body = ok(reply, status)
    assert reply.headers["content-type"] == "application/problem+json"
    assert body.keys() == {"title", "status", "detail", "code"}
    assert body["status"] == status
    assert code in (None, body["code"])
    assert ("retry-after" in reply.headers) == (status in (429, 503))
    return body["detail"]


def raw_reply(connection):
    """The status and the problem's code, from a socket of `Server.raw`."""
    reply = http.client.HTTPResponse(connection)
    reply.begin()
    return reply.status, json.loads(reply.read()).get("code")


def store(client, A):
    return ok(client.post("/v1/matrices", content=npy(A)), 201)["id"]


def submit(client, path="/v1/solve", headers=None, **request):
    """Start a job, and return its address."""
    reply = client.post(path, headers=ASYNC | (headers or {}), **request)
    assert reply.headers.get("location") == f"/v1/jobs/{ok(reply, 202)['id']}"
    return reply.headers["location"]


def reach(client, job, state):
    """Wait for a job to be in `state`, and fail at once if it ends in another."""

    def arrived():
        now = ok(client.get(job))
        assert now["state"] in (state, "queued", "running"), now
        return now if now["state"] == state else None

    return until(arrived)


def result(client, job):
    reach(client, job, "succeeded")
    return ok(client.get(f"{job}/result"))


def busy(client):
    """A job that is iterating and will go on for minutes."""
    job = submit(client, files=problem()[3], params=ENDLESS)
    until(lambda: (reach(client, job, "running")["progress"] or {}).get("step"))
    return job
