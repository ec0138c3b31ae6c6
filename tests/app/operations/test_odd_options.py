"""Options that do nothing, and text that has no UTF-8 form."""

import json

import pytest

from tests.app.support import LINE, ok, submit
from tests.server import until
from tests.sketchls.tables.sending import xlsx

ROWS = [{"x": k, "g": "ab"[k % 2], "b": k * k} for k in range(6)]


@pytest.mark.parametrize("bounds", ["lower=null", "lower=-inf&upper=inf", "upper=null,null"])
def test_bounds_that_are_none_go_with_a_ridge_path(server, bounds):
    free = ok(server.http.post("/v1/solve?ridge_path=1,2&seed=1", json=LINE))
    reply = ok(server.http.post(f"/v1/solve?ridge_path=1,2&seed=1&{bounds}", json=LINE))
    assert (reply["x"], reply["path"]) == (free["x"], free["path"])


def test_a_delimiter_with_no_csv_is_warned_of(server):
    def codes(**request):
        return [each["code"] for each in ok(server.http.post("/v1/solve?delimiter=;", **request))["warnings"]]

    assert codes(content=xlsx([["x", "b"], [1, 2], [2, 5]])) == ["unused_options"]
    assert codes(files={"A": xlsx([["x"], [1], [2]]), "b": b"u;v\n2;1\n5;3\n"}) == []


def spoiled(value):
    """Copies of `value`, in each of which one text or one key ends in half a surrogate pair."""
    if isinstance(value, str):
        yield value + "\ud800"
    elif isinstance(value, list):
        yield from ([first, *value[1:]] for item in value[:1] for first in spoiled(item))
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from (value | {key: other} for other in spoiled(item))
            yield {(name + "\udfff" if name == key else name): each for name, each in value.items()}


def requests(server):
    options = {"target": "b", "features": ["x"], "categorical": ["g"], "groups": "g", "lower": {"x": -9}}
    fit = {"A": ROWS} | options
    with_reference = fit | {"intercept": True, "reference": {"g": "b"}}
    reply = ok(server.http.post("/v1/solve", json=fit))
    model = {name: reply[name] for name in ("x", "intercept", "column_names", "target_names", "categories")}
    matrix = ok(server.http.post("/v1/matrices", json={"A": ROWS, "categorical": "g"}), 201)["id"]
    more = {"exclude": "x", "weights": "x", "sheet": "s", "source": "s", "encoding": "utf-8", "include": "residuals"}
    for path, body in [
        ("/v1/solve", fit),
        ("/v1/solve", with_reference),
        ("/v1/solve", with_reference | {"reference": "g:a:"}),
        *(("/v1/solve", LINE | {name: text}) for name, text in more.items()),
        ("/v1/solve", LINE | {"groups": ["a", "a", "b", "b"]}),
        ("/v1/solve", LINE | {"folds": ["a", "a", "b", "b"], "ridge_path": 1}),
        ("/v1/solve", fit | {"folds": "g", "ridge_path": 1, "lower": None}),
        ("/v1/predict", {"model": model, "A": ROWS, "missing": "drop"}),
        ("/v1/inspect", {"A": ROWS}),
        ("/v1/spectrum", {"A": LINE["A"], "stieltjes_at": "-1"}),
        ("/v1/spectrum/recurrence", {"eigenvalues": [1], "steps": "1"}),
        ("/v1/matrices", {"A": ROWS, "categorical": "g"}),
        (f"/v1/matrices/{matrix}/rows", {"A": ROWS}),
    ]:
        yield from ((path, json.dumps(each)) for each in spoiled(body))
        for half in ("\\ud800", "\\udc80"):  # in every place where a name or a label stands, so that they still match
            for name in "xga":
                yield path, json.dumps(body).replace(f'"{name}"', f'"{name}{half}"').replace(f"[{name}]", f"[{half}]")


def test_half_a_surrogate_pair_is_never_a_500(server):
    statuses = set()
    for path, content in requests(server):
        reply = server.http.post(path, content=content, headers={"Idempotency-Key": str(hash(content))})
        assert reply.status_code in (200, 201, 400, 422) and reply.json(), (path, content)
        statuses.add(reply.status_code)
    assert statuses >= {200, 201, 422}
    ok(server.http.get("/v1/matrices"))
    for name in ("target", "features", "exclude", "categorical", "lower", "include", "ridge_path"):
        for text in ('["\\ud800"]', '{"\\ud800": 1}'):
            ok(server.http.post("/v1/solve", params={name: text}, content=b"a,b\n1,2\n"), 422)


def test_a_job_keeps_a_result_that_held_half_a_surrogate_pair(server):
    model = ok(server.http.post("/v1/solve", json=LINE)) | {"target_names": ["y\ud800"]}
    job = submit(server.http, "/v1/predict", content=json.dumps({"model": model, "A": LINE["A"]}))
    until(lambda: ok(server.http.get(job))["finished_at"])
    assert ok(server.http.get(f"{job}/result"))["target_names"] == ["y?"]
