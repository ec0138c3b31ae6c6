"""`sketchls.solve` and `Client.solve`, against LAPACK, the service's own reply, and each other."""

import io
import pickle
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from dataclasses import fields, is_dataclass

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from scipy import sparse

import sketchls
import solver
from sketchls.arguments import gather
from sketchls.schemas.options import SolveOptions
from tests.server import ROOT, npy


def timeless(reply):
    return reply | {"diagnostics": reply["diagnostics"] | {"seconds": None}}


def assert_alike(ours, theirs, where="fit"):
    """In type and shape as well as in value."""
    if is_dataclass(ours):
        assert type(ours) is type(theirs), where
        for field in fields(ours):
            if field.name != "seconds":
                assert_alike(getattr(ours, field.name), getattr(theirs, field.name), f"{where}.{field.name}")
    elif isinstance(ours, list | tuple | dict):
        assert type(ours) is type(theirs) and len(ours) == len(theirs), where
        for key in ours if isinstance(ours, dict) else range(len(ours)):
            assert_alike(ours[key], theirs[key], f"{where}[{key}]")
    elif isinstance(ours, np.ndarray | float | complex):
        assert np.shape(ours) == np.shape(theirs) and np.asarray(ours).dtype.kind == np.asarray(theirs).dtype.kind, (
            where
        )
        np.testing.assert_allclose(theirs, ours, rtol=1e-9, atol=1e-12, err_msg=where)
    else:
        assert ours == theirs, where


MATRICES = {
    "rows": lambda A: A,
    "columns": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "big-endian": lambda A: A.astype(">f8"),
    "lists": lambda A: A.tolist(),
    "objects": lambda A: A.astype(object),
    "masked": np.ma.array,
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
    "lil": sparse.lil_array,
    "pandas": pd.DataFrame,
    "pandas on rows": lambda A: pd.DataFrame(A, columns=list("wxyζ"), copy=False),
    "nullable": lambda A: pd.DataFrame(A).astype("Float64"),
    "complex pandas": lambda A: pd.DataFrame(A + 0j),
    "polars": pl.DataFrame,
    "lazy": lambda A: pl.DataFrame(A).lazy(),
    "arrow": lambda A: pa.table(list(A.T), list("wxyz")),
    "sliced arrow": lambda A: pa.concat_tables([pa.table(list(A.T), list("wxyz"))] * 3).slice(300, 300),
    "reader": lambda A: pa.table(list(A.T), list("wxyz")).to_reader(70),
    "dict": lambda A: {"w": A[:, 0], "rest": A[:, 1:]},
    "records": lambda A: pd.DataFrame(A, columns=list("wxyz")).to_dict("records"),
    "bytes": npy,
    "file": lambda A: io.BytesIO(npy(A)),
    "Columns": lambda A: solver.Columns(list(A.T)),
    "Design": lambda A: solver.Design([A[:, :1], A[:, 1:]]),
    "dask": lambda A: da.from_array(A, (128, 3)),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_every_kind_of_matrix(door, problem, kind):
    A, b = problem
    fit = door.solve(MATRICES[kind](A), b)
    assert isinstance(fit, sketchls.Solution) and isinstance(fit, solver.Solution) and fit.status == "converged"
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(A, b)[0], atol=1e-13)


@pytest.mark.parametrize(
    "make", [list, pd.Series, pl.Series, pa.array, lambda v: pd.Series(v, name="v"), da.from_array]
)
def test_every_kind_of_vector(door, problem, make):
    A, b = problem
    weights, root = np.arange(300.0), np.sqrt(np.arange(300.0))
    fit = door.solve(A, make(b), weights=make(weights), x0=make(np.ones(4)))
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(A * root[:, None], b * root)[0], atol=1e-13)


def test_to_dict_is_the_reply_to_the_same_file(server, sales, tmp_path):
    sales.loc[3, "area"] = np.nan
    sales.to_csv(path := tmp_path / "sales.csv")
    options = {"target": "price", "exclude": "town", "missing": "drop", "seed": 1, "include": "statistics,residuals"}
    reply = server.http.post("/v1/solve", params=options, files={"data": path.read_bytes()}).json()
    assert len(reply["warnings"]) == 2
    assert timeless(sketchls.solve(path, **options).to_dict()) == timeless(reply)
    assert sketchls.Solution.from_dict(reply).to_dict() == reply


@pytest.mark.parametrize(
    "change",
    [
        lambda A, b: (A, b, {"method": "optimal", "include": ["iterates", "errors", "statistics", "residuals"]}),
        lambda A, b: (A, np.column_stack([b, -b]), {"include": ["statistics"]}),
        lambda A, b: (A + 1j * A[::-1], b, {}),
        lambda A, b: (np.column_stack([A, A[:, 0], np.ones(300)]), b, {"include": "statistics"}),
        lambda A, b: (A, b, {"ridge_path": np.geomspace(1e-3, 1e3, 30)}),
        lambda A, b: (A, np.column_stack([b, -b]), {"lower": [0, None, -np.inf, 0], "include": "statistics"}),
        lambda A, b: (pd.DataFrame(A, columns=list("wxyz")), b, {"lower": {"x": -1}, "upper": pd.Series({"y": 2})}),
        lambda A, b: (A, b, {"precision": "extended"}),
        lambda A, b: (pd.DataFrame(A), pd.Series(b)[::-1], {}),
        lambda A, b: (A[:, :1], b[:, None], {"ridge": np.float32(2)}),
        lambda A, b: (A, b[:, None], {"ridge": [2]}),
        lambda A, b: (A, np.column_stack([b, -b, b]), {"ridge": np.array([2, 0, 0.5]), "include": "statistics"}),
    ],
)
def test_a_client_gives_the_same_result(client, problem, change):
    A, b, options = change(*problem)
    here, there = (door.solve(A, b, seed=1, intercept=True, **options) for door in (sketchls, client))
    assert_alike(here, there)
    assert_alike(here, pickle.loads(pickle.dumps(here)))
    assert here.summary().split("status")[0] == there.summary().split("status")[0]


def test_the_queries_agree(client, problem):
    for name, options in {
        "spectrum": {"n": 4096, "d": 50, "m": 400, "stieltjes_at": [-1, 0.5 + 0.1j]},
        "recurrence": {"eigenvalues": np.array([0.5, 1, 2]), "weights": [1, 2, 1], "steps": 2},
        "draw_spectrum": {"A": problem[0], "sketch_size": 60, "seed": 3},
        "plan": {"n": 1000, "d": 10},
        "inspect": {"data": pd.DataFrame(problem[0]), "rows": 2},
    }.items():
        assert_alike(getattr(sketchls, name)(**options), getattr(client, name)(**options), name)


def spoiled(A, value):
    A = A.astype(type(value) if isinstance(value, float) else object)
    A[5, 2] = value
    return A


@pytest.mark.parametrize(
    ("code", "call"),
    [
        ("not_finite", lambda door, A, b: door.solve(spoiled(A, np.inf), b)),
        ("not_finite", lambda door, A, b: door.solve(spoiled(A, None), b)),
        ("not_finite", lambda door, A, b: door.solve(np.ma.masked_greater(A, 2), b)),
        ("not_numeric", lambda door, A, b: door.solve(spoiled(A, "3"), b)),
        ("not_numeric", lambda door, A, b: door.solve(pd.DataFrame(spoiled(A, "3")), b)),
        ("not_numeric", lambda door, A, b: door.solve([[1, 2], [3]], [1, 2])),
        ("not_numeric", lambda door, A, b: door.solve(object(), b)),
        ("missing_value", lambda door, A, b: door.solve(pd.DataFrame(spoiled(A, np.nan), copy=False), b)),
        ("shape_mismatch", lambda door, A, b: door.solve(A, b[1:])),
        ("bad_shape", lambda door, A, b: door.solve(A[None], b)),
        ("empty", lambda door, A, b: door.solve(A[:0], b[:0])),
        ("ragged_rows", lambda door, A, b: door.solve({"a": [1, 2], "b": [1]})),
        ("duplicate_column", lambda door, A, b: door.solve(pd.DataFrame(A, columns=list("wwyz")), b)),
        ("missing_target", lambda door, A, b: door.solve(A)),
        ("missing_data", lambda door, A, b: door.solve()),
        ("unknown_column", lambda door, A, b: door.solve(pd.DataFrame(A), target="price")),
        ("unknown_option", lambda door, A, b: door.solve(A, b, ridg=None)),
        ("invalid_option", lambda door, A, b: door.solve(A, b, ridge=-1)),
        ("invalid_option", lambda door, A, b: door.solve(A, b, ridge_path=[])),
        ("shape_mismatch", lambda door, A, b: door.solve(A, b, lower=[0])),
        ("max_iterations", lambda door, A, b: door.solve(A, b, max_iterations=10**6)),
        ("damaged_file", lambda door, A, b: door.solve(npy(A)[:-8], b)),
        ("unknown_format", lambda door, A, b: door.solve(pickle.dumps(A), b)),
        ("invalid_option", lambda door, A, b: door.spectrum(n=10)),
    ],
)
def test_the_same_error_both_ways(client, problem, code, call):
    raised = []
    for door in (sketchls, client):
        with pytest.raises(sketchls.InvalidProblem) as caught:
            call(door, *problem)
        raised.append(caught.value)
    here, there = raised
    assert type(here) is type(there) and here.code == there.code == code and there.detail.startswith(here.detail)


def test_gaps_of_every_kind_are_dropped(door, problem):
    A, b = problem
    expected = np.linalg.lstsq(np.delete(A, 5, 0), np.delete(b, 5))[0]
    for gapped in (spoiled(A, None), np.ma.masked_invalid(spoiled(A, np.nan)), pd.DataFrame(spoiled(A, pd.NA))):
        np.testing.assert_allclose(door.solve(gapped, b, missing="drop").x, expected)


def test_a_frames_index_pairs_rows_and_is_a_column_only_by_name(door, sales):
    frame = sales.drop(columns="town").set_index("age", append=True)[10:]
    fit = door.solve(frame[["area"]], frame.price[::-1])
    assert [notice.code for notice in fit.warnings] == ["rows_aligned"] and fit.target_names == ["price"]
    np.testing.assert_allclose(fit.x, door.solve(frame, target="price").x)
    assert door.solve(frame, target="price", features=["area", "age"]).column_names == ["area", "age"]


TABLES = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype({"town": "category"}),
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "polars categories": lambda frame: pl.DataFrame(frame.to_dict("list")).cast({"town": pl.Categorical}),
    "polars enum": lambda frame: pl.DataFrame(frame.to_dict("list")).cast({"town": pl.Enum(["Ayr", "Bath", "Cork"])}),
    "arrow": pa.Table.from_pandas,
    "dict": lambda frame: frame.to_dict("list"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_labels_and_clusters_as_in_statsmodels(door, sales, kind):
    clusters = np.array(list("pqrstu" * 40))
    peer = smf.ols("price ~ area + age + town", sales).fit(cov_type="cluster", cov_kwds={"groups": np.arange(240) % 6})
    fit = door.solve(TABLES[kind](sales), target="price", categorical=["town"], intercept=True, groups=clusters)
    assert fit.column_names == ["area", "age", "town[Bath]", "town[Cork]"] and "town[Ayr]" in fit.summary()
    np.testing.assert_allclose(
        [fit.x, fit.statistics.standard_errors], np.array([peer.params, peer.bse])[:, [3, 4, 1, 2]]
    )


@pytest.mark.parametrize("kind", TABLES)
def test_predictions_as_in_statsmodels(client, sales, kind):
    fit = sketchls.solve(sales, target="price", categorical="town", intercept=True)
    expected, new = (
        smf.ols("price ~ area + age + town", sales).fit().fittedvalues[:2],
        TABLES[kind](sales.iloc[:2, ::-1]),
    )
    np.testing.assert_allclose([fit.predict(new), client.predict(fit, new)], [expected] * 2)


def test_other_ways_to_predict(client, sales, problem):
    fit = sketchls.solve(sales, target="price", categorical="town")
    expected, row = fit.predict(sales[:1]), sales.iloc[0, :3]
    for new in (row.to_dict(), [row.tolist()], sales[:1].set_index("town")):
        np.testing.assert_allclose(fit.predict(new), expected)
    with pytest.raises(sketchls.InvalidProblem, match="Deal"):
        fit.predict(sales.assign(town="Deal"))
    with pytest.warns(sketchls.FitWarning, match="unseen level") as caught:
        assert np.isnan(client.predict(fit.to_dict(), sales.assign(town="Deal"), missing="drop")).all()
        assert np.isnan(fit.predict(sales.assign(town="Deal"), missing="drop")).all()
    assert [each.filename for each in caught] == [__file__] * 2
    A, b = problem
    fit = sketchls.solve(A, np.column_stack([b, -b]), intercept=True)
    for kind in ("rows", "csr", "Columns", "Design", "dask"):
        np.testing.assert_allclose(fit.predict(MATRICES[kind](A)), A @ fit.x + fit.intercept)


def test_labels_that_only_pandas_or_numpy_has(door, sales):
    frame = sales.assign(
        age=pd.cut(sales.age, [-1, 5, 10, 99]), town=pd.period_range("2025", periods=2, freq="Q").repeat(120)
    )
    fit = door.solve(frame, target="price", categorical="*", intercept=True)
    assert fit.column_names == ["area", "age[(5, 10]]", "age[(10, 99]]", "town[2025Q2]"]
    expected = door.solve(sales, target="price", categorical="town").x
    np.testing.assert_allclose(door.solve(sales.to_numpy(), target=-1, categorical=2).x, expected)
    codes = np.unique(sales.town, return_inverse=True)[1]
    design = solver.Design([sales[["area", "age"]].to_numpy(), solver.Indicators(codes, 3)])
    np.testing.assert_allclose(door.solve(design, sales.price, groups=list(sales.town)).x, expected)


def test_odd_names_choose_their_columns(door, problem):
    names = ["a,b", ' "quoted"\n', '["x"]', "é" * 300]
    frame = pd.DataFrame(problem[0], columns=names).assign(**{"[1] w": 1.0, "y, z": problem[1]})
    fit = door.solve(frame, target="y, z", features=names[::-1], weights="[1] w")
    assert (fit.column_names, fit.target_names) == (names[::-1], ["y, z"])
    both = pd.DataFrame({"a": problem[1], "b": -problem[1]})
    assert door.solve(problem[0], both).target_names == ["a", "b"]


def test_a_folder_is_read_as_a_source(client, sales, tmp_path, monkeypatch):
    (folder := tmp_path / "sales").mkdir()
    for k in range(2):
        sales[k::2].to_parquet(folder / f"{k}.parquet", index=False)
    options = {"target": "price", "exclude": "town"}
    fit = sketchls.solve(folder, **options)
    assert fit.diagnostics.engine == "disk"
    np.testing.assert_allclose(fit.x, sketchls.solve(sales, **options).x)
    monkeypatch.setenv("SKETCHLS_SOURCE_ROOT", str(tmp_path))
    np.testing.assert_allclose(sketchls.solve(source="sales", **options).x, fit.x)
    with pytest.raises(sketchls.InvalidProblem, match="name it in source"):
        client.solve(folder, **options)
    for door in (sketchls, client):
        with pytest.raises(FileNotFoundError):
            door.solve(tmp_path / "absent.csv")


def test_a_services_limits_do_not_hold_here(monkeypatch, tmp_path):
    for name, value in {
        "MAX_ROWS": 1,
        "MEMORY_BUDGET_BYTES": 2**22,
        "PORT": "tcp://x",
        "DATA_DIR": tmp_path / "d",
    }.items():
        monkeypatch.setenv(f"SKETCHLS_{name}", str(value))
    assert sketchls.solve(np.eye(3, 100_001), np.ones(3), features=[0, 1]).status == "converged" and not list(
        tmp_path.iterdir()
    )


def test_a_context_works_as_in_the_solver(problem):
    (A, b), phases, admitted = problem, [], []

    @contextmanager
    def admit(nbytes):
        admitted.append(nbytes)
        yield

    context = sketchls.Context(
        list("wxyz"), cache=sketchls.FactorCache(2**20), cache_key="A", on_progress=phases.append, admit=admit
    )
    fits = [sketchls.solve(A, b, context=context, **more) for more in ({}, {}, {"exclude": "w"}, {"exclude": "x"})]
    assert [fit.diagnostics.factor_reused for fit in fits] == [False, True, False, False]
    assert fits[3].column_names == list("wyz") and phases and len(admitted) == 4 and context.cache_key == "A"
    with pytest.raises(sketchls.LimitExceeded):
        sketchls.solve(A, b, context=sketchls.Context(limits=sketchls.Limits(memory_bytes=100)))
    context.cancel()
    with pytest.raises(sketchls.Cancelled):
        sketchls.solve(A, b, context=context)


def test_what_has_no_meaning_here_is_refused(problem):
    with pytest.raises(sketchls.InvalidProblem, match="Use a Client"):
        sketchls.solve(problem[1], matrix="abc")
    with pytest.raises(sketchls.InvalidProblem, match=r"'target'.*Columns"):
        sketchls.solve(solver.Columns(list(problem[0].T)), target=-1)


@pytest.mark.parametrize("kind", ["rows", "columns", "pandas", "pandas on rows", "polars", "arrow", "csr"])
def test_nothing_large_is_copied_to_be_solved_or_sent(kind):
    from sketchls.remote.form import Multipart

    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((600_000, 4)), rng.standard_normal(600_000)
    matrix = MATRICES[kind](A)
    sketchls.solve(MATRICES[kind](A[:50_000]), b[:50_000])
    arrow = pa.total_allocated_bytes()
    tracemalloc.start()
    try:
        parts = gather(SolveOptions, {}, matrix, b).parts
        form = Multipart(parts)
        assert sum(map(len, form)) == form.length > A.nbytes
        if kind != "csr":  # whose indices the solver widens
            sketchls.solve(matrix, b)
        peak = tracemalloc.get_traced_memory()[1] + pa.total_allocated_bytes() - arrow
    finally:
        tracemalloc.stop()
    assert peak < 0.7 * A.nbytes


def test_little_is_imported_until_it_is_needed(server):
    script = f"""
import contextlib, sys
def heavy(*names):
    return [n for n in ("numba", "fastapi", "pandas", "sklearn", "scipy", "pyarrow", *names) if n in sys.modules]
import sketchls
assert not heavy("numpy", "pydantic")
from sketchls.cli import main
with contextlib.suppress(SystemExit):
    main(["solve", "--help"])
with sketchls.Client("{server.url}") as client:
    client.solve([[1, 0], [1, 1], [1, 2]], [1, 2, 2]).summary()
    client.spectrum(n=100, d=2, m=20)
assert not heavy(), heavy()
sketchls.solve([[1, 0], [1, 1], [1, 2]], [1, 2, 2])
assert heavy() == ["scipy"], heavy()
sketchls.solve(b"area,rooms,floor,b\\n1,0,2,1\\n1,1,0,2\\n1,2,5,2\\n")
assert not {{"pyarrow.parquet", "pyarrow.fs", "python_calamine"}} & sys.modules.keys()
import solver
assert all(getattr(each, name) for each in (sketchls, solver) for name in each.__all__)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
