"""The F test and the covariance matrix, against statsmodels."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm

import solver
from solver import Design, Indicators
from solver.planning import offers, robust_f
from solver.reporting import level_meat
from tests.solver.labelled import eliminating, sharded, spread, table

KINDS = ["classical", "hc0", "hc1", "hc2", "hc3", "cluster"]


def peer_fit(X, b, kind, weights=1.0, groups=None):
    model = sm.WLS(b, X, weights)
    if kind == "classical":
        return model.fit()
    if kind == "cluster":
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    return model.fit(cov_type=kind.upper(), use_t=True)


def codes_of(fit):
    return [notice.code for notice in fit.warnings]


def problem(n=400, k=None, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, 4)) + np.array([0, 1, 5, 0])
    noise = (rng.standard_normal((k or 1, n)) * (1 + np.abs(A[:, 0]))).T
    b = (A @ [0.3, 0, -0.1, 0.2])[:, None] + 2 + noise
    return A, b if k else b[:, 0], rng.uniform(0.5, 2, n), rng.integers(0, 25, n)


def options_for(kind, groups):
    return {"covariance": kind, "groups": groups if kind == "cluster" else None}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("constant", ["intercept", "column", "none"])
def test_they_are_those_of_statsmodels(kind, constant):
    A, b, weights, groups = problem()
    weights[:9] = 0
    X = A if constant == "none" else np.column_stack([A, np.ones(len(A))])
    peer = peer_fit(X[9:], b[9:], kind, weights[9:], groups[9:])
    options = options_for(kind, groups) | {"intercept": constant == "intercept", "weights": weights}
    sent = A if constant == "intercept" else X
    for matrix in (sent, scipy.sparse.csr_array(sent)):
        statistics = solver.solve(matrix, b, include="covariance_matrix", **options).statistics
        np.testing.assert_allclose(statistics.covariance_matrix, peer.cov_params(), rtol=1e-9)
        np.testing.assert_allclose(statistics.covariance_root @ statistics.covariance_root.T, peer.cov_params(), 1e-9)
        np.testing.assert_allclose([statistics.f_statistic, statistics.f_p_value], [peer.fvalue, peer.f_pvalue], 1e-9)
        assert statistics.f_degrees_of_freedom.tolist() == [4, 24 if kind == "cluster" else peer.df_resid]


@pytest.mark.parametrize("kind", KINDS)
def test_f_does_not_depend_on_how_the_model_is_written(kind):
    """With a full set of indicators, with a dependent column, and with columns of condition 1e7."""
    A, b, _, groups = problem()
    dummies = np.eye(3)[np.arange(len(A)) % 3]
    expected = peer_fit(np.column_stack([A, dummies[:, 1:], np.ones(len(A))]), b, kind, groups=groups).fvalue
    mixed = A @ np.vander([1, 1.01, 1.02, 1.03])
    for columns, intercept in [((A, dummies), False), ((A, dummies, A[:, :1]), True), ((mixed, dummies[:, 1:]), True)]:
        fit = solver.solve(
            np.hstack(columns), b, intercept=intercept, include="statistics", **options_for(kind, groups)
        )
        assert fit.statistics.f_statistic == pytest.approx(expected, rel=1e-7)
        assert fit.statistics.f_degrees_of_freedom[0] == 6


def test_f_keeps_its_digits_where_almost_nothing_is_explained():
    x = np.array([-1.0, -1, 1, 1] * 8)
    b = np.array([-1.0, 1, -1, 1] * 8) + 2.0**-20 * x
    fit = solver.solve(x[:, None], b, intercept=True, include="statistics")
    assert fit.statistics.f_statistic == pytest.approx(30 * 2.0**-40, rel=1e-8)


@pytest.mark.parametrize("kind", ["classical", "hc3", "cluster"])
def test_batches_of_targets_each_get_their_own(kind):
    A, b, _, groups = problem(k=3)
    options = options_for(kind, groups) | {"intercept": True, "include": "covariance_matrix"}
    joined = solver.solve(A, b, ridge=[0, 5, 0], **options).statistics
    for target, ridge in enumerate([0, 5, 0]):
        alone = solver.solve(A, b[:, target], ridge=ridge, **options).statistics
        np.testing.assert_allclose(joined.covariance_matrix[..., target], alone.covariance_matrix, rtol=1e-10)
        np.testing.assert_allclose(joined.f_statistic[target], alone.f_statistic or np.nan, rtol=1e-10)
        assert (alone.covariance_root is None) == bool(ridge) == np.isnan(joined.covariance_root[..., target]).all()


@pytest.mark.parametrize("kind", ["classical", "hc0"])
def test_the_matrix_of_complex_data_is_hermitian(kind):
    A, b, _, _ = problem(k=2)
    A = A + 1j * A[::-1]
    b = b[:, 0] + 1j * b[:, 1]
    statistics = solver.solve(A, b, intercept=True, include="covariance_matrix", covariance=kind).statistics
    X = np.column_stack([A, np.ones(len(A))])
    P = np.linalg.pinv(X)
    squares = np.abs(b - X @ (P @ b)) ** 2
    variances = squares if kind == "hc0" else squares.sum() / (len(A) - 5)
    np.testing.assert_allclose(statistics.covariance_matrix, P * variances @ P.conj().T, rtol=1e-9)
    assert statistics.f_statistic is None and statistics.covariance_root is None


def test_a_column_that_the_ridge_overwhelms_keeps_the_digits_of_its_covariances():
    A, b, _, _ = problem()
    A *= [1e-12, 1, 1e-9, 1]
    P = np.linalg.solve(A.T @ A + 300 * np.eye(4), A.T)
    expected = P * (b - A @ (P @ b)) ** 2 @ P.T
    found = solver.solve(A, b, ridge=300, covariance="hc0", include="covariance_matrix").statistics.covariance_matrix
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_f_takes_no_pass_of_its_own_and_costs_a_small_variance_no_digits():
    A, b, _, _ = problem()
    classical = solver.solve(A, b, include="statistics")
    assert solver.solve(A, b, covariance="hc0").diagnostics.passes == classical.diagnostics.passes + 1
    # The first coefficient is the mean of rows with next to no noise, and in the meat it is a difference.
    noisy = np.arange(len(b)) % 2
    A = np.column_stack([np.ones(len(b)), noisy])
    b = b * np.where(noisy, 1, 1e-6)
    quiet = b[noisy == 0]
    found = solver.solve(A, b, covariance="hc0").statistics.standard_errors[0]
    assert found == pytest.approx(quiet.std() / len(quiet) ** 0.5, rel=1e-8, abs=0)


def test_where_there_is_no_f_a_warning_says_why(monkeypatch):
    A, b, _, groups = problem(k=9)
    alone = np.eye(len(A))[:, :2]
    monkeypatch.setattr(robust_f, "_MEAT_OPERATIONS", 0)
    monkeypatch.setattr(offers, "_plan_solve", offers._plan_solve.__wrapped__)
    for matrix, targets, options, cause in [
        (np.ones((len(A), 1)), 0, {}, "other than a constant"),
        (A, 0, {"groups": groups % 4, "intercept": True}, "there are 4"),
        (np.hstack([A, alone]), 0, {"covariance": "hc1", "intercept": True}, "variance of zero"),
        (A, slice(None), {"covariance": "hc1"}, "add include=covariance_matrix"),
    ]:
        fit = solver.solve(matrix, b[:, targets], include="statistics", **options)
        [message] = [notice.message for notice in fit.warnings if notice.code == "no_f_test"]
        assert cause in message and np.isnan([fit.statistics.f_statistic, fit.statistics.f_p_value]).all()
    assert (solver.solve(A, b, covariance="hc1", include="covariance_matrix").statistics.f_statistic > 0).all()
    assert solver.solve(A, b[:, 0], groups=groups % 5, intercept=True).statistics.f_statistic > 0


@pytest.mark.parametrize("kind", ["classical", "hc1"])
def test_an_exact_fit_has_an_infinite_f_unless_it_is_constant(kind):
    A = problem()[0]
    b = np.column_stack([A @ [1, 2, 3, 4], np.full(len(A), 7.0)])
    fit = solver.solve(A, b, intercept=True, include="covariance_matrix", covariance=kind)
    np.testing.assert_array_equal(
        [fit.statistics.f_statistic, fit.statistics.f_p_value], [[np.inf, np.nan], [0, np.nan]]
    )
    assert not fit.statistics.covariance_matrix.any() and not fit.statistics.covariance_root.any()
    assert set(codes_of(fit)) == {"exact_fit", "constant_target"}


def test_a_variance_past_the_range_of_a_float_is_warned_of():
    A, b, _, _ = problem()
    usual = solver.solve(A, b, include="covariance_matrix")
    fit = solver.solve(A * [1e-200, 1, 1, 1], b, include="covariance_matrix")
    assert "covariance_out_of_range" in codes_of(fit) and np.isfinite(fit.statistics.covariance_root).all()
    assert fit.statistics.f_statistic == pytest.approx(usual.statistics.f_statistic, rel=1e-12)


def test_the_matrix_counts_against_the_size_of_the_result():
    A = np.random.default_rng(0).standard_normal((200, 60))
    context = solver.Context(limits=solver.Limits(max_reply_values=7000))
    assert solver.solve(A, A[:, 0] ** 2, include="statistics", context=context).statistics.f_statistic > 0
    with pytest.raises(solver.LimitExceeded, match="Include less") as caught:
        solver.solve(A, A[:, 0] ** 2, include="covariance_matrix", context=context)
    assert caught.value.code == "max_reply_values"


def peak_and_plan(A, b, **options):
    solver.solve(A, b, **options)  # which loads the kernels
    tracemalloc.start()
    fit = solver.solve(A, b, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return fit, peak, solver.working_memory(A, b, solver.Options(**options))


@pytest.mark.parametrize("kind", ["classical", "hc1"])
def test_the_plan_covers_the_matrices(kind):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 120))
    _, peak, planned = peak_and_plan(A, rng.standard_normal((200, 30)), covariance=kind, include="covariance_matrix")
    assert 2 * 30 * 8 * 120**2 < peak < planned


def test_a_wide_matrix_gets_its_f_with_no_square_of_its_width():
    A, b, _, _ = problem(60)
    wide = A @ np.random.default_rng(0).standard_normal((4, 3000))
    fit, peak, planned = peak_and_plan(wide, b, covariance="hc1")
    assert fit.statistics.f_statistic == pytest.approx(peer_fit(A, b, "hc1").fvalue, rel=1e-9)
    assert peak < planned < 8 * 3000**2


@pytest.mark.parametrize("levels", [0, 500])
def test_where_memory_is_short_a_robust_fit_goes_without_its_f(levels):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1500, 6))
    if levels:
        A = Design([A, Indicators(np.arange(1500) % levels, levels)])
    b = rng.standard_normal(1500)
    ample = solver.solve(A, b, covariance="hc1")
    limit = solver.working_memory(A, b, solver.Options(covariance="hc1")) - 1
    short = solver.solve(A, b, covariance="hc1", context=solver.Context(limits=solver.Limits(memory_bytes=limit)))
    assert short.diagnostics.preconditioner == ("fixed_effects" if levels else "dense")
    assert ample.statistics.f_statistic > 0 and np.isnan(short.statistics.f_statistic)
    assert codes_of(short) == ["no_f_test"] and "memory" in short.warnings[0].message
    np.testing.assert_allclose(short.statistics.standard_errors, ample.statistics.standard_errors, rtol=1e-12)


def grouping(name, design, rng):
    town = design.parts[2].codes + 1
    return {"within": 5 * town + rng.integers(0, 5, len(town)), "across": rng.integers(0, 200, len(town))}.get(name)


@pytest.mark.parametrize("kind", ["classical", "hc1", "hc3", "within", "across"])
@pytest.mark.parametrize(("dependent", "intercept"), [(False, True), (False, False), (True, False), (True, True)])
def test_f_with_levels_eliminated_is_that_of_the_dense_factor(kind, dependent, intercept):
    design, b = table(600, dependent)
    rng = np.random.default_rng(1)
    b = np.column_stack([b, rng.standard_normal(len(b))])
    weights = rng.uniform(0.5, 2, len(b))
    groups = grouping(kind, design, rng)
    options = {"covariance": kind if groups is None else "cluster", "intercept": intercept, "include": "statistics"}
    dense = solver.solve(spread(design), b, weights=weights, groups=groups, **options).statistics
    with eliminating():
        fit = solver.solve(sharded(design, b, weights, groups, cuts=(3, 300)), **options)
    assert fit.diagnostics.preconditioner == "fixed_effects" and (dense.f_statistic > 0).all()
    np.testing.assert_allclose(fit.statistics.f_statistic, dense.f_statistic, rtol=1e-9)
    np.testing.assert_array_equal(fit.statistics.f_degrees_of_freedom, dense.f_degrees_of_freedom)


@pytest.mark.parametrize("numbers", [0, 2])
@pytest.mark.parametrize("lone_levels", [1, 2])
def test_the_constant_makes_up_for_one_level_of_one_row_but_not_for_two(lone_levels, numbers):
    A, b, _, levels = problem()
    levels[:lone_levels] = 25 + np.arange(lone_levels)
    design = Design([A[:, :numbers], Indicators(levels, 25 + lone_levels)])
    dense = solver.solve(spread(design), b, covariance="hc0")
    with eliminating():
        fit = solver.solve(design, b, covariance="hc0")
    assert fit.diagnostics.preconditioner == "fixed_effects"
    np.testing.assert_allclose(fit.statistics.f_statistic, dense.statistics.f_statistic, rtol=1e-9)
    assert ("no_f_test" in codes_of(fit)) == np.isnan(fit.statistics.f_statistic) == (lone_levels == 2)


def test_clusters_across_too_many_levels_get_their_f_from_the_dense_factor(monkeypatch):
    design, b = table(600)
    groups = grouping("across", design, np.random.default_rng(1))
    monkeypatch.setattr(level_meat, "MOST_CROSSED_LEVELS", 10)
    with eliminating():
        fit = solver.solve(design, b, groups=groups, intercept=True)
        dense = solver.solve(design, b, groups=groups, intercept=True, include="covariance_matrix")
    assert np.isnan(fit.statistics.f_statistic) and "include=covariance_matrix" in fit.warnings[-1].message
    peer = peer_fit(sm.add_constant(spread(design)), b, "cluster", groups=groups)
    assert dense.statistics.f_statistic == pytest.approx(peer.fvalue, rel=1e-7)
