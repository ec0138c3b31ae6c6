"""Arguments that carry more than numbers: labels, masks, markers for no value, categories and text."""

import subprocess
import sys
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import solver

FRAME, B = pd.DataFrame({"a": [1.0, 2, 3]}), pd.Series([2.0, 4, 6])
MASKED = np.ma.array([1.0, 2, 3], mask=[0, 1, 0])


def codes(found):
    return [warning.code for warning in found.warnings]


@pytest.mark.parametrize(
    "index",
    [[0, 1, 2], ["x", "y", "z"], pd.date_range("2024", periods=3), pd.MultiIndex.from_arrays([[1, 1, 2], [1, 2, 1]])],
)
def test_the_same_labels_in_another_order_are_matched(index):
    A, b = FRAME.set_axis(index), B.set_axis(index)
    assert not solver.solve(A, b).warnings
    for found in solver.solve(A, b[::-1]), solver.solve(A["a"].iloc[[1, 2, 0]], b.to_frame()):
        assert_allclose(found.x, 2)
        assert codes(found) == ["rows_aligned"]


@pytest.mark.parametrize("A", [FRAME, FRAME.to_numpy(), dask.array.from_array(FRAME.to_numpy())])
def test_weights_are_matched_too_and_key_the_cache_as_matched(A):
    b, context = pd.Series([1.0, 4, 9]), solver.Context(cache=solver.FactorCache(2**20), cache_key="A")
    for labels, slope in ([0, 1, 2], 1), ([2, 1, 0], 3):
        found = solver.solve(A, b, weights=pd.Series([1.0, 0, 0], labels), context=context)
        assert_allclose(found.x, slope)
        assert not found.diagnostics.factor_reused


@pytest.mark.parametrize("labels", [[5, 6, 7], [2, 1, 7], [1, 1, 0], list("xyz"), pd.date_range("2024", periods=3)])
def test_other_labels_go_by_position(labels):
    found = solver.solve(FRAME, B.set_axis(labels))
    assert_allclose(found.x, 2)
    assert codes(found) == ["labels_differ"]


@pytest.mark.parametrize(
    ("A", "where"),
    [
        ([[1.0, 2.0], [3.0, np.datetime64("NaT")], [5.0, 7.0]], "NaT at row 1, column 1"),
        ([[1, 2], [3, np.timedelta64("NaT")], [5, 7]], "NaT at row 1, column 1"),
        ([[1.0, 2.0], [pd.NaT, 4.0], [5.0, 7.0]], "NaT at row 1, column 0"),
        ([[1.0, 2.0], [3.0, 4.0], [5.0, pd.NA]], "<NA> at row 2, column 1"),
        ([[1.0, 2.0], [3.0, 4.0], [5.0, None]], "None at row 2, column 1"),
        (FRAME.assign(n=pd.array([1, None, 2], "Int64")), "<NA> at row 1, column 'n'"),
        (FRAME.assign(n=pd.array([True, None, False], "boolean")), "<NA> at row 1, column 'n'"),
        (pd.Series([1, None, 2], dtype="Float64"), "at row 1, column 0"),
        (np.ma.column_stack([B, MASKED]), "masked entry at row 1, column 1"),
        (list(np.ma.column_stack([B, MASKED])), "masked entry at row 1, column 1"),
        (([1.0, 2.0], MASKED[:2], [5.0, 7.0]), "masked entry at row 1, column 1"),
        (list(MASKED), "masked entry at row 1, column 0"),
        (dask.array.from_array(np.ma.column_stack([B, MASKED]), asarray=False), "masked entry at row 1, column 1"),
    ],
)
def test_a_missing_value_is_refused_with_its_place(A, where):
    with pytest.raises(solver.InvalidProblem, match=where) as caught:
        solver.solve(A, B.to_numpy())
    assert caught.value.code == "not_finite"


def test_a_masked_entry_is_placed_in_any_argument_chunk_or_shard():
    with pytest.raises(solver.InvalidProblem, match="masked entry at row 4, column 1"):
        solver.Columns([np.ones(6), [np.ones(3), MASKED]])
    assert_allclose(solver.solve(solver.Columns([np.ma.array([1.0, 2, 3])]), B).x, 2)
    for name in ("b", "weights"):
        with pytest.raises(solver.InvalidProblem, match=f"{name} has a masked entry at row 1"):
            solver.solve(FRAME, **{"b": B, name: MASKED})


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical([10, 20, 10]),
        pd.Categorical([1.5, 2.5, 1.5], ordered=True),
        pd.arrays.ArrowExtensionArray(pa.array([10, 20, 10]).dictionary_encode()),
        ["02134", "10001", "94110"],
        pd.array(["02134", "10001", "94110"], object),
        pd.array([1, b"2", 3], object),
        pd.date_range("2024", periods=3),
    ],
)
def test_categories_and_text_are_refused_by_name(column):
    frame = FRAME.assign(zip=column)
    for arguments in (frame, B), (frame["zip"], B), (FRAME, frame["zip"]):
        with pytest.raises(solver.InvalidProblem, match=r"'zip'|datetime64") as caught:
            solver.solve(*arguments)
        assert caught.value.code == "not_numeric"


@pytest.mark.parametrize(
    "A",
    [
        pd.Categorical([1, 2, 3]),
        pd.CategoricalIndex([1, 2, 3]),
        np.array([1, "2", 3], object),
        [["1", 1], [2, 2], [3, 4]],
        pa.array([1, 2, 3]).dictionary_encode(),
        pa.table({"zip": pa.array([1, 2, 3]).dictionary_encode()}),
    ],
)
def test_categories_and_text_are_refused_outside_a_frame(A):
    with pytest.raises(solver.InvalidProblem, match=r"(?i)column (0|'zip')"):
        solver.solve(A, B)


def test_numbers_of_any_make_are_read():
    frame = FRAME.assign(flag=[True, False, False], count=pd.array([0, 1, 0], "Int8"))
    for A in frame, frame.astype({"count": "uint64"}), [[Decimal(1), True, 0], [Fraction(2), 0, 1], [3, 0, 0]]:
        assert_allclose(solver.solve(A, B).x, [2, 0, 0], atol=1e-14)
    assert_allclose(solver.solve(np.array([1j, np.complex64(2j), 3j], object), B).x, -2j)


@pytest.mark.parametrize("value", [True, np.int8(100), np.uint8(200), np.float32(0.1), 1.5])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
def test_repeated_sparse_entries_add_up_as_in_toarray(value, form):
    data, rows, columns = np.full(5, value), [0, 0, 0, 1, 2], np.zeros(5, int)
    A = {
        "csr": scipy.sparse.csr_array((data, columns, [0, 3, 4, 5])),
        "csc": scipy.sparse.csc_array((data, rows, [0, 5])),
        "coo": scipy.sparse.coo_array((data, (rows, columns))),
        "bsr": scipy.sparse.bsr_array((data.reshape(5, 1, 1), columns, [0, 3, 4, 5])),
    }[form]
    assert_allclose(solver.solve(A, B).x, np.linalg.lstsq(A.toarray().astype(float), B)[0], rtol=1e-14)
    assert A.nnz == 5


def test_pandas_is_not_imported():
    script = "import sys, solver; solver.solve([[1], [2]], [1, 2]); sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=Path(solver.__file__).parents[1], check=True)


def test_labels_are_matched_within_a_shard():
    assert_allclose(solver.solve(solver.Shards([solver.Shard(3, lambda: (FRAME, B[::-1], None))], 1)).x, 2)


@pytest.mark.parametrize("kind", [pl.Date, pl.Datetime, pl.Duration, pl.Time])
def test_a_polars_date_beside_numbers_is_refused_by_name(kind):
    frame = pl.DataFrame({"x": [1.0, 2.0, 4.0], "when": pl.Series([1, 2, 3]).cast(kind)})
    with pytest.raises(solver.InvalidProblem, match="'when' of A holds dates"):
        solver.solve(frame, [1, 2, 3])
