"""`lower` and `upper` against SciPy's bvls and nnls."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear, nnls

import solver
from benchmarks.problems import peaks, planted
from tests.solver.exact import exact_fit
from tests.solver.labelled import sharded, spread, table


def bvls(A, b, lower, upper, weights=None, ridge=0.0, intercept=False):
    w, d = np.ones(len(b)) if weights is None else weights, A.shape[1]
    A, b = (M - intercept * np.average(M, 0, w) for M in (A, b))
    M, target = np.vstack([w[:, None] ** 0.5 * A, ridge**0.5 * np.eye(d)]), np.append(w**0.5 * b, np.zeros(d))
    return lsq_linear(M, target, (lower, upper), "bvls", tol=1e-15, max_iter=50 * d).x


def assert_no_worse(A, b, lower, upper):
    found = solver.solve(A, b, lower=lower, upper=upper)
    assert found.status == "converged" and (lower <= found.x).all() and (found.x <= upper).all()
    assert_array_equal(found.active_bounds, (found.x == upper) * 1 - (found.x == lower))
    assert "faint_rows" not in [notice.code for notice in found.warnings]
    peers = [bvls(A, b, lower, upper)] + ([nnls(A, b, maxiter=10**5)[0]] if np.isinf(upper).all() else [])
    least = min(np.linalg.norm(A @ x - b) for x in peers)
    floor = 1e-13 if found.diagnostics.rank == A.shape[1] else 1e-12  # what rcond drops is not fitted
    assert np.linalg.norm(A @ found.x - b) <= least * (1 + 1e-10) + floor * np.linalg.norm(b)
    return found


@pytest.mark.parametrize("condition", [1, 1e3, 1e6, 1e11])
@pytest.mark.parametrize("residual", [0, 1e-6, 1])
def test_planted_spectra(condition, residual):
    for seed in range(3):
        A, b = planted(300, 30, condition, residual, seed)
        assert_no_worse(A, b, 0, np.inf)
        assert_no_worse(A, b, -np.random.default_rng(seed).random(30), 0.3)


@pytest.mark.parametrize(("rows", "width"), [(400, 0.7), (400, 1.7), (400, 6), (25, 1.5)])
@pytest.mark.parametrize("noise", [0, 1e-8, 1e-2])
def test_overlapping_peaks(rows, width, noise):
    for seed in range(2):
        A, b = peaks(rows, 50, width, noise, seed)
        assert_no_worse(A, b, 0, np.inf)
        assert_no_worse(A, b, 0, 0.4)


@pytest.mark.parametrize("shape", [(200, 40), (20000, 60)])
def test_an_exact_fit_puts_its_zeros_on_the_bound(shape):
    A = planted(*shape, 1e3)[0]
    x = np.maximum(np.random.default_rng(0).standard_normal(shape[1]), 0)
    found = solver.solve(A, A @ x, lower=0)
    assert found.status == "converged"
    assert_allclose(found.x, x, rtol=1e-10)


def test_small_degenerate_problems_end_at_the_minimum():
    rng = np.random.default_rng(0)
    for _ in range(100):
        n, d = rng.integers(1, 8, 2)
        A, b = rng.integers(-1, 2, (n, d)) * 1.0, rng.integers(-2, 3, n) * 1.0
        lower, upper = rng.choice([-np.inf, -1, 0], d), rng.choice([0, 1, np.inf], d)
        found = solver.solve(A, b, lower=lower, upper=upper)
        g = A.T @ (b - A @ found.x)
        assert found.status == "converged" and (lower <= found.x).all() and (found.x <= upper).all()
        assert (g[found.x < upper] < 1e-12).all() and (g[found.x > lower] > -1e-12).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"method": method} for method in ("optimal", "heavy_ball", "refreshed", "cg", "direct")),
        {"embedding": "gaussian", "sketch_size": 90, "include": "iterates,errors,residuals", "x0": np.ones(8)},
        {"method": "optimal", "start": "zero"},
        {"covariance": "hc3"},
    ],
    ids=str,
)
def test_weights_a_ridge_an_intercept_and_many_targets_by_every_method(options):
    A, b = planted(500, 8, 30, 1.0, targets=4)
    A, b, w = (A + 0.1) * np.geomspace(1, 30, 8), b * [1, 1e-3, 0, 5] - 7, np.random.default_rng(0).random(500)
    lower, upper = np.array([0.01, *[-0.1] * 6, -np.inf]), 0.2
    found = solver.solve(A, b, weights=w, ridge=0.01, intercept=True, lower=lower, upper=upper, seed=0, **options)
    expected = np.transpose([bvls(A, each, lower, upper, w, 0.01, True) for each in b.T])
    assert found.status == "converged" and set(found.active_bounds.flat) == {-1, 0, 1}
    assert found.method == options.get("method", "optimal" if "embedding" in options else "direct")
    assert_allclose(found.x, expected, atol=1e-11)
    assert_allclose(found.intercept, np.average(b - A @ expected, 0, w))


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"method": "sketch_and_solve", "sketch_size": 40}, "approximate"),
        ({"method": "optimal", "tol": 0.1}, "converged"),
        ({"tol": 0, "max_iterations": 1, "x0": np.full(20, -5.0)}, "max_iterations"),
    ],
)
def test_a_rough_answer_is_inside_the_bounds(options, status):
    A, b = planted(500, 20, 30, 1.0)
    found = solver.solve(A, b, lower=0, seed=0, **options)
    assert found.status == status and (found.x >= 0).all()
    assert_allclose(found.diagnostics.residual_norm, np.linalg.norm(A @ found.x - b))


def test_equal_bounds_fix_a_coefficient_and_loose_ones_change_nothing():
    A, b = planted(100, 4)
    found = solver.solve(A, b, lower=[0.1, None, -np.inf, -1e300], upper={0: 0.1, -1: 1e300})
    assert found.x[0] == 0.1 and found.active_bounds.tolist() == [-1, 0, 0, 0]
    assert_allclose(found.x[1:], np.linalg.lstsq(A[:, 1:], b - 0.1 * A[:, 0])[0])
    assert solver.solve(A, b, lower=1 / 3, upper=1 / 3, include="statistics").x.tolist() == [1 / 3] * 4
    twice = np.hstack([A, A])
    assert_allclose(solver.solve(twice, b, lower=-100).x, np.linalg.lstsq(twice, b)[0])


def test_every_kind_of_matrix_gives_the_same_fit():
    design, b = table(800, dependent=True)
    A, options = spread(design), {"intercept": True, "lower": -0.2, "upper": 0.5}
    x = bvls(A, b, -0.2, 0.5, intercept=True)
    for given in ((A, b), (design, b), (scipy.sparse.csr_array(A), b), (sharded(design, b),)):
        found = solver.solve(*given, **options)
        assert (found.status, [notice.code for notice in found.warnings]) == ("converged", ["rank_deficient"])
        assert_allclose(A @ found.x + found.intercept, A @ x + (b - A @ x).mean(), atol=1e-9)
    single = A.astype(np.float32)
    assert_allclose(*(solver.solve(M, b, ridge=1, **options).x for M in (single, single.astype(float))))


@pytest.mark.parametrize("method", ["auto", "optimal"])
def test_every_digit_of_the_free_coefficients(method):
    A, b = planted(120, 6, 1e3, 1.0, targets=2)
    found = solver.solve(A, b, lower=0, intercept=True, precision="extended", method=method)
    assert found.status == "converged" and found.active_bounds.any()
    assert (found.error_bounds <= 2 * np.spacing(found.x)).all()
    for j, free in enumerate(found.active_bounds.T == 0):
        x, intercept = exact_fit(A[:, free], b[:, j], intercept=True)
        assert (found.x[free, j].tolist(), found.intercept[j]) == (x.tolist(), intercept)
    found = solver.solve(A, A @ [1, 0, 2, 0, 3, 0], lower=0, precision="extended", method=method)
    assert (found.status, found.error_bounds) == ("stalled", None)
    assert any("at its bound" in notice.message for notice in found.warnings)


def test_faint_columns_leave_their_bounds_too():
    A, b = planted(200, 8, 3, 1.0)
    assert_allclose(solver.solve(A, b, lower=0, ridge=1e40, intercept=False).x, np.maximum(A.T @ b, 0) / 1e40)
    A[:100, :4] = A[100:, 4:] = 0
    found = solver.solve(A, b, lower=0, weights=np.repeat([1, 1e-40], 100))
    assert found.status == "converged"
    assert_allclose(found.x, nnls(A, b)[0])


@pytest.mark.parametrize("covariance", ["classical", "hc1", "hc3"])
def test_statistics_take_what_is_at_a_bound_as_fixed(covariance):
    A, b = planted(200, 6, 3, 1.0, targets=3)
    found = solver.solve(A, b, lower=0.1, intercept=True, include="statistics", covariance=covariance)
    assert [notice.code for notice in found.warnings] == ["held_at_bounds"]
    ours = found.statistics
    for j, free in enumerate(found.active_bounds.T == 0):
        peer = sm.OLS(b[:, j] - 0.1 * A[:, ~free].sum(axis=1), sm.add_constant(A[:, free], prepend=False))
        peer = peer.fit(cov_type="nonrobust" if covariance == "classical" else covariance, use_t=True)
        assert_allclose([*ours.standard_errors[free, j], ours.intercept_standard_error[j]], peer.bse)
        assert_allclose(ours.p_values[free, j], peer.pvalues[:-1])
        assert np.isnan(ours.standard_errors[~free, j]).all() and ours.degrees_of_freedom[j] == peer.df_resid


@pytest.mark.parametrize(
    "lower",
    [
        "area:9,town[b]:8,town:7",
        '{"town[b]": 8, "area": 9, "town": 7, "a,b:c": null}',
        '"a,b:c:-inf", 0:9, town[a]:7, -1:8',
        "9,null,7,8",
        pd.Series({"town[b]": 8, "area": 9, "town[a]": 7}),
        np.array([9, -np.inf, 7, 8]),
    ],
    ids=range(6),
)
def test_every_way_to_write_them(lower):
    frame = pd.DataFrame(np.eye(4), columns=["area", "a,b:c", "town[a]", "town[b]"])
    assert solver.solve(frame, np.ones(4), lower=lower).x.tolist() == [9, 1, 7, 8]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lower": {"age": 2}, "upper": 1}, "'age' cross: lower is 2.0 and upper is 1.0"),
        ({"lower": "aera:0"}, "'aera', which is no column of A. Did you mean 'area'"),
        ({"upper": "town[a]:0"}, "reference level"),
        ({"upper": [1, 2]}, "upper has 2 bounds, but A has 3"),
        ({"lower": np.nan}, "nan is not a number"),
        ({"lower": [[0], [0], [0]]}, "is not a number"),
        ({"lower": '{"area": 0'}, "not valid JSON"),
        ({"lower": "area:0,1"}, "has no name"),
        ({"lower": "area:0,area:1"}, "two bounds"),
        ({"lower": 1e200}, "forces a fit"),
        ({"lower": 0, "b": [1j, 0, 0]}, "lower and upper .* complex"),
    ],
)
def test_refusals(options, words):
    frame = pd.DataFrame(np.eye(3), columns=["area", "age", "town[b]"])
    with pytest.raises(solver.InvalidProblem, match=words):
        solver.solve(frame, **{"b": np.ones(3)} | options)


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-3])
@pytest.mark.parametrize(("make", "level"), [(planted, 9e4), (peaks, 1.55)])
def test_a_gram_matrix_finds_the_active_set_past_where_it_would_give_statistics(make, level, noise):
    A, b = make(16_000, 120, level, noise)
    found = solver.solve(A, b, lower=0)
    assert (found.status, found.diagnostics.factorization) == ("converged", "cholesky64")
    R = np.linalg.qr(np.column_stack([A, b]), mode="r")
    assert_allclose(A @ found.x, A @ nnls(R[:, :-1], R[:, -1], maxiter=10**5)[0], atol=1e-13 * np.linalg.norm(b))


@pytest.mark.parametrize("intercept", [False, True])
def test_free_coefficients_that_trade_against_each_other_have_no_standard_error(intercept):
    rng = np.random.default_rng(0)
    numbers, levels = rng.standard_normal((90, 2)), np.eye(3)[np.arange(90) % 3]
    A = np.column_stack([numbers, levels] + [np.ones(90)] * (not intercept))
    b = A[:, :5] @ [-1, 1, 1, 2, 3] + rng.standard_normal(90)
    found = solver.solve(A, b, lower={0: 0, 2: -50, 3: -50}, intercept=intercept, include="statistics")
    ours, peer = found.statistics, sm.OLS(b, A[:, 1:5]).fit()
    assert found.active_bounds.tolist() == [-1] + [0] * (A.shape[1] - 1)
    assert_allclose(ours.standard_errors, [np.nan, peer.bse[0]] + [np.nan] * (A.shape[1] - 2))
    assert not intercept or np.isnan(ours.intercept_standard_error)
    assert "undetermined" in [notice.code for notice in found.warnings]


def test_all_the_levels_of_a_column_whose_name_has_brackets():
    frame = pd.DataFrame(np.eye(3), columns=["size[m][1]", "size[m][2]", "age"])
    assert solver.solve(frame, np.zeros(3), lower="size[m]:1").x.tolist() == [1, 1, 0]
