"""Problems on which a backward stable answer can still be a wrong one."""

import dask.array
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose

import solver
from tests.solver.exact import exact_fit

KINDS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "dask": lambda A: dask.array.from_array(A, chunks=(len(A) // 2, -1)),
}
WAYS = [("dense", "auto"), ("dense", "optimal"), ("sparse", "auto"), ("sparse", "cg"), ("dask", "auto")]


@pytest.fixture(params=WAYS, ids="-".join)
def solve(request):
    def converged(A, b, **options):
        found = solver.solve(KINDS[request.param[0]](A), b, method=request.param[1], seed=0, **options)
        assert found.status == "converged"
        return found

    return converged


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def codes(found):
    return {warning.code for warning in found.warnings} - {"exact_start", "rate_is_a_bound"}


def centred_fit(A, b):
    return np.linalg.lstsq(A - A.mean(0), b - b.mean(0), rcond=1e-9)[0]


@pytest.mark.parametrize("size", [1, 1e-200, 1e200, 1j])
@pytest.mark.parametrize("ridge", [0, 1e-30])
def test_a_column_that_is_constant_but_for_rounding(solve, size, ridge):
    A = np.column_stack([np.arange(1.0, 7), np.array([0.3, 0.1 + 0.2, 0.3, 0.1 + 0.2, 0.3, 0.3]) * size])
    found = solve(A, [3.1, 4.8, 7.2, 8.9, 11.1, 12.9], intercept=True, ridge=ridge)
    assert_allclose([*found.x, found.intercept], [34.8 / 17.5, 0, 1.04], rtol=1e-13, atol=1e-180)
    assert codes(found) >= {"rank_deficient"} or (ridge and size == 1e-200)


@pytest.mark.parametrize(("n", "d"), [(50, 3), (12000, 60)])
@pytest.mark.parametrize("relative", ["kelvin", "shares", "constant"])
def test_centring_does_not_promote_rounding_to_signal(solve, rng, n, d, relative):
    A, b = rng.standard_normal((n, d)), rng.standard_normal(n)
    meant = A.copy()
    if relative == "kelvin":
        meant[:, :2] = A[:, :1] * 1e-3
        A[:, :2] = meant[:, :2] + [20, 293.15]
    elif relative == "shares":
        A = meant = (1e5 + A) / (1e5 + A).sum(axis=1, keepdims=True)
    else:
        A[:, 1], meant[:, 1] = 0.7 * A[:, 0] / A[:, 0], 0
    found, x = solve(A, b, intercept=True), centred_fit(meant, b)
    assert_allclose(found.x, x, atol=1e-8 * np.abs(x).max())
    assert codes(found) == {"rank_deficient"} and found.diagnostics.rank == d - 1


@pytest.mark.parametrize(("start", "step"), [(1.7e9, 1e-3), (1.7e12, 1), (1.7e18, 1e6)])
def test_timestamps_still_count_beside_a_dependence(solve, rng, start, step):
    t, other, b = start + step * np.arange(1000), rng.standard_normal(1000), rng.standard_normal(1000)
    alone = solve(np.column_stack([t, other]), b, intercept=True)
    found = solve(np.column_stack([t, other, other + 1e4]), b, intercept=True)
    assert not codes(alone) and ": 1, 2" in found.warnings[0].message
    assert_allclose(alone.x, exact_fit(np.column_stack([t, other]), b, intercept=True, digits=60)[0], rtol=1e-10)
    assert_allclose(found.x, alone.x[[0, 1, 1]] / [1, 2, 2], rtol=1e-9)


def test_a_variation_that_may_be_rounding_is_fitted_with_a_warning(solve, rng):
    celsius, b = rng.normal(20, 5, 200), rng.standard_normal(200)
    single = np.column_stack([b**2, celsius, celsius + 273.15]).astype(np.float32)
    for A, named in (single, "1, 2"), (np.column_stack([celsius, 1 + 1e-14 * b**2]), "1"):
        found = solve(A, b, intercept=True)
        assert codes(found) == {"ill_conditioned"} and f"values: {named}." in found.warnings[0].message
    assert not codes(solve(single[:, :2], b, intercept=True))


def test_an_rcond_of_zero_keeps_the_last_bit(solve):
    bits = np.array([0.0, 1, 0, 1, 1, 0])
    assert_allclose(solve(1 + bits[:, None] * 2.0**-52, bits, intercept=True, rcond=0).x, 2.0**52)


@pytest.mark.parametrize("size", [1e15, 1e20, 1e100])
@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize("turn", [1, 1 + 2j])
def test_groups_of_far_different_weight_each_get_their_own_fit(solve, rng, size, by_hand, turn):
    parts = [(turn * rng.standard_normal((40, 2)), rng.standard_normal((40, 2))) for _ in range(3)]
    A, b = scipy.linalg.block_diag(*(part[0] for part in parts)), np.vstack([part[1] for part in parts])
    w = np.repeat([size, 1 / size, 1], 40)[:, None]
    found = solve(A * w**0.5, b * w**0.5) if by_hand else solve(A, b, weights=w)
    assert_allclose(found.x, np.vstack([np.linalg.lstsq(*part)[0] for part in parts]), rtol=1e-11)
    assert not codes(found)


@pytest.mark.parametrize("method", ["auto", "optimal", "heavy_ball", "refreshed", "direct"])
@pytest.mark.parametrize("repeated", [False, True])
def test_a_light_group_in_a_large_problem(rng, method, repeated):
    parts = [(rng.standard_normal((6000, 30)), rng.standard_normal(6000)) for _ in range(2)]
    parts = [(A[:, [*range(29), 0]] if repeated else A, b) for A, b in parts]
    A, b = scipy.linalg.block_diag(*(part[0] for part in parts)), np.concatenate([part[1] for part in parts])
    found = solver.solve(A, b, weights=np.repeat([1e20, 1e-20], 6000), method=method, seed=0)
    assert_allclose(found.x, np.concatenate([np.linalg.lstsq(*part)[0] for part in parts]), atol=1e-13)
    assert codes(found) - {"safeguard"} == ({"rank_deficient"} if repeated else set())


def test_a_light_group_that_there_are_no_steps_left_for_is_named(rng):
    A, b = scipy.linalg.block_diag(*rng.standard_normal((2, 900, 2))), rng.standard_normal(1800)
    found = solver.solve(A, b, weights=np.repeat([1e20, 1e-20], 900), method="direct", max_iterations=0)
    assert codes(found) == {"faint_rows"} and ": 2, 3." in found.warnings[0].message


def test_an_outlier_that_drowns_the_other_rows_brings_a_warning(solve, rng):
    A, b = rng.standard_normal((100, 3)), rng.standard_normal(100)
    A[7, 0] = b[7] = 9.97e36
    assert codes(solve(A, b, intercept=True)) == {"faint_rows"}


@pytest.mark.parametrize("intercept", [False, True])
def test_coefficients_that_are_truly_zero_bring_no_warning(solve, rng, intercept):
    A, level = rng.standard_normal((600, 4)), np.arange(600) % 4
    assert not codes(solve(A, 2 * A[:, 0], intercept=intercept))
    dummies = np.eye(4)[level][:, int(intercept) :]
    found = solve(dummies, rng.poisson(3, 600) * (level == 2), intercept=intercept)
    assert not codes(found) and abs(found.x[-1]) < 1e-14


def test_a_huge_ridge_leaves_every_digit(solve, rng):
    A, b = rng.standard_normal((100, 3)), rng.standard_normal(100)
    assert_allclose(solve(A, b, ridge=1e40, intercept=True).x, (A - A.mean(0)).T @ b / 1e40, rtol=1e-11)


@pytest.mark.parametrize("ridge", [1e-12, 1e-6, 1e-2])
@pytest.mark.parametrize("columns", [[0, 1, 2, 3], [0, 1, 2, 3, 3], [0, 1, 3]])
def test_r_squared_with_a_ridge_is_about_the_mean_if_the_columns_can_fit_one(solve, rng, ridge, columns):
    A = np.column_stack([np.eye(3)[np.arange(300) % 3], rng.standard_normal(300)])
    b, A = 100 + A[:, 0] + rng.standard_normal(300), A[:, columns]
    found = solve(A, b, ridge=ridge, include="statistics")
    total = np.sum((b - b.mean() * (2 in columns)) ** 2)
    assert_allclose(found.statistics.r_squared, 1 - np.sum((b - A @ found.x) ** 2) / total)
    assert_allclose(found.statistics.r_squared, sm.OLS(b, A[:, : len(set(columns))]).fit().rsquared, atol=1e-3)


@pytest.mark.parametrize(("n", "d"), [(60, 3), (12000, 60)])
@pytest.mark.parametrize(("size", "ridge"), [(1e9, 1e-8), (1e6, 1e-8), (1e3, 1e-8), (1, 1e-12), (1e3, 1e-4)])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_small_ridge_tends_to_the_minimum_norm(solve, rng, n, d, size, ridge, intercept):
    A, b = size * rng.uniform(1, 2, (n, d)), size * rng.standard_normal(n)
    A[:, 2] = A[:, 0] + A[:, 1]
    x = centred_fit(A, b) if intercept else np.linalg.lstsq(A, b, rcond=1e-9)[0]
    found = solve(A, b, ridge=ridge, intercept=intercept)
    assert_allclose(found.x, x, atol=1e-9)
    assert codes(found) == {"rank_deficient"}


def test_a_ridge_beside_a_dependence_still_acts_on_a_small_column(solve, rng):
    A, b = rng.integers(0, 2**20, (60, 4)).astype(float), rng.standard_normal(60)
    A[:, 2], A[:, 3] = A[:, 0] + A[:, 1], A[:, 3] * 1e-11
    assert_allclose(solve(A, b, ridge=1e-8).x, exact_fit(A, b, ridge=1e-8)[0], rtol=1e-10)


def test_a_tiny_ridge_on_a_wide_matrix(rng):
    A, b = 1e6 * rng.standard_normal((5, 12)), rng.standard_normal(5)
    assert_allclose(solver.solve(A, b, ridge=1e-12).x, np.linalg.lstsq(A, b)[0], rtol=1e-11)


@pytest.mark.parametrize("ridge", [0, 1e-9])
@pytest.mark.parametrize("wobble", [0, 1e-16])
def test_a_constant_column_has_no_standard_error(solve, rng, ridge, wobble):
    t, b = rng.standard_normal((2, 50))
    found = solve(np.column_stack([t, 0.3 + wobble * b]), b, intercept=True, ridge=ridge, include="statistics")
    errors, peer = found.statistics, sm.OLS(b, sm.add_constant(t)).fit().bse
    assert_allclose([errors.intercept_standard_error, *errors.standard_errors], [*peer, np.nan])
    assert "undetermined" in codes(found)


@pytest.mark.parametrize("relative", ["repeated", "dummies", "kelvin"])
def test_only_what_the_data_determine_has_a_standard_error(solve, rng, relative):
    t, b, flag = *rng.standard_normal((2, 50)), np.arange(50.0) % 2
    other = {"repeated": 3 * flag, "dummies": 1 - flag, "kelvin": flag + 273.15}[relative]
    errors = solve(np.column_stack([t, flag, other]), b, intercept=True, include="statistics").statistics
    peer = sm.OLS(b, sm.add_constant(np.column_stack([t, flag]))).fit().bse
    assert_allclose(errors.standard_errors, [peer[1], np.nan, np.nan])
    assert_allclose(errors.intercept_standard_error, peer[0] if relative == "repeated" else np.nan)
