import numpy as np

from benchmarks.exact import distances, exact_solution
from benchmarks.problems import planted
from tests.app.support import ok, refused, store
from tests.server import ASYNC, npy, until


def test_an_upload_a_stored_matrix_and_a_job_give_the_same_exact_digits(server):
    A, b = planted(2000, 8, 1e9, 1.0)
    options, files = {"precision": "extended", "intercept": True}, {"A": npy(A), "b": npy(b)}
    replies = [ok(server.http.post("/v1/solve", params=options, files=files))]
    stored = options | {"matrix": store(server.http, A), "method": "optimal"}
    replies.append(ok(server.http.post("/v1/solve", params=stored, files={"b": npy(b)})))
    job = server.http.post("/v1/solve", params=options, files=files, headers=ASYNC).headers["location"]
    until(lambda: ok(server.http.get(job))["state"] == "succeeded")
    replies.append(ok(server.http.get(f"{job}/result")))
    exact = exact_solution(A, b, intercept=True)
    for reply in replies:
        x, bounds = [*reply["x"], reply["intercept"]], [*reply["error_bounds"], reply["intercept_error_bound"]]
        assert reply["status"] == "converged" and x == [float(value) for value in exact]
        assert (distances(x, exact) <= bounds).all() and (bounds <= np.spacing(np.abs(x))).all()


def test_a_conflict_is_a_422_and_missing_bounds_are_null(server):
    body = {"A": [[1, 2], [2, 4], [3, 6]], "b": [1, 2, 4], "precision": "extended"}
    detail = refused(server.http.post("/v1/solve", json=body | {"tol": 1e-6}), 422, "invalid_option")
    assert "precision=extended" in detail and "tol" in detail
    reply = ok(server.http.post("/v1/solve", json=body))
    assert (reply["status"], reply["error_bounds"]) == ("stalled", None)
    assert [notice["code"] for notice in reply["warnings"]] == ["rank_deficient", "no_error_bounds"]
