"""Solves that run on a compact copy of A."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import solver
from benchmarks.problems import BackwardError, planted
from solver.embeddings.base import Embedding

N, D = 30_000, 200
SKETCH = {"method": "optimal", "sketch_size": 10 * D, "seed": 0}


@cache
def problem(condition=10.0, **more):
    A, b = planted(N, D, condition, **more)
    return A, b, BackwardError(A)


@pytest.fixture
def sketches(monkeypatch):
    """Grows by one for each sketch of A."""
    drawn, sketch = [], Embedding.sketch

    def counted(self, system, dtype, with_A=True):
        drawn.extend([self.m] * with_A)
        return sketch(self, system, dtype, with_A)

    monkeypatch.setattr(Embedding, "sketch", counted)
    return drawn


@pytest.mark.parametrize(
    ("condition", "copy"), [(10, "int16"), (450, "int16"), (2e3, "int16"), (1e5, "int32"), (3e6, "int32"), (1e10, None)]
)
def test_most_steps_read_the_copy_at_the_predicted_rate_and_no_sketch_is_wasted(condition, copy, sketches):
    A, b, true = problem(condition)
    found = solver.solve(A, b, **SKETCH)
    steps = found.diagnostics
    assert (found.status, found.finished_by, steps.copy, len(sketches)) == ("converged", "optimal", copy, 1)
    assert true(b, found.x) < 1e-15
    assert found.rates.observed == pytest.approx(found.rates.predicted, rel=0.15)
    assert 0 < steps.exact_steps <= steps.iterations / 3 if copy else steps.exact_steps == steps.iterations
    assert (f"an {copy} copy" in found.reason) == bool(copy)


@pytest.mark.parametrize("more", [{"coherent": True}, {"residual": 1e3}, {"residual": 0}, {"targets": 2}])
@pytest.mark.parametrize("method", ["optimal", "heavy_ball", "cg"])
def test_other_problems_and_methods(more, method):
    A, b, true = problem(**more)
    found = solver.solve(A, b, **SKETCH | {"method": method})
    assert (found.status, found.finished_by, found.diagnostics.copy) == ("converged", method, "int16")
    assert true(b, found.x) < 1e-15
    assert found.rates.observed < 1.3 * found.rates.predicted


def test_the_iterates_are_those_of_the_recurrence_on_A_itself():
    A, b, _ = problem()
    options = SKETCH | {"start": "zero", "include": "errors,iterates"}
    rough, bare = solver.solve(A, b, **options), solver.solve(A, b, tol=0, max_iterations=20, **options)
    assert (rough.diagnostics.copy, bare.diagnostics.copy) == ("int16", None)
    assert_allclose([step.error for step in rough.history[:21]], [step.error for step in bare.history], rtol=0.2)
    residuals = np.linalg.norm(b - rough.iterates @ A.T, axis=1)
    assert_allclose([step.residual_norm for step in rough.history], residuals, rtol=1e-3)


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda A: solver.Columns(list(A.T))])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_weights_a_ridge_and_an_intercept_on_columns_far_from_zero(layout, dtype):
    rng = np.random.default_rng(0)
    A = (problem()[0] * 10.0 ** rng.integers(0, 8, D) + rng.normal(0, 1, D)).astype(dtype)
    b, w = problem()[1] + 7, rng.uniform(0, 1, N) * (rng.random(N) < 0.9)
    found = solver.solve(layout(A), b, weights=w, ridge=1e-3, intercept=True, **SKETCH)
    centred, root = A - np.average(A.astype(float), 0, w), np.sqrt(w)
    stacked = np.vstack([centred * root[:, None], 1e-3**0.5 * np.eye(D)])
    assert (found.status, found.diagnostics.copy) == ("converged", "int16")
    assert BackwardError(stacked)(np.append((b - np.average(b, 0, w)) * root, np.zeros(D)), found.x) < 1e-15


def test_a_copy_that_the_weights_make_too_coarse_is_not_used():
    A, b, true = problem()
    sizes = 10.0 ** np.random.default_rng(0).integers(-6, 7, N)
    found = solver.solve(A * sizes[:, None], b * sizes, weights=sizes**-2, **SKETCH)
    assert (found.status, found.diagnostics.copy) == ("converged", None)
    assert true(b, found.x) < 1e-15


@pytest.mark.parametrize("rows", ["repeated column", "sum to zero"])
def test_the_rounding_of_the_copy_does_not_hide_a_null_space(rows):
    rng, (A, b, _) = np.random.default_rng(0), problem()
    if rows == "repeated column":
        A = A[:, [*range(D - 1), 0]] * np.append(np.ones(D - 1), 0.3)
    else:
        # Zero lies between two codes, so every column is rounded the same way.
        A = rng.permuted(np.tile([-1.0] * 46 + [2.3] * 20 + [0.0] * 134, (N, 1)), axis=1)
    found = solver.solve(A, b, **SKETCH)
    assert (found.diagnostics.rank, found.diagnostics.copy) == (D - 1, None)
    assert_allclose(found.x, np.linalg.lstsq(A, b, 1e-10)[0], atol=1e-10 * abs(found.x).max())


def test_a_bad_value_is_placed_by_the_pass_that_copies():
    A = problem()[0].copy()
    A[12_345, 77] = np.nan
    with pytest.raises(solver.InvalidProblem, match="NaN at row 12345, column 77"):
        solver.solve(A, problem()[1], **SKETCH)


def test_no_copy_is_made_that_does_not_fit():
    A, b, true = problem()
    limit = solver.working_memory(A, b, solver.Options(**SKETCH, tol=0))
    found = solver.solve(A, b, **SKETCH, context=solver.Context(limits=solver.Limits(memory_bytes=limit + 2**20)))
    assert found.diagnostics.copy is None and true(b, found.x) < 1e-15


@pytest.mark.parametrize(("room", "passes_saved"), [(2**26, 1), (2**23, 0)])
def test_a_cache_keeps_the_copy_if_it_has_room_and_the_bits_are_the_same(room, passes_saved):
    A, b, _ = problem()
    cache = solver.FactorCache(room)
    cold, warm = (solver.solve(A, b, **SKETCH, context=solver.Context(cache=cache, cache_key="A")) for _ in range(2))
    assert warm.diagnostics.factor_reused and warm.diagnostics.copy == "int16" and cache.nbytes <= room
    assert cold.diagnostics.passes - warm.diagnostics.passes == passes_saved
    assert_array_equal(cold.x, warm.x)


def test_on_disk_a_sketch_that_single_precision_cannot_factor_is_factored_again_and_not_redrawn(sketches):
    A, b, true = problem(2e3)
    parts = [solver.Shard(N // 2, lambda lo=lo: (A[lo::2], b[lo::2], None)) for lo in range(2)]
    found = solver.solve(solver.Shards(parts, D), **SKETCH)
    assert (found.diagnostics.factorization, len(sketches)) == ("cholesky64", 1)
    assert true(b, found.x) < 1e-15
