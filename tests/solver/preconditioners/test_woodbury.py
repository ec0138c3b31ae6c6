"""Ridge problems with a sketch of no more rows than columns, against LAPACK."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import solver
from solver.kernels.cholesky import blocked_cholesky
from solver.loops.choice import loops_for
from solver.preconditioners.wide_algebra import WideMatrix
from solver.preconditioners.woodbury import WoodburyPreconditioner

RIDGE = 1e-3


@cache
def decaying(n=900, d=240, decay=0.88, kind=float):
    """Singular values decayʲ. With the default and `RIDGE`, the effective dimension is near 28."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if kind is complex else 0)

    rank = min(n, d, 400)
    U = np.linalg.qr(normal(n, rank))[0]
    V = np.linalg.qr(normal(d, rank))[0]
    A = (U * decay ** np.arange(rank)) @ V.conj().T
    return A, A @ normal(d) + 0.01 * normal(n)


def stacked(A, ridge, weights=None, intercept=False):
    """The weighted rows of A above those of the ridge."""
    n, d = A.shape
    rows = np.column_stack([A, np.ones(n)]) if intercept else A
    if weights is not None:
        rows = rows * np.sqrt(weights)[:, None]
    return np.vstack([rows, ridge**0.5 * np.eye(d, d + intercept)])


def by_lapack(A, b, ridge, weights=None, intercept=False):
    if weights is not None:
        b = (b.T * np.sqrt(weights)).T
    zeros = np.zeros((A.shape[1], *b.shape[1:]))
    return np.linalg.lstsq(stacked(A, ridge, weights, intercept), np.concatenate([b, zeros]))[0]


def assert_solved(found, expected, digits=11, preconditioner="woodbury"):
    assert (found.status, found.diagnostics.preconditioner) == ("converged", preconditioner)
    x = found.x if found.intercept is None else np.concatenate([found.x, [found.intercept]])
    assert np.linalg.norm(x - expected) <= 10.0**-digits * np.linalg.norm(expected)


def codes(found):
    return {warning.code for warning in found.warnings}


def effective_dimension(A, ridge):
    squares = np.linalg.svd(A, compute_uv=False) ** 2
    return np.sum(squares / (squares + ridge))


@pytest.mark.parametrize("embedding", ["srht", "gaussian", "haar", "sparse_sign"])
@pytest.mark.parametrize("method", ["auto", "optimal", "heavy_ball", "heavy_ball_baseline", "cg", "refreshed"])
def test_every_method_and_embedding_at_the_predicted_rate(method, embedding):
    A, b = decaying()
    found = solver.solve(A, b, ridge=RIDGE, method=method, embedding=embedding, sketch_size=120, seed=1)
    assert_solved(found, by_lapack(A, b, RIDGE))
    assert (found.sketch_size, found.embedding, codes(found)) == (120, embedding, {"rate_is_a_bound"})
    assert found.diagnostics.effective_dimension == pytest.approx(effective_dimension(A, RIDGE), rel=0.05)
    assert found.rates.predicted == pytest.approx(28 / 120, rel=0.2)
    assert 0 < found.rates.observed < 1.3 * found.rates.predicted
    if found.method != "cg":  # for which the prediction is only a bound
        assert found.rates.observed > found.rates.predicted / 2


def test_sketch_and_solve_is_within_the_usual_factor_of_the_least_objective():
    A, b = decaying()
    found = solver.solve(A, b, ridge=RIDGE, method="sketch_and_solve", sketch_size=120, seed=1)
    objectives = [np.sum((A @ x - b) ** 2) + RIDGE * x @ x for x in (found.x, by_lapack(A, b, RIDGE))]
    assert found.status == "approximate" and 1.01 < objectives[0] / objectives[1] < 1.6


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("targets", [1, 3])
def test_weights_an_intercept_and_many_targets(kind, targets):
    A, b = decaying(kind=kind)
    rng = np.random.default_rng(1)
    A = A * rng.uniform(0.3, 3, 240) + rng.standard_normal(240)
    b = np.column_stack([b + 5, 1e6 * rng.standard_normal(900), 0 * b])[:, :targets]
    weights = rng.integers(0, 4, 900).astype(float)
    found = solver.solve(A, b, weights=weights, intercept=True, ridge=RIDGE, sketch_size=120, seed=1)
    assert_solved(found, by_lapack(A, b, RIDGE, weights, True), digits=9)

    dense = solver.solve(A, b, weights=weights, intercept=True, ridge=RIDGE, method="direct").diagnostics
    assert found.diagnostics.rank == dense.rank == 240
    assert found.diagnostics.condition_number == pytest.approx(dense.condition_number, rel=0.3)
    assert found.diagnostics.scaled_condition_number == pytest.approx(dense.scaled_condition_number, rel=0.5)


@pytest.mark.parametrize("labelled", [False, True])
def test_sparse_columns_are_not_centred_and_the_intercept_is_not_penalised(labelled):
    rng = np.random.default_rng(2)
    levels = np.minimum(rng.zipf(1.6, 3000), 300) - 1
    A = np.column_stack([rng.standard_normal(3000), np.eye(300)[levels]])
    b = A @ rng.standard_normal(301) + 100 + rng.standard_normal(3000)
    given = scipy.sparse.csr_array(A)
    if labelled:
        given = solver.Design([A[:, :1], solver.Indicators(levels, 300)])
    found = solver.solve(given, b, intercept=True, ridge=20.0, sketch_size=150, seed=1)
    assert_solved(found, by_lapack(A, b, 20.0, intercept=True))
    assert found.diagnostics.effective_dimension == pytest.approx(effective_dimension(A - A.mean(0), 20.0), rel=0.1)


def test_a_wide_matrix():
    A, b = decaying(200, 500)
    assert_solved(solver.solve(A, b, ridge=RIDGE, sketch_size=100, seed=1), by_lapack(A, b, RIDGE))


@pytest.mark.parametrize("engine", ["shards", "disk", "dask"])
def test_every_engine(engine, tmp_path):
    A, b = decaying()
    expected = by_lapack(A, b, RIDGE, intercept=True)
    context = solver.Context(limits=solver.Limits(disk_above_bytes=2**20))
    if engine == "shards":
        parts = [solver.Shard(300, lambda lo=lo: (A[lo : lo + 300], b[lo : lo + 300], None)) for lo in (0, 300, 600)]
        problem = (solver.Shards(parts, 240),)
    elif engine == "disk":
        np.save(tmp_path / "A.npy", A)
        problem = np.load(tmp_path / "A.npy", mmap_mode="r"), b
    else:
        dask_array = pytest.importorskip("dask.array")
        problem = dask_array.from_array(A, (450, 240)), dask_array.from_array(b, 450)
    found = solver.solve(*problem, intercept=True, ridge=RIDGE, sketch_size=200, seed=1, context=context)
    assert_solved(found, expected)
    assert found.diagnostics.engine != "memory"


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
def test_tol_bounds_the_true_error_from_any_start(tol):
    A, b = decaying()
    expected = by_lapack(A, b, RIDGE)
    for seed, x0 in enumerate([None, np.full(240, 1e3), expected + 1e-3]):
        found = solver.solve(A, b, ridge=RIDGE, sketch_size=60, tol=tol, x0=x0, seed=seed)
        assert (found.status, found.diagnostics.preconditioner) == ("converged", "woodbury")
        assert np.linalg.norm(stacked(A, RIDGE) @ (found.x - expected)) <= tol * np.linalg.norm(b)


@pytest.mark.parametrize("noise", [0, 1, 1e4])
@pytest.mark.parametrize("ridge", [1e8, 1e-2, 1e-6, 1e-9, 1e-13, 1e-30])
def test_converged_is_backward_stable_and_a_tiny_ridge_is_handed_over(ridge, noise):
    A, _ = decaying(decay=0.7)
    rng = np.random.default_rng(3)
    b = A @ rng.standard_normal(240) + noise * rng.standard_normal(900)
    found = solver.solve(A, b, ridge=ridge, sketch_size=120, seed=1)
    direct = solver.solve(A, b, ridge=ridge, method="direct")
    assert found.status == "converged" and found.diagnostics.rank == direct.diagnostics.rank
    assert codes(found) - {"rate_is_a_bound", "sketch_redrawn", "exact_start"} == codes(direct)
    if ridge < 1e-10:
        assert found.diagnostics.preconditioner == "dense" and "sketch_redrawn" in codes(found)
        return
    assert found.diagnostics.preconditioner == "woodbury"
    M = stacked(A, ridge).astype(np.longdouble)
    r = np.append(b, np.zeros(240)) - M @ found.x
    lengths = np.linalg.norm(M, axis=0)
    _, values, Vh = np.linalg.svd((M / lengths).astype(float), full_matrices=False)
    size = np.hypot(np.linalg.norm(b), 240**0.5 * np.linalg.norm(found.x * lengths))
    shift = 240**0.5 * np.linalg.norm(r) / size
    assert np.linalg.norm(Vh @ (r @ M / lengths) / np.hypot(values, shift)) < 1e-15 * size


@pytest.mark.parametrize(("size", "preconditioner"), [(1, "dense"), (25, "woodbury"), (35, "woodbury")])
def test_a_sketch_near_the_effective_dimension_is_enlarged(size, preconditioner):
    A, b = decaying()
    found = solver.solve(A, b, ridge=RIDGE, method="optimal", sketch_size=size, seed=1)
    assert_solved(found, by_lapack(A, b, RIDGE), preconditioner=preconditioner)
    assert found.sketch_size >= 50 and "sketch_redrawn" in codes(found)


def test_a_cached_sketch_gives_the_same_bits_and_serves_only_its_own_ridge():
    A, b = decaying()
    context = solver.Context(cache=solver.FactorCache(2**26), cache_key="A")
    options = {"sketch_size": 120, "seed": 1, "intercept": True, "context": context}
    first, second, other = (solver.solve(A, b, ridge=ridge, **options) for ridge in (RIDGE, RIDGE, 1.0))
    assert [each.diagnostics.factor_reused for each in (first, second, other)] == [False, True, False]
    assert_array_equal(first.x, second.x)
    assert_solved(other, by_lapack(A, b, 1.0, intercept=True))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"include": "statistics"}, "statistics"),
        ({"lower": 0}, "lower"),
        ({"precision": "extended"}, "extended"),
        ({"ridge": 0, "ridge_path": [1.0]}, "ridge_path"),
    ],
)
def test_what_needs_a_dense_factor_is_refused_by_name(options, named):
    with pytest.raises(solver.InvalidProblem, match=f"sketch_size=100.*{named}"):
        solver.solve(*decaying(), **{"ridge": RIDGE, "sketch_size": 100} | options)


def test_auto_takes_it_where_no_dense_factor_fits_and_refuses_only_a_small_ridge():
    A, b = decaying(1500, 1400, 0.97)
    limit = 60 * 10**6
    context = solver.Context(limits=solver.Limits(limit))
    solver.warm_up()
    tracemalloc.start()
    found = solver.solve(A, b, ridge=RIDGE, context=context, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= solver.working_memory(A, b, solver.Options(ridge=RIDGE), limit) <= limit
    assert_solved(found, np.linalg.solve(A.T @ A + RIDGE * np.eye(1400), A.T @ b))
    assert found.diagnostics.copy == "int16" and found.sketch_size < 1400
    with pytest.raises(solver.LimitExceeded, match="the ridge is too small"):
        solver.solve(A, b, ridge=1e-20, context=context)


def test_auto_takes_it_where_it_is_quicker_and_a_sample_rules_it_out_unread(monkeypatch):
    monkeypatch.setattr("solver.planning.woodbury._LEAST_COLUMNS", 100)
    monkeypatch.setattr("solver.planning.woodbury._RISK", 0.5)
    A, b = decaying(4000, 1000, 0.9)
    found = solver.solve(A, b, ridge=RIDGE, seed=1)
    assert_solved(found, np.linalg.solve(A.T @ A + RIDGE * np.eye(1000), A.T @ b))

    A = np.random.default_rng(0).standard_normal(A.shape)
    found = solver.solve(A, b, ridge=RIDGE)
    assert found.diagnostics.preconditioner == "dense" and "effective dimension" in found.reason
    assert found.diagnostics.passes == solver.solve(A, b, ridge=RIDGE, method="direct").diagnostics.passes


def test_a_forecast_names_the_route_and_promises_no_rate():
    planned = solver.plan(n=65_536, d=12_000, ridge=65.0)
    assert (planned.preconditioner, planned.method, planned.rate) == ("woodbury", "cg", None)
    assert planned.sketch_size <= 12_000
    assert solver.plan(n=65_536, d=2000, ridge=65.0).preconditioner == "dense"


def test_the_error_is_never_understated_by_a_spoilt_factor():
    rng = np.random.default_rng(4)
    B = np.asfortranarray(100 * rng.standard_normal((20, 50)))
    g = B.T @ rng.standard_normal((20, 5))
    expected = np.sum(g * np.linalg.solve(B.T @ B + np.eye(50), g), axis=0)
    preconditioner = WoodburyPreconditioner(WideMatrix(B, loops_for(*B.shape)), np.ones(50), np.ones(50))
    assert_allclose(preconditioner.apply(g)[1], expected, rtol=1e-8)
    for spoilt in (0.999, 1.002):
        preconditioner._R *= spoilt
        assert (preconditioner.apply(g)[1] > expected).all()


@pytest.mark.parametrize("kind", [float, complex])
def test_the_blocked_cholesky_factor_is_lapacks(kind, monkeypatch):
    monkeypatch.setattr("solver.kernels.cholesky.THREADED_ORDER", 0)
    A, _ = decaying(kind=kind)
    K = A @ A.conj().T + np.eye(900)
    R = np.asfortranarray(np.triu(K))
    assert blocked_cholesky(R)
    assert_allclose(R, np.linalg.cholesky(K, upper=True), atol=1e-14)
    assert not blocked_cholesky(np.asfortranarray(np.triu(K - 1.5 * np.eye(900))))
