"""A client that openapi-python-client makes from the running service's document."""

import importlib
import io
import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from tests.app.support import LINE, close, reach
from tests.server import npy

MODULES = ["solve.solve", "solve.inspect", "jobs.job_result", "jobs.list_jobs", "operations.ready"]
MODULES += [f"matrices.{verb}_matrix" for verb in ("store", "describe", "download", "delete")]
MODULES += [f"spectrum.{name}" for name in ("drawn_spectrum", "limiting_spectrum", "plan", "recurrence")]
TABLE = b"u,v,w,b\n1,0,5,2\n0,1,3,3\n1,1,4,5\n2,1,9,7\n"


@pytest.fixture(scope="module")
def made(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("client")
    (folder / "openapi.json").write_text(server.http.get("/openapi.json").text)
    binary = {"application/x-npy": "application/octet-stream"}
    (folder / "config.json").write_text(json.dumps({"post_hooks": [], "content_type_overrides": binary}))
    command = [sys.executable, "-m", "openapi_python_client", "generate", "--path", "openapi.json", "--meta", "none"]
    command += ["--config", "config.json", "--output-path", "generated", "--fail-on-warning"]
    subprocess.run(command, cwd=folder, check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        package, models, types = (importlib.import_module(f"generated{part}") for part in ("", ".models", ".types"))
        routes = {name.partition(".")[2]: importlib.import_module(f"generated.api.{name}") for name in MODULES}
    with package.Client(server.url, raise_on_unexpected_status=True, httpx_args={"trust_env": False}) as client:

        def call(route, *arguments, **options):
            return routes[route].sync_detailed(*arguments, client=client, **options).parsed

        yield SimpleNamespace(call=call, models=models, file=lambda content: types.File(io.BytesIO(content)))


def test_an_option_may_be_set_in_either_place(made):
    body, line = made.models.SolveJsonBody, {"a": [[0], [1], [2]], "b": [1, 3, 5]}
    for reply in (
        made.call("solve", body=body(**line, intercept=True)),
        made.call("solve", body=body(**line), intercept=True),
        made.call("solve", body=body(**line, intercept=True), intercept=True),
    ):
        close([*reply.x, reply.intercept], [2, 1])
    assert made.call("solve", body=body(**line, ridge=1), ridge=0).code == "conflicting_option"


def test_files_and_lists(made):
    include = list(map(made.models.SolveIncludeItem, ["statistics", "residuals"]))
    for body in (made.file(TABLE), made.models.SolveFilesBody(data=made.file(TABLE))):
        reply = made.call("solve", body=body, features=["v", "u"], include=include)
        close(reply.x, [3, 2])
        assert reply.statistics and len(reply.residuals) == 4
    assert len(made.call("inspect", body=made.file(TABLE), rows=2).first_rows) == 2


def test_stored_matrices_and_jobs(made, server):
    matrix = made.call("store_matrix", body=made.models.StoreMatrixJsonBody(a=LINE["A"])).id
    assert made.call("describe_matrix", matrix).rows == 4
    np.testing.assert_array_equal(np.load(made.call("download_matrix", matrix).payload), LINE["A"])
    job = made.call("solve", body=made.models.SolveJsonBody(b=LINE["b"]), matrix=matrix, prefer="respond-async").id
    reach(server.http, f"/v1/jobs/{job}", "succeeded")
    close(made.call("job_result", job).x, [1, 2])
    assert made.call("list_jobs", limit=1).items[0].id == job
    made.call("delete_matrix", matrix)
    assert made.call("describe_matrix", matrix).code == "matrix_not_found"


def test_the_other_routes(made, server):
    assert made.call("ready").status == "ok"
    for route, path, sizes in (("plan", "plan", {}), ("limiting_spectrum", "spectrum", {"m": 100})):
        sizes |= {"n": 4096, "d": 10}
        assert made.call(route, **sizes).to_dict() == server.http.get(f"/v1/{path}", params=sizes).json()
    A = np.random.default_rng(0).standard_normal((256, 4))
    assert len(made.call("drawn_spectrum", body=made.file(npy(A)), sketch_size=32).eigenvalues) == 4
    law = {"eigenvalues": [1, 2, 3], "steps": 2}
    reply = made.call("recurrence", body=made.models.RecurrenceRecurrenceOptions(**law))
    assert reply.to_dict() == server.http.post("/v1/spectrum/recurrence", json=law).json()
