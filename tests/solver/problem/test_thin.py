"""A thin A: one pass gives the scaling and the normal equations, and a solve takes three."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import solver
from benchmarks.problems import BackwardError, planted
from solver.matrices.base import Part
from solver.problem.convert import make_block
from solver.problem.cross_products import cross_products
from solver.problem.equilibration import equilibrate
from solver.problem.known_sums import KnownSums
from solver.problem.rows import InMemory, Outline
from solver.problem.thin import equilibrate_thin
from tests.solver.kernels.test_kernels import LAYOUTS, matrix_of

N = 120_000


@pytest.mark.parametrize("layout", [*LAYOUTS, "labels"])
def test_cross_products_match_their_formula(layout, loops):
    rng = np.random.default_rng(0)
    shapes = [(1, 1), (255, 4), (257, 5), (9000, 31), (700, 100)]
    for shape, dtype, weighted in itertools.product(shapes, "fd", [0, 1]):
        matrix, values = matrix_of(layout, rng.standard_normal(shape).astype(dtype), loops)
        n, d = values.shape
        sqrt_weights, scale = rng.random(n * weighted), rng.random(d)
        shift = rng.standard_normal(d) * matrix.shiftable(sqrt_weights)
        V = (values - shift) * scale * (sqrt_weights[:, None] if weighted else 1)
        products, magnitudes = cross_products([Part(matrix, shift, scale)], sqrt_weights)
        assert_allclose(products, V.T @ V, rtol=1e-12, atol=1e-12 * n)
        assert_allclose(magnitudes, abs(V).sum(axis=0), rtol=1e-12)


def rows_of(A, B, weights=None):
    return InMemory(Outline((len(A),), A.shape[1], B.shape[1]), make_block(A, B, weights, np.float64))


@pytest.mark.parametrize(("weighted", "ridge"), [(False, 0.0), (True, 0.0), (True, 3.0)])
@pytest.mark.parametrize("intercept", [False, True])
def test_one_pass_gives_the_sums_of_three(intercept, weighted, ridge):
    rng = np.random.default_rng(0)
    n = 5000
    rare, trend = np.arange(n) == 0, 1.7e9 + np.arange(n)
    A = np.column_stack([rng.standard_normal((n, 3)) * [1, 1e-30, 1e30], rare, trend, np.full(n, 0.1), np.zeros(n)])
    B = rng.standard_normal((n, 2)) + np.array([0, 1e6])
    weights = rng.integers(0, 4, n) + rare if weighted else None
    rows = rows_of(A, B, weights)
    system, with_sums = equilibrate_thin(rows, intercept, ridge, None)
    assert isinstance(with_sums, KnownSums) and rows.passes == 1

    usual = equilibrate(rows, intercept, ridge)
    assert_array_equal(system.scaling.scale, usual.scaling.scale)
    assert_allclose(system.scaling.norms, usual.scaling.norms, rtol=1e-11)
    block = rows.block
    scaled = block.slab(block.parts(system.scaling, system.targets), 0, n)
    products = scaled[:, :-2].T @ scaled
    assert_allclose(with_sums.gram(float), np.triu(products[:, :-2]), atol=3e-15)
    assert_allclose(with_sums.normal_rhs(float), products[:, -2:], atol=3e-15)


@pytest.mark.parametrize("kind", ["an outlier in the sample", "huge", "tiny"])
def test_sums_that_cannot_be_trusted_are_taken_again(kind):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2_000_000 if kind.startswith("an") else N, 2))
    A[0, 0] = 1e4
    size = {"huge": 1e200, "tiny": 1e-200}.get(kind, 1)
    b = A @ [2, 3] + 5
    system, with_sums = equilibrate_thin(rows_of(A * size, b[:, None]), True, 0.0, None)
    assert with_sums is system
    found = solver.solve(A * size, b, intercept=True)
    assert found.status == "converged"
    assert_allclose([*found.x * size, found.intercept], [2, 3, 5], rtol=1e-13)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("d", [2, 10, 50])
def test_a_thin_problem_takes_three_reads_and_is_backward_stable(d, order):
    A, b = planted(2_000_000 // d, d)
    found = solver.solve(np.asarray(A, order=order), b)
    assert found.status == "converged" and found.diagnostics.passes <= 3
    assert BackwardError(A)(b, found.x) < 1e-15
    assert_allclose(found.x, np.linalg.lstsq(A, b)[0], rtol=1e-12)


@pytest.mark.parametrize("condition", [1e4, 1e7, 1e12])
def test_an_ill_conditioned_one_is_as_accurate_as_qr(condition):
    A, b = planted(N, 10, condition)
    found = solver.solve(A, b)
    assert found.status == "converged" and BackwardError(A)(b, found.x) < 1e-15


def test_a_stored_one_forms_its_gram_matrix_once_for_a_loose_tolerance():
    found = []
    for condition in 10, 1e4:
        A, b = planted(N, 20, condition)
        context = solver.Context(cache=solver.FactorCache(2**20), cache_key="A")
        found.append(solver.solve(A, b, tol=1e-4, method="direct", context=context).diagnostics)
    assert [each.factorization for each in found] == ["cholesky64", "cholesky64"]
    assert found[0].passes == found[1].passes


def test_statistics_on_sorted_shards_some_of_them_sparse():
    rng = np.random.default_rng(0)
    A = np.column_stack([2000 + np.arange(N) / N, rng.standard_normal((N, 4)), rng.random(N) < 0.01])
    b, weights = A @ np.arange(6) + rng.standard_normal(N), rng.random(N)
    expected = sm.WLS(b, sm.add_constant(A - A.mean(axis=0), prepend=False), weights).fit()
    for convert in np.asarray, scipy.sparse.csr_array:
        halves = [(A[: N // 2], b[: N // 2], weights[: N // 2]), (convert(A[N // 2 :]), b[N // 2 :], weights[N // 2 :])]
        shards = solver.Shards([solver.Shard(N // 2, lambda half=half: half) for half in halves], 6)
        found = solver.solve(shards, intercept=True, include="statistics")
        assert_allclose(found.x, expected.params[:-1], rtol=1e-9)
        assert_allclose(found.statistics.standard_errors, expected.bse[:-1], rtol=1e-9)


@pytest.mark.parametrize("name", ["A", "b"])
def test_a_value_that_is_not_finite_is_placed(name):
    data = {"A": np.random.default_rng(0).standard_normal((N, 10)), "b": np.ones((N, 4))}
    data[name][N - 1, 3] = np.inf
    with pytest.raises(solver.InvalidProblem, match=f"{name} has Inf at row {N - 1}, column 3"):
        solver.solve(**data, intercept=True)
