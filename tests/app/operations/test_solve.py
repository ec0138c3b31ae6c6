import io
import json

import numpy as np
import pyarrow as pa
import pytest
from statsmodels.datasets import randhie

from tests.app.support import ENDLESS, LINE, close, ok, problem, refused, store
from tests.server import npy, until


@pytest.fixture(scope="module")
def rand(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rand")
    data = randhie.load_pandas()
    A, b = data.exog.to_numpy(float), data.endog.to_numpy(float)
    assert len(A) == 20190
    np.save(folder / "A.npy", A)
    np.save(folder / "b.npy", b)
    table = pa.Table.from_pandas(data.data, preserve_index=False)
    for name, writer in (("file", pa.ipc.new_file), ("stream", pa.ipc.new_stream)):
        with writer(str(folder / name), table.schema) as sink:
            sink.write_table(table, max_chunksize=5000)
    ways = {
        "npy": ["", "-F", f"A=@{folder}/A.npy", "-F", f"b=@{folder}/b.npy"],
        "arrow file": ["", "-F", f"data=@{folder}/file", "-F", "target=mdvis"],
        "arrow stream": ["&target=mdvis", "--data-binary", f"@{folder}/stream"],
    }
    return ways, np.linalg.lstsq(A, b)[0], list(data.exog)


@pytest.mark.parametrize("method", ["optimal", "auto"])
@pytest.mark.parametrize("way", ["npy", "arrow file", "arrow stream"])
def test_curl_solves_the_rand_health_data(server, rand, way, method):
    ways, x, names = rand
    query, *arguments = ways[way]
    status, reply = server.curl(f"/v1/solve?method={method}{query}", *arguments)
    assert (status, reply["status"]) == (200, "converged")
    np.testing.assert_allclose(reply["x"], x, rtol=1e-10)
    assert reply["column_names"] == (None if way == "npy" else names)
    assert method in ("auto", reply["method"])


def test_the_reply_has_every_part_that_was_asked_for(server):
    A, b, x, files = problem()
    options = {"method": "optimal", "seed": 7, "include": "iterates,errors,statistics,residuals"}
    response = server.http.post("/v1/solve", files=files, data=options)
    reply = ok(response)
    close(reply["x"], x)
    close(reply["residuals"], b - A @ x)
    assert (reply["seed"], reply["embedding"], reply["input"]["format"]) == (7, "srht", "npy")
    assert 0 < reply["rates"]["predicted"] < 1
    assert len(reply["iterates"]) == len(reply["history"]) > 1
    assert reply["history"][0]["error"] == pytest.approx(1)
    assert len(reply["statistics"]["standard_errors"]) == 10
    assert reply["diagnostics"]["engine"] == "memory"
    phases = {entry.split(";dur=")[0] for entry in response.headers["server-timing"].split(", ")}
    assert phases >= {"upload", "decode", "sketch", "factor", "iterate", "total"}
    seconds = reply["diagnostics"]["seconds"]
    total = seconds.pop("total")
    assert 0 < seconds["decode"] < sum(seconds.values()) <= total


def test_optional_parts_are_null_unless_asked_for(server):
    reply = ok(server.http.post("/v1/solve", json=LINE))
    close(reply["x"], [1, 2])
    assert [reply[name] for name in ("iterates", "statistics", "residuals", "intercept")] == [None] * 4


def test_one_seed_gives_one_x_however_the_options_are_sent(server):
    A, b, _, files = problem(300, 4)
    options = {"method": "optimal", "seed": 2**64 - 1, "tol": 1e-4}
    replies = [
        ok(server.http.post("/v1/solve", files=files, params=options)),
        ok(server.http.post("/v1/solve", files=files, data=options)),
        ok(server.http.post("/v1/solve", json={"A": A.tolist(), "b": b.tolist()} | options)),
    ]
    assert replies[0]["x"] == replies[1]["x"] == replies[2]["x"]
    assert replies[0]["seed"] == 2**64 - 1


@pytest.mark.parametrize("k", [(), (2,)])
def test_npy_reply_has_the_intercept_as_its_last_row(server, k):
    A = problem()[0]
    b = np.random.default_rng(1).standard_normal((len(A), *k)) + 5
    reply = server.http.post(
        "/v1/solve?intercept=true", files={"A": npy(A), "b": npy(b)}, headers={"Accept": "application/x-npy"}
    )
    assert (reply.headers["content-type"], reply.headers["sketchls-status"]) == ("application/x-npy", "converged")
    close(np.load(io.BytesIO(reply.content)), np.linalg.lstsq(np.c_[A, np.ones(len(A))], b)[0])


def test_complex_values_are_split_into_real_and_imag(server):
    A = problem(seed=1)[0] + 1j * problem(seed=2)[0]
    b = A @ np.arange(10) * 1j + (2 - 3j)
    reply = ok(server.http.post("/v1/solve?intercept=true", files={"A": npy(A), "b": npy(b)}))
    close(np.array(reply["x"]["real"]) + 1j * np.array(reply["x"]["imag"]), 1j * np.arange(10))
    assert reply["intercept"] == pytest.approx({"real": 2, "imag": -3})


def test_an_infinite_value_is_null_in_strict_json(server):
    response = server.http.post("/v1/solve", json={"A": [[0, 0]] * 4, "b": [1, 2, 3, 4]})
    reply = json.loads(response.text, parse_constant=pytest.fail)
    assert reply["diagnostics"]["condition_number"] is None
    assert reply["warnings"]


A, B, _, FILES = problem(50, 3)


@pytest.mark.parametrize(
    ("request_", "status", "words"),
    [
        ({"files": FILES | {"A": npy(np.where(np.arange(50)[:, None] == 17, np.nan, A))}}, 422, "17"),
        ({"files": FILES | {"b": npy(B[:49])}}, 422, "49"),
        ({"files": FILES | {"A": FILES["A"][:-100]}}, 400, "'A'"),
        ({"files": FILES, "params": {"methd": "cg"}}, 422, "'method'"),
        ({"files": FILES, "params": {"tol": "nan"}}, 422, "tol"),
        ({"files": FILES, "params": {"matrix": "x", "source": "y"}}, 422, "not both"),
        ({"files": FILES, "params": {"max_iterations": 10**9}}, 422, "SKETCHLS_MAX_ITERATIONS"),
        ({"params": {"source": "x"}}, 422, "SKETCHLS_SOURCE_ROOT"),
        ({"params": {"matrix": "' OR 1=1 --"}}, 404, "no matrix"),
        ({"content": b'{"matrix": "\\ud800", "b": [1]}'}, 422, ""),
        ({"content": b"\x89HDF\r\n\x1a\n" + bytes(100)}, 415, "HDF5"),
        ({}, 422, "no matrix"),
    ],
)
def test_a_bad_request_is_told_its_cause(server, request_, status, words):
    assert words in refused(server.http.post("/v1/solve", **request_), status)


def test_routing_errors_are_problems_too(server):
    refused(server.http.get("/v1/nothing"), 404, "not_found")
    reply = server.http.get("/v1/solve")
    refused(reply, 405, "method_not_allowed")
    assert reply.headers["allow"] == "POST"


def test_inspect_lists_columns_and_first_rows(server):
    reply = ok(server.http.post("/v1/inspect?rows=1", content="town,area,price\nAyr,50,100\nEly,70,150\n"))
    assert [(column["name"], column["numeric"]) for column in reply["columns"]] == [
        ("town", False),
        ("area", True),
        ("price", True),
    ]
    assert (reply["rows"], reply["first_rows"]) == (2, [["Ayr", 50, 100]])


@pytest.mark.parametrize("route", ["inspect", "matrices", "spectrum"])
def test_a_file_written_for_a_solve_suits_the_other_routes(server, route):
    A, b, _, _ = problem(50, 2)
    document = {"A": A.tolist(), "b": b.tolist(), "tol": 1e-8, "include": ["residuals"]}
    reply = ok(server.http.post(f"/v1/{route}", json=document), 201 if route == "matrices" else 200)
    assert any(w["code"] == "unused_options" and "'tol', 'include'" in w["message"] for w in reply["warnings"])
    refused(server.http.post(f"/v1/{route}", json=document | {"toll": 1}), 422, "unknown_option")
    refused(server.http.post(f"/v1/{route}?ridge=1", json=document), 422, "unknown_option")


def test_a_direct_solve_has_no_rates(server):
    assert ok(server.http.post("/v1/solve?method=direct", json=LINE))["rates"] == {"predicted": None, "observed": None}


def test_a_list_option_may_be_a_json_array(server):
    document = {"A": problem(50, 2)[0].tolist(), "seed": 1}
    listed, spelled = (
        ok(server.http.post("/v1/spectrum", json=document | {"stieltjes_at": points}))["theory"]["stieltjes"]
        for points in ([-1, "0.5+0.1j"], "-1,0.5+0.1j")
    )
    assert listed == spelled


def test_a_mangled_cursor_or_an_empty_source_is_refused(server):
    for listing in ("jobs", "matrices"):
        refused(server.http.get(f"/v1/{listing}?cursor=2"), 422, "invalid_option")
    refused(server.http.post("/v1/solve?source="), 422, "invalid_option")


def test_a_wrong_method_is_told_all_the_right_ones(server):
    for path, allowed in {
        "/v1/matrices": "GET, HEAD, POST",
        "/v1/jobs/1": "DELETE, GET, HEAD",
        "/v1/solve": "POST",
    }.items():
        reply = server.http.put(path)
        refused(reply, 405, "method_not_allowed")
        assert reply.headers["allow"] == allowed


def test_health_checks_answer_head(server):
    assert [server.http.head(f"/health/{check}").status_code for check in ("live", "ready")] == [200, 200]


def test_a_client_that_hangs_up_stops_the_solve(server):
    A, b, _, _ = problem()
    content = json.dumps({"A": A.tolist(), "b": b.tolist()} | ENDLESS).encode()
    with server.raw("/v1/solve", {"Content-Length": len(content), "X-Request-Id": "hangs-up"}, content):
        until(lambda: server.metric("sketchls_memory_claimed_bytes") > 2 * len(content))
        ok(server.http.post("/v1/solve", json=LINE))
    entry = until(lambda: [entry for entry in server.entries() if entry.get("request_id") == "hangs-up"], 20)
    assert entry[0]["status"] == 499
    assert server.metric("sketchls_memory_claimed_bytes") == 0


def test_any_finite_tolerance_is_taken(server):
    assert ok(server.http.post("/v1/solve?tol=1e300", json=LINE))["status"] == "converged"


def test_a_table_whose_line_breaks_curl_removed_is_refused(server, tmp_path):
    (table := tmp_path / "table.csv").write_text("1,0,1\n1,1,3\n1,2,5\n")
    status, reply = server.curl("/v1/solve?target=-1", "-d", f"@{table}")
    assert (status, reply["code"]) == (422, "no_line_breaks")
    close(server.curl("/v1/solve?target=-1", "--data-binary", f"@{table}")[1]["x"], [1, 2])
    stored = store(server.http, np.array(LINE["A"]))
    close(server.curl(f"/v1/solve?matrix={stored}", "-d", "1,3,5,7")[1]["x"], [1, 2])
