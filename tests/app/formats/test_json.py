import json

import numpy as np
import pandas as pd
import pytest

from app.config.errors import DamagedFile, InvalidInput, TooLarge
from app.config.limits import InputLimits
from solver import InvalidProblem
from tests.app.intake.sending import A0, B0, assert_problem, matrix, refusal, request

PROBLEM = {"A": A0.tolist(), "b": B0.tolist()}
FRAME = pd.DataFrame({"one": A0[:, 0], "t": A0[:, 1], "b": B0})


@pytest.mark.parametrize(
    "body",
    [
        json.dumps(PROBLEM),
        json.dumps(PROBLEM | {"weights": None, "missing": "drop"}, indent=2).encode("utf-16"),
        json.dumps(PROBLEM).encode("utf-8-sig"),
        json.dumps({"A": A0.astype(str).tolist(), "b": B0.tolist()}),
        json.dumps({"data": np.c_[B0, A0].tolist(), "target": 0}),
        json.dumps({"data": FRAME.to_dict("records"), "features": ["one", "t"]}),
        json.dumps(FRAME.to_dict("list")),
        *(FRAME.to_json(orient=orient) for orient in ("records", "columns", "index", "split")),
        FRAME.to_json(orient="records", lines=True),
        {"A": json.dumps(PROBLEM["A"]).encode(), "b": json.dumps(PROBLEM["b"]).encode()},
    ],
    ids=range(13),
)
def test_the_same_problem(body):
    assert_problem(request(body).problem())


def test_complex():
    assert matrix('{"A": {"real": [[1, 2]], "imag": [[3, 4]]}}').tolist() == [[1 + 3j, 2 + 4j]]


def test_weights_are_a_column_or_an_array():
    assert request(json.dumps(PROBLEM | {"weights": [1, 2, 3, 4]})).problem().weights.tolist() == [1, 2, 3, 4]
    data = request(json.dumps({"data": FRAME.to_dict("list"), "weights": "t"})).problem()
    assert (data.weights.tolist(), data.column_names) == ([0, 1, 2, 3], ["one"])


def test_null_and_nan_can_be_dropped():
    body = '{"A": [[1], [null], [3], [4]], "b": [1, 2, NaN, 4]}'
    refusal(body, InvalidInput, "'A'", "row 1", "missing=drop")
    assert_problem(request(body, missing="drop").problem(), [[1], [4]], [1, 4])


@pytest.mark.parametrize(
    ("body", "kind", "words"),
    [
        ('{"A": [[1, 2], [3]], "b": [1, 2]}', InvalidInput, "row 1 has 1"),
        ('{"A": [[1], ["1,5"]], "b": [1, 2]}', InvalidInput, "'1,5'"),
        ('{"A": [[[1]]], "b": [1]}', InvalidInput, "not a number"),
        ('{"A": "A.npy", "b": [1]}', InvalidInput, "'A.npy'"),
        ('{"A": [[1]], "b": [1], "b": [2]}', InvalidInput, "'b' twice"),
        ('{"A": [[1]], "b": [1], "exclud": ["x"]}', InvalidProblem, "'exclude'"),
        ('{"A": [[1]], "b": [1, 2]}', InvalidInput, "(1, 1) and b has shape (2,)"),
        ('[{"x": 1, "b": 2}, {"b": 3}]', InvalidInput, "row 1"),
        ('[{"x": 1, "b": 2}, {"x": "tall", "b": 3}]', InvalidInput, "'tall' in row 1"),
        ('{"A": [[1]],\n"b": [1', DamagedFile, "line 2"),
        ("[" * 100_000, TooLarge, "SKETCHLS_MAX_JSON_DEPTH"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals(body, kind, words):
    refusal(body, kind, words)


def test_size_limit():
    refusal(json.dumps(PROBLEM), TooLarge, "SKETCHLS_MAX_JSON_BYTES", limits=InputLimits(max_json_bytes=20))


def test_brackets_in_strings_are_not_nesting():
    assert request(json.dumps([{'\\"' + "[" * 99: 1, "b": 2}])).problem().b.tolist() == [2]
