"""Every method and embedding against the recurrence run by hand, and against its predicted rate."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import solver
from benchmarks.problems import planted
from solver.embeddings import EMBEDDINGS
from solver.problem.convert import make_block
from solver.problem.equilibration import equilibrate
from solver.problem.rows import InMemory, Outline
from tests.scale import scaled

ITERATIVE = ["optimal", "heavy_ball", "heavy_ball_baseline", "refreshed", "cg"]


def explicit(embedding, n, m, seed, draw=0):
    """S itself, as the sketch of the identity."""
    rows = InMemory(Outline((n,), n, 0), make_block(np.eye(n), None, None, np.float64))
    system = equilibrate(rows)
    return EMBEDDINGS[embedding]((n,), m, seed, draw).sketch(system, np.float64)[0] / system.scaling.scale


def test_each_embedding_has_its_structure():
    S = explicit("srht", 64, 20, 1)
    assert_allclose(abs(S), 20**-0.5)
    assert_allclose(S @ S.T, 64 / 20 * np.eye(20), atol=1e-12)
    whole = np.sign(explicit("srht", 16, 16, 1))
    assert {tuple(column) for column in (whole * whole[0]).T} == {tuple(row) for row in scipy.linalg.hadamard(16)}
    S = explicit("srht", 50, 64, 1)
    assert_allclose(S.T @ S, np.eye(50), atol=1e-12)
    S = explicit("haar", 50, 20, 1)
    assert_allclose(S @ S.T, 50 / 20 * np.eye(20), atol=1e-12)
    S = explicit("sparse_sign", 200, 40, 1)
    assert ((S != 0).sum(0) == 8).all()
    assert_allclose(abs(S[S != 0]), 8**-0.5)
    assert explicit("gaussian", 300, 300, 1).var() * 300 == pytest.approx(1, abs=0.02)


def test_an_srht_of_many_segments_keeps_norms():
    x = np.random.default_rng(0).standard_normal((300_000, 2))
    rows = InMemory(Outline((len(x),), 2, 0), make_block(x, None, None, np.float64))
    system, embedding = equilibrate(rows), EMBEDDINGS["srht"]((len(x),), 60_000)
    assert embedding.segments == (4,) and embedding.padded_rows == 2**19
    assert_allclose(np.linalg.norm(embedding.sketch(system, np.float64)[0], axis=0), system.scaling.norms, rtol=0.02)


@pytest.mark.parametrize("embedding", EMBEDDINGS)
@pytest.mark.parametrize("method", [*ITERATIVE, "sketch_and_solve"])
@pytest.mark.parametrize("delta", [0, 0.01])
def test_iterates_are_the_recurrence_by_hand(embedding, method, delta):
    n, d, m, steps = 200, 6, 60, 5
    A, b = planted(n, d)
    options = {"embedding": embedding, "sketch_size": m, "seed": 3, "perturbation": delta, "include": "iterates"}
    found = solver.solve(A, b, method=method, tol=0, max_iterations=steps, **options)
    S = explicit(embedding, n, m, 3)
    xs = [np.linalg.lstsq(S @ A, S @ b)[0]]
    law = solver.spectrum(embedding=embedding, n=256 if embedding == "srht" else n, d=d, m=m, steps=steps)
    rho, gamma, xi, orthogonal = law.rho, law.gamma, law.xi, embedding in ("srht", "haar")

    def newton(x, S=S):
        return np.linalg.solve((S @ A).T @ (S @ A), A.T @ (A @ x - b))

    for t in range(steps * (method != "sketch_and_solve")):
        x, before = xs[-1], xs[max(t - 1, 0)]
        if method == "optimal":
            a, step = law.coefficients.a[t] * (1 + delta), law.coefficients.b[t] * (1 - delta)
            xs.append(x + step * newton(x) + (1 - a) * (before - x))
        elif method == "refreshed":
            mu = (xi - gamma) ** 2 / (gamma**2 + xi - 2 * gamma * xi) / xi
            mu = mu if orthogonal else (m - d) * (m - d - 3) / (m * (m - 1))
            xs.append(x - mu * (1 - delta) * newton(x, explicit(embedding, n, m, 3, t + 1)))
        elif method == "cg":
            K = np.linalg.qr(np.column_stack([newton(x) for x in xs]))[0]
            xs.append(x + K @ np.linalg.lstsq(A @ K, b - A @ x)[0])
        else:
            edges = law.edges if method == "heavy_ball" else (1 + np.array([-1, 1]) * rho**0.5) ** 2
            low, high = np.sqrt(np.multiply(edges, [1 - delta, 1 + delta]))
            xs.append(x - 4 / (1 / low + 1 / high) ** 2 * newton(x) + ((high - low) / (high + low)) ** 2 * (x - before))
    assert_allclose(found.iterates, xs, rtol=1e-8, atol=1e-10)
    assert_allclose([step.residual_norm for step in found.history], [np.linalg.norm(A @ x - b) for x in xs])
    assert found.status == ("approximate" if method == "sketch_and_solve" else "max_iterations")


@pytest.mark.parametrize(("embedding", "method"), list(itertools.product(EMBEDDINGS, ITERATIVE)))
def test_observed_errors_follow_the_prediction(embedding, method):
    A, b = planted(1024, 150, 1e3)
    options = {"method": method, "embedding": embedding, "sketch_size": 600, "include": "errors,iterates"}
    for start in ("zero", "sketch"):
        found = solver.solve(A, b, start=start, tol=0, max_iterations=6, seed=1, **options)
        last, exact = found.history[-1], np.linalg.lstsq(A, b)[0]
        errors = np.linalg.norm((found.iterates - exact) @ A.T, axis=1) ** 2
        assert_allclose([step.error for step in found.history], errors / errors[0], rtol=1e-6)
        assert (0.1 if method == "cg" else 0.3) < last.error / last.predicted_error < 3
        assert found.rates.observed < 1.3 * found.rates.predicted


def test_the_safeguard_rescues_every_draw_and_without_it_blow_ups_are_reported():
    A, b = planted(4096, 50)
    exact, rescued = np.linalg.lstsq(A, b)[0], []
    for seed in range(scaled(60)):
        found = solver.solve(A, b, method="optimal", sketch_size=100, seed=seed)
        assert found.status == "converged" and np.linalg.norm(found.x - exact) < 1e-12 * np.linalg.norm(exact), seed
        assert (found.finished_by == "cg") == ("safeguard" in [warning.code for warning in found.warnings])
        rescued.append(found.finished_by == "cg")
    assert 0.05 < np.mean(rescued) < 0.5
    seeds = range(scaled(20))
    bare = [solver.solve(A, b, method="optimal", sketch_size=100, seed=seed, safeguard=False) for seed in seeds]
    assert sum(found.status == "converged" for found in bare) >= len(bare) / 4
    assert sum(found.status == "diverged" for found in bare) >= 2
    for found in bare:
        error = np.linalg.norm(found.x - exact) / np.linalg.norm(exact)
        assert found.finished_by == "optimal" and np.isfinite(error)
        assert error < 1e-12 if found.status == "converged" else error < 1 or found.status == "diverged"


@pytest.mark.parametrize("m", [21, 22, 240, 250, 256])
@pytest.mark.parametrize("ridge", [0, 0.1])
def test_extreme_sketch_sizes_converge(m, ridge):
    A, b = planted(256, 20)
    for method, seed in itertools.product(["optimal", "heavy_ball", "cg"], range(scaled(1))):
        found = solver.solve(A, b, method=method, sketch_size=m, seed=seed, ridge=ridge)
        assert found.status == "converged"
        assert_allclose(found.x, np.linalg.solve(A.T @ A + ridge * np.eye(20), A.T @ b), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "optimal", "cg"])
def test_tol_is_a_promise(method):
    A, b = planted(10000, 200, 100, 1.0)  # too broad for the first solve to be in double precision
    exact, steps = np.linalg.lstsq(A, b)[0], []
    for tol in (1e-2, 1e-6, 1e-11):
        found = solver.solve(A, b, method=method, tol=tol, seed=0, sketch_size=None if method == "auto" else 800)
        assert found.status == "converged" and np.linalg.norm(A @ (found.x - exact)) <= tol * np.linalg.norm(b)
        steps.append(found.diagnostics.iterations)
    assert steps[0] < steps[2]
    assert solver.solve(A, b, method=method, tol=1e-30, seed=0).status == "stalled"


def test_start_and_step_cap():
    A, b = planted(2000, 10)
    x0 = np.arange(10.0)
    found = solver.solve(A, b, method="optimal", x0=x0, include=["iterates"], max_iterations=2, seed=0)
    assert found.status == "max_iterations" and len(found.history) == 3
    assert np.array_equal(found.iterates[0], x0) and np.array_equal(found.iterates[-1], found.x)
    assert not solver.solve(A, b, start="zero", include=["iterates"]).iterates[0].any()
    assert len(solver.solve(A, b, method="cg", tol=0, max_iterations=300).history) == 301
    exact = solver.solve(A, b, method="optimal", x0=solver.solve(A, b).x)
    assert exact.status == "converged" and exact.rates.observed is None and exact.history[0].error_estimate is None


def test_a_seed_fixes_every_bit_and_is_echoed():
    A, b = planted(30000, 40)
    first = solver.solve(A, b, method="optimal", tol=1e-5)
    assert np.array_equal(solver.solve(A, b, method="optimal", tol=1e-5, seed=first.seed).x, first.x)
    assert not np.array_equal(solver.solve(A, b, method="optimal", tol=1e-5, seed=first.seed + 1).x, first.x)


def test_the_sketch_is_independent_of_a_matrix_made_from_the_same_seed():
    A = np.random.default_rng(5).standard_normal((100, 1000)).T
    assert solver.draw_spectrum(A, embedding="gaussian", sketch_size=256, seed=5).eigenvalues[-1] < 3


@pytest.mark.parametrize("embedding", EMBEDDINGS)
@pytest.mark.parametrize("m", [500, 950])
def test_a_draw_follows_the_law(embedding, m):
    A = planted(1000, 200, 1e4)[0]
    draw = solver.draw_spectrum(A, embedding=embedding, sketch_size=m, seed=2)
    SU = explicit(embedding, 1000, m, 2) @ np.linalg.qr(A)[0]
    assert_allclose(draw.eigenvalues, np.linalg.eigvalsh(SU.T @ SU), rtol=1e-8)
    assert_allclose(draw.singular_values, np.linalg.svd(A, compute_uv=False), rtol=1e-9)
    assert draw.ks_distance < 0.035 and draw.rank == 200 and draw.condition_number == pytest.approx(1e4)
    assert np.diff(draw.histogram.edges) @ draw.histogram.density == pytest.approx(1)


@pytest.mark.parametrize("embedding", ["haar", "gaussian"])
def test_a_dense_sketch_that_cannot_fit_is_refused_with_a_size_that_would(embedding):
    A = np.broadcast_to(np.ones(500), (2_000_000, 500))
    with pytest.raises(solver.LimitExceeded, match=r"sketch_size=\d+, or embedding=srht"):
        solver.solve(A, A[:, 0], embedding=embedding, sketch_size=200_000)


@pytest.mark.parametrize(("n", "m"), [(5, None), (4, 3), (100, 5), (100, 129)])
def test_a_named_method_with_no_sketch_points_to_auto(n, m):
    with pytest.raises(solver.InvalidProblem, match="method=auto"):
        solver.solve(np.ones((n, 5)), np.ones(n), method="optimal", sketch_size=m)
