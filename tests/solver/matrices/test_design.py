"""A `Design` gives the answers of the same matrix spread out."""

import pickle
import tracemalloc
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import solver
from solver import Columns, Design, Indicators
from solver.core.options import EmbeddingName, MethodName
from tests.solver.labelled import sharded, shortest, spread, table


def assert_solves(found, A, b, **problem):
    x, intercept = shortest(spread(A), b, **problem)
    assert found.status == "converged"
    assert_allclose(found.x, x, atol=1e-8)
    assert_allclose(0 if found.intercept is None else found.intercept, intercept, atol=1e-7)


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in get_args(MethodName) if name != "sketch_and_solve"]
    + [{"embedding": name, "sketch_size": 200} for name in get_args(EmbeddingName)],
    ids=str,
)
def test_every_method_and_embedding(options, dependent):
    A, b = table(dependent=dependent)
    assert_solves(solver.solve(A, b, intercept=True, seed=0, **options), A, b, intercept=True)


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("method", ["auto", "optimal"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [0, 0.5])
@pytest.mark.parametrize("b_kind", ["one", "two", "complex"])
def test_with_weights_in_memory_and_in_shards(dependent, method, intercept, ridge, b_kind):
    A, b = table(dependent=dependent)
    b = {"one": b, "two": np.c_[b, b[::-1]], "complex": b + 1j * b[::-1]}[b_kind]
    w = np.random.default_rng(1).integers(0, 4, len(b)) / 3
    options = {"method": method, "intercept": intercept, "ridge": ridge, "seed": 0, "include": "residuals"}
    for found in solver.solve(A, b, weights=w, **options), solver.solve(sharded(A, b, w, dtype=b.dtype), **options):
        assert_solves(found, A, b, weights=w, intercept=intercept, ridge=ridge)
        assert_allclose(found.residuals, b - A @ found.x - (found.intercept if intercept else 0), atol=1e-9)


def test_every_digit_the_cache_and_the_spectrum():
    A, b = table()
    exact = [solver.solve(M, b, intercept=True, precision="extended") for M in (A, spread(A))]
    assert exact[0].status == "converged"
    assert_array_equal(exact[0].x, exact[1].x)
    context = solver.Context(cache=solver.FactorCache(2**24), cache_key="A")
    first, again = (solver.solve(A, b, context=context) for _ in range(2))
    assert again.diagnostics.factor_reused
    assert_array_equal(first.x, again.x)
    draws = [solver.draw_spectrum(M, embedding="srht", sketch_size=200, seed=0) for M in (A, spread(A))]
    assert_allclose(draws[0].eigenvalues, draws[1].eigenvalues, rtol=1e-8)


def test_parts_of_every_type_and_none():
    rng = np.random.default_rng(0)
    codes, b = Indicators(rng.integers(-1, 4, 200).astype(np.int8), 4), rng.standard_normal(200)
    numbers = [rng.random((200, 20), np.float32), rng.integers(0, 9, (200, 2)), rng.random((200, 1)) * 1j]
    nothing = [Indicators(np.full(200, -1), 0), np.empty((200, 0))]
    for parts in [codes], [*nothing, codes, numbers[0]], numbers[:2], [numbers[1], *nothing], [*numbers, codes]:
        A = pickle.loads(pickle.dumps(Design(parts)))
        assert_solves(solver.solve(A, b, intercept=True), A, b, intercept=True)
        x = rng.standard_normal((A.shape[1], 2))
        assert_allclose(A @ x, spread(A) @ x, atol=1e-12)
    assert_solves(solver.solve(codes, b), Design([codes]), b)


def test_memory_does_not_grow_with_rows_times_levels():
    rng, rows, levels = np.random.default_rng(0), 200_000, 400
    A, b = Design([rng.random((rows, 1)), Indicators(rng.integers(0, levels, rows), levels)]), rng.random(rows)
    solver.solve(*table(), covariance="hc1")
    tracemalloc.start()
    solver.solve(A, b, intercept=True, covariance="hc1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < solver.working_memory(A, b, solver.Options(intercept=True, covariance="hc1"))
    assert peak < 8 * rows * levels / 8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Indicators([0, 3], 3), "code 3 at row 1"),
        (lambda: Indicators([-2], 3), "code -2 at row 0"),
        (lambda: Indicators(np.array([2**32], np.uint64), 3), "code 4294967296"),
        (lambda: Indicators([0.5], 3), "must be integers"),
        (lambda: Indicators([[0]], 3), "1-D codes"),
        (lambda: Indicators([0], 1.5), "whole width"),
        (lambda: Indicators(np.ma.array([0, 0], mask=[0, 1]), 1), "masked code at row 1"),
        (lambda: Design([np.ones((2, 1)), Indicators([0], 1)]), "from 1 to 2 rows"),
        (lambda: Design([np.ones(2)]), "Part 0 of Design must be a 2-D array"),
        (lambda: Design([np.array([["a"]])]), "must hold numbers"),
        (lambda: Design([Indicators([0], 2)]) @ np.ones(3), "x has shape"),
        (lambda: solver.solve(Design([]), np.ones(1)), "at least one row"),
        (
            lambda: solver.solve(Design([Indicators([0, 1], 2), Columns([np.array([1, np.nan])])]), np.ones(2)),
            "NaN at row 1, column 2",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(solver.InvalidProblem, match=message):
        make()
