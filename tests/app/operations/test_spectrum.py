import numpy as np
import pytest

from tests.app.support import ok, problem, refused, result, store, submit
from tests.server import npy

SHAPE = {"n": 8192, "d": 1640, "m": 3280}


def test_the_limiting_law(server):
    query = SHAPE | {"scale": "orthonormal", "stieltjes_at": "-1", "steps": 10}
    reply = ok(server.http.get("/v1/spectrum", params=query))
    assert reply["edges"] == pytest.approx([0.0481477919, 0.8323987779])
    assert reply["rates"]["optimal"] == pytest.approx(0.3748473748)
    assert reply["stieltjes"] == pytest.approx([0.7318620052])
    assert reply["predicted_error"][9] == pytest.approx(6.84785945e-5)


def test_a_complex_point_gives_real_and_imag(server):
    reply = ok(server.http.get("/v1/spectrum", params=SHAPE | {"stieltjes_at": "-1,0.5+0.1j"}))
    assert reply["stieltjes"]["imag"][0] == pytest.approx(0)
    assert reply["stieltjes"]["imag"][1] > 0


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("/v1/spectrum?n=100&d=10&m=10", "m"),
        ("/v1/spectrum?n=100&d=10", "'m' is required"),
        ("/v1/spectrum?n=100&d=10&m=20&m=30", "twice"),
        ("/v1/plan?n=100&d=10&tols=1", "'tol'"),
    ],
)
def test_a_wrong_query_is_a_422(server, path, words):
    assert words in refused(server.http.get(path), 422)


def test_one_draw_is_the_same_uploaded_stored_or_as_a_job(server):
    A = problem(1024, 100)[0]
    query = {"sketch_size": 400, "seed": 3}
    uploaded = ok(server.http.post("/v1/spectrum", params=query, content=npy(A)))
    stored = ok(server.http.post("/v1/spectrum", params=query | {"matrix": store(server.http, A)}))
    job = result(server.http, submit(server.http, "/v1/spectrum", params=query, content=npy(A)))
    assert uploaded["eigenvalues"] == stored["eigenvalues"] == job["eigenvalues"] == sorted(job["eigenvalues"])
    assert uploaded["ks_distance"] < 0.1
    np.testing.assert_allclose(uploaded["singular_values"], np.linalg.svd(A, compute_uv=False), rtol=1e-8)


def test_a_law_on_two_points_ends_at_step_two(server):
    reply = ok(server.http.post("/v1/spectrum/recurrence", json={"eigenvalues": [0.5, 2], "steps": 2}))
    assert reply["predicted_error"][0] > 0.1
    assert reply["predicted_error"][1] == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize(("content", "status"), [("{", 400), ("[1]", 422), ('{"steps": 1}', 422), ("", 422)])
def test_a_wrong_law_is_refused(server, content, status):
    refused(server.http.post("/v1/spectrum/recurrence", content=content), status)


def test_the_plan(server):
    reply = ok(server.http.get("/v1/plan?n=131072&d=1000&tol=1e-6&method=optimal"))
    assert 1000 < reply["sketch_size"] <= 131072
    assert reply["costs"].keys() >= {"optimal", "refreshed", "cg", "direct"}
