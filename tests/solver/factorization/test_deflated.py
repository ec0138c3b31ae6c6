"""Zero and dependent columns on the Cholesky routes, against LAPACK's SVD."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import solver
from benchmarks.problems import BackwardError, planted
from tests.solver.labelled import sharded, shortest, spread


def nested(rows=20_000):
    """Three whole sets of indicators with rare levels, of which one nests in another."""
    rng = np.random.default_rng(0)
    plane, month = (np.append(np.arange(k), (k * rng.random(rows - k) ** 4).astype(int)) for k in (150, 12))
    parts = [solver.Indicators(plane // 15, 10), rng.standard_normal((rows, 2)) + 40, solver.Indicators(plane, 150)]
    design = solver.Design([*parts, solver.Indicators(rng.permutation(month), 12)])
    return design, design @ rng.standard_normal(design.shape[1]) + rng.standard_normal(rows), rng.random(rows)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["codes", "sparse", "complex", "shards"])
def test_dependent_indicators_take_no_qr_of_all_the_rows(kind, intercept):
    design, b, w = nested()
    A = spread(design) * (np.exp(1j * np.arange(174)) if kind == "complex" else 1)
    given = {"codes": (design, b), "shards": (sharded(design, b, w),)}.get(kind) or (scipy.sparse.csr_array(A), b)
    found = solver.solve(*given, weights=None if kind == "shards" else w, intercept=intercept, include="statistics")
    x, constant = shortest(A, b, w, intercept)
    assert (found.status, found.diagnostics.factorization) == ("converged", "cholesky64")
    assert found.diagnostics.rank == 174 - 11 - intercept
    assert_allclose([*found.x, found.intercept or 0], [*x, constant], atol=1e-9)
    assert np.flatnonzero(np.isfinite(found.statistics.standard_errors)).tolist() == [10, 11]


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 1e-9, 1e-11])
def test_a_near_dependence_is_not_taken_for_one(gap):
    design, b, _ = nested()
    A = spread(design)[:, 10:162]
    A = np.column_stack([A, A[:, 5] + A[:, 6] + gap * np.random.default_rng(1).standard_normal(len(A))])
    found = solver.solve(scipy.sparse.csr_array(A), b)
    assert (found.status, found.diagnostics.rank) == ("converged", A.shape[1])
    assert BackwardError(A)(b, found.x) <= 1e-15


@pytest.mark.parametrize(("d", "condition", "factorization"), [(200, 10, "cholesky32"), (80, 1e4, "cholesky64")])
@pytest.mark.parametrize("method", ["auto", "optimal"])
@pytest.mark.parametrize("intercept", [False, True])
def test_idle_columns_leave_the_route_as_it_was(d, condition, factorization, method, intercept):
    A, b = planted(30_000, d, condition)
    whole = np.insert(A, [0, 40, d], [0, 0.1 * intercept, 0], axis=1)
    found, plain = (solver.solve(M, b, method=method, intercept=intercept, seed=0) for M in (whole, A))
    assert (found.status, found.diagnostics.rank) == ("converged", d)
    assert (found.diagnostics.factorization, found.diagnostics.copy) == (factorization, plain.diagnostics.copy)
    assert [notice.code for notice in found.warnings] == ["rank_deficient"] and not found.x[[0, 41, d + 2]].any()
    assert_allclose(np.delete(found.x, [0, 41, d + 2]), shortest(A, b, None, intercept)[0], rtol=1e-8)
