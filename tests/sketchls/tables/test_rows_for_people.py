"""What the page asks of a file: its gaps, a sample of a fit, its own columns, and a spreadsheet's row numbers."""

import csv
import gzip
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

import sketchls
from sketchls.formats import gaps as typed_gaps
from sketchls.formats.csv import table as csv_table
from sketchls.tables import gaps
from tests.app.support import ok, result, submit
from tests.scale import scaled
from tests.sketchls.tables.sending import arrow, npy, parquet, saved, xlsx

WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False).encode(),
    "xlsx": lambda frame: xlsx([list(frame), *frame.astype(object).where(frame.notna(), "").to_numpy().tolist()]),
    "parquet": lambda frame: parquet(pa.table(frame), row_group_size=16),
    "arrow": lambda frame: arrow(pa.table(frame.astype({"town": "category"})), batch=16, compression="lz4"),
    "json": lambda frame: frame.to_json(orient="records", double_precision=15).encode(),
}
#: With a title, cells of two lines, an empty line, a subtotal and a total. Column `at` has each row's own number.
REPORT = [
    ["Sales by town"],
    [],
    ["town", "note", "at", "x", "y"],
    ["Ayr", "two\nlines", 4, 1, 3],
    ["Ely", '+1, "so"', 5, 2, 5.5],
    ["Ayr", "", 6, 4, 9],
    ["Subtotal", "", 15, 7, 17.5],
    [],
    ["Ely", "three\r\nlines\nhere", 9, 3, 7],
    ["Ayr", "007", 10, 7, 14],
    ["Ely", "", 11, 5, 11],
    ["Total", "", 45, 22, 49.5],
]


def sheet(rows, kind):
    if kind == "xlsx":
        return xlsx(rows)
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {"town": rng.choice(["Ayr", "Ely"], 50), "x": rng.normal(size=50), "y": rng.normal(size=50)}
    full = pd.DataFrame(columns | {"note": rng.choice(["late", "NA"], 50)}).round(6)
    holes = rng.random(full.shape) < [0.1, 0.2, 0.1, 0.8]
    return full.mask(holes & ~holes.all(axis=1, keepdims=True))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(typed_gaps, "GAP_CELLS", 8)
    monkeypatch.setattr(typed_gaps, "_READ_CELLS", 40)
    monkeypatch.setattr(csv_table, "TEXT_BLOCK_BYTES", 200)
    monkeypatch.setattr(csv_table, "BLOCK_BYTES", 300)
    monkeypatch.setattr(csv_table, "COLUMN_BYTES", 1)


def patterns_of(holes):
    found, counts = np.unique(holes[holes.any(axis=1)], axis=0, return_counts=True)
    return {tuple(np.flatnonzero(row)): count for row, count in zip(found, counts, strict=True)}


def assert_gaps(content, holes):
    counted = sketchls.inspect(content, gaps=True).gaps
    assert (counted.rows, counted.missing) == (len(holes), holes.sum(axis=0).tolist())
    assert {tuple(pattern.columns): pattern.rows for pattern in counted.patterns} == patterns_of(holes)


@pytest.mark.parametrize("kind", WRITERS)
def test_gaps_the_sample_and_own_columns_agree_with_pandas(kind, frame, server, small_blocks):
    content = WRITERS[kind](frame)
    assert_gaps(content, frame.isna().to_numpy())
    fit = sketchls.solve(content, target="y", exclude="note", categorical="town", missing="drop", sample=10)
    used = frame.dropna(subset=["town", "x", "y"])
    runs = np.searchsorted(np.arange(11) * len(used) // 10, used.index.get_indexer(fit.sample.rows), side="right")
    assert runs.tolist() == list(range(1, 11))
    np.testing.assert_array_equal(fit.sample.observed, frame.y[fit.sample.rows])
    np.testing.assert_allclose(fit.sample.fitted, fit.predict(frame.loc[fit.sample.rows]))
    if kind in ("csv", "xlsx"):
        np.testing.assert_array_equal(fit.sample.sheet_rows, fit.sample.rows + 2)
    else:
        assert fit.sample.sheet_rows is None

    parts = {"data": content, "model": json.dumps(fit.to_dict())}
    reply = server.http.post("/v1/predict?missing=drop&keep_columns=true", files=parts).json()
    own = pd.DataFrame({column["name"]: column["cells"] for column in reply["columns"]})
    pd.testing.assert_frame_equal(own.astype({"x": float, "y": float}), frame, check_dtype=False)


@pytest.mark.parametrize("seed", range(scaled(15)))
def test_gaps_samples_and_own_columns_go_with_every_other_option(server, frame, seed):
    """Each is checked against the frame, and against the residuals that the solver itself gives."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    def post(route, query, **parts):
        if one_of("request", "job") == "job":
            return result(server.http, submit(server.http, f"/v1/{route}", params=query, files=parts))
        return ok(server.http.post(f"/v1/{route}", params=query, files=parts))

    frame = frame.assign(z=rng.normal(size=50).round(6), w=rng.integers(0, 4, 50), site=rng.integers(0, 5, 50))
    kind = list(WRITERS)[seed % len(WRITERS)]
    content = one_of(bytes, gzip.compress)(WRITERS[kind](frame))
    counted = ok(server.http.post("/v1/inspect?gaps=true", content=content))["gaps"]
    assert counted["missing"] == frame.isna().sum().tolist()

    features = one_of(["x"], ["town", "x"], ["town"])
    targets = one_of(["y"], ["y", "z"])
    options = {"features": features, "target": targets, "missing": "drop", "include": "covariance_matrix,residuals"}
    options |= {"sample": one_of(1, 7, 500), "intercept": one_of(True, False)}
    options |= one_of({}, {"weights": "w"}) | one_of({}, {"covariance": "hc1"}, {"groups": "site"})
    options |= one_of({}, {"method": "optimal"}, {"precision": "extended"}, {"lower": 0}, {"ridge": 2})
    if "town" in features:
        options["categorical"] = "town"
        options |= one_of({}, {"reference": "town:Ely", "intercept": True})
    model = post("solve", options, data=content)
    sample = model["sample"]
    lacks_any = [set(frame.columns[pattern["columns"]]) & {*features, *targets} for pattern in counted["patterns"]]
    lost = sum(pattern["rows"] for pattern, lacks in zip(counted["patterns"], lacks_any, strict=True) if lacks)
    assert lost == model["input"]["dropped_rows"]
    assert len(set(sample["rows"])) == min(options["sample"], 50 - lost)
    np.testing.assert_array_equal(np.ravel(sample["observed"]), frame.loc[sample["rows"], targets].to_numpy().ravel())
    residuals = np.array(model["residuals"])[np.searchsorted(model["residual_rows"], sample["rows"])]
    np.testing.assert_allclose(np.subtract(sample["observed"], sample["fitted"]), residuals, atol=1e-12)

    asked = {"missing": "drop", "keep_columns": True}
    if "ridge" not in options:
        asked |= one_of({}, {"interval": "observation"})
    reply = post("predict", asked, data=content, model=json.dumps(model))
    np.testing.assert_allclose(np.array(reply["predictions"], float)[sample["rows"]], sample["fitted"], atol=1e-12)
    own = pd.DataFrame({column["name"]: column["cells"] for column in reply["columns"]})
    numbers = dict.fromkeys(frame.select_dtypes("number"), float)
    pd.testing.assert_frame_equal(own.astype(numbers), frame, check_dtype=False)
    sheet_rows = [row + 2 for row in sample["rows"]] if kind in ("csv", "xlsx") else None
    assert sample["sheet_rows"] == sheet_rows
    assert reply["sheet_rows"] == (list(range(2, 52)) if sheet_rows else None)


def test_gaps_in_arrays_lists_and_encoded_columns(monkeypatch):
    values = np.array([[1, np.nan, 0], [0, 0, 2], [np.nan, np.nan, 3]])
    for content in (npy(values), saved(scipy.sparse.save_npz, scipy.sparse.csr_array(values))):
        assert_gaps(content, np.isnan(values))
    table = pa.table(
        {
            "list": [[1.0, 2], None, [3, None], [np.nan, 1]],
            "coded": pa.array(["a", "", None, "a"]).dictionary_encode(),
            "runs": pa.compute.run_end_encode(pa.array([1.0, 1, np.nan, None])),
            "view": pa.array(["", "a", "b", None], pa.string_view()),
            "day": pa.array([1, None, 2, 3], pa.date32()),
        }
    )
    assert_gaps(arrow(table), np.array([[0, 0, 0, 1, 0], [1, 1, 0, 0, 1], [1, 1, 1, 0, 0], [1, 0, 1, 1, 0]], bool))
    # Words far down a column that began as numbers, or empty.
    assert_gaps(b"x,note\n" + b"1,\n" * 200 + b"NA,late\n", np.array([[0, 1]] * 200 + [[1, 0]], bool))
    monkeypatch.setattr(gaps, "MOST_PATTERN_ENTRIES", 2)
    counted = sketchls.inspect(values, gaps=True).gaps
    assert counted.patterns is None and counted.missing == [1, 2, 0]
    assert sketchls.inspect(values).gaps is None


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_rows_have_the_numbers_that_a_spreadsheet_shows(kind, server, small_blocks):
    content = sheet(REPORT, kind)
    options = {"target": "y", "exclude": "note", "categorical": "town"}
    numbers = [4, 5, 6, 9, 10, 11]
    assert sketchls.inspect(content, gaps=True).gaps.rows == len(numbers)
    fit = sketchls.solve(content, sample=100, **options)
    assert fit.sample.sheet_rows.tolist() == numbers

    parts = {"data": content, "model": json.dumps(fit.to_dict())}
    reply = server.http.post("/v1/predict?missing=drop&keep_columns=true", files=parts).json()
    cells = {column["name"]: column["cells"] for column in reply["columns"]}
    predicted = [i for i, value in enumerate(reply["predictions"]) if value is not None]
    assert [reply["sheet_rows"][i] for i in predicted] == [int(cells["at"][i]) for i in predicted] == numbers
    assert [cells["note"][predicted[i]] for i in (1, 2, 4)] == ['+1, "so"', None, "007"]

    def faulty(column, value):
        rows = [list(row) for row in REPORT[:-1]]
        rows[9][REPORT[2].index(column)] = value
        return sheet(rows, kind)

    for column, value, more in [("x", "", {}), ("town", "", {}), ("x", "inf", {}), ("x", -1, {"weights": "x"})]:
        with pytest.raises(sketchls.InvalidProblem, match=r"Row 4 of the data is row 10 in a spreadsheet\.$"):
            sketchls.solve(faulty(column, value), **options, **more)
    for column, value in [("town", "Rye"), ("x", "inf")]:
        with pytest.raises(sketchls.InvalidProblem, match=r"is row 10 in a spreadsheet\.$"):
            fit.predict(faulty(column, value))
    line = r"line 13 \(row 10 in a spreadsheet\)," if kind == "csv" else "line 10,"
    with pytest.raises(sketchls.InvalidProblem, match=line):
        sketchls.solve(faulty("x", "1.2.3"), decimal="point", **options)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_fault_in_another_file_or_a_fold_has_its_own_sheets_row(kind):
    A = sheet([["x", "fold"], [1, "a"], ["NA", "a"], [2, "a"], [3, "b"], [5, "c"]], kind)
    b = np.arange(5.0)
    options = {"features": "x", "missing": "drop"}

    def titled(**columns):
        return sheet([["Survey"], [], list(columns), *map(list, zip(*columns.values(), strict=True))], kind)

    for sheet_row, given in [
        (7, {"b": titled(y=[1, 2, 3, "inf", 5], z=[1] * 5)}),
        (7, {"b": titled(y=[1, 2, 3, 4, 5], w=[1, 1, 1, -1, 1]), "weights": "w"}),
        (5, {"b": b, "weights": sheet([["w"], [1], [1], [1], [-1], [1]], kind)}),
        (5, {"b": b, "weights": np.array([1, 1, 1, 0, 1]), "folds": "fold", "ridge_path": [1, 2]}),
    ]:
        with pytest.raises(sketchls.InvalidProblem, match=rf"row 3\b.* Row 3 of the data is row {sheet_row} in a"):
            sketchls.solve(A, **options, **given)


@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_array, lambda A: A * (1 + 1j)])
def test_a_sample_of_any_matrix_with_several_targets(form, monkeypatch):
    rng = np.random.default_rng(0)
    A, B = form(rng.normal(size=(40, 3))), rng.normal(size=(40, 2))
    monkeypatch.setattr("sketchls.operations.sampling.MOST_VALUES", 30)
    fit = sketchls.solve(A, B, intercept=True, sample=25, include="residuals")
    sample = sketchls.Solution.from_dict(fit.to_dict()).sample
    assert sample.observed.shape == (15, 2)
    np.testing.assert_allclose(sample.observed - sample.fitted, fit.residuals[sample.rows], atol=1e-12)


def test_what_cannot_be_given_is_refused(frame, tmp_path, serve):
    (tmp_path / "rows.parquet").write_bytes(WRITERS["parquet"](frame.dropna(subset=["x", "y"])))
    with pytest.raises(sketchls.InvalidProblem, match="sample conflicts with an A that is read in shards"):
        sketchls.solve(tmp_path, target="y", features="x", sample=5)
    fit = sketchls.solve(frame, target="y", features="x", missing="drop")
    with pytest.raises(sketchls.InvalidProblem, match="keep_columns conflicts with"):
        fit.predict(frame, keep_columns=True)
    http = serve(max_reply_values=200).http
    parts = {"data": WRITERS["csv"](frame), "model": json.dumps(fit.to_dict())}
    assert http.post("/v1/predict?missing=drop", files=parts).status_code == 200
    assert http.post("/v1/predict?missing=drop&keep_columns=true", files=parts).json()["code"] == "max_reply_values"
    refused = http.post("/v1/predict?matrix=m&keep_columns=true", files={"model": parts["model"]})
    assert "keep_columns conflicts with matrix" in refused.json()["detail"]
