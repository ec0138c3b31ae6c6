"""The solver beside LAPACK, the normal equations, numpy, scikit-learn and lsmr, in one run and on the same data.

    python -m benchmarks.speed [dense] [real] [layouts] [shapes] [extras] [sparse] [tol] [growth]

Each time is the best of a few, and ours includes validation. With BASELINE set to a commit, the first three sections
also time that commit's solver. All sections together take about 20 minutes.
"""

import os
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from itertools import product

import numpy as np
import scipy.sparse
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.sparse.linalg import lsmr
from sklearn.linear_model import Ridge

import solver
from benchmarks.flights import flights
from benchmarks.measure import best_of, header, row, sections
from benchmarks.peer import solver_of
from benchmarks.problems import BackwardError, planted

N = 131_072
SHAPES = [(300, 300), (1000, 1000), (2000, 2000), (1000, 300), (1500, 1200), (3000, 1500), (4000, 100), (20_000, 500)]
SHAPES += [(20_000, 30), (200_000, 8), (1_000_000, 2), (5_000_000, 1)]


@cache
def main_problem():
    return planted(N, 1000)


def ours(A, b, repeats=3, **options):
    seeds = iter(range(repeats))
    seconds, found, peak = best_of(repeats, lambda: solver.solve(A, b, seed=next(seeds), **options))
    assert found.status == "converged", found.status
    return seconds, found, peak


def dgels(A, b, repeats=2):
    """With its best workspace, and a Fortran-ordered copy that is not timed but is counted in its memory."""
    work = int(lapack.dgels_lwork(*A.shape, 1)[0])
    run = partial(lapack.dgels, lwork=work, overwrite_a=True)
    seconds, result, peak = best_of(repeats, lambda copy: run(copy, b)[1], lambda: (np.array(A, order="F"),))
    return seconds, result[: A.shape[1]], peak + A.nbytes


def normal_equations(A, b):
    """numpy takes AᵀA by dsyrk."""
    return cho_solve(cho_factor(A.T @ A, check_finite=False), A.T @ b, check_finite=False)


def route(found):
    words = [found.diagnostics.factorization, f"m = {found.sketch_size}" if found.sketch_size else "all of A"]
    return ", ".join(words + [found.diagnostics.copy] * bool(found.diagnostics.copy))


@contextmanager
def comparison(title):
    """A table with a row for each call of the function given."""
    names = ["auto, s", "optimal, s", "× baseline (auto, optimal)", "× dgels", "× normal equations"]
    names += ["Backward error (ours, dgels, normal)", "Added memory", "Route", "Steps (exact)", "Rate (predicted)"]
    header(title, "Problem", *names, "Read + sketch + factor + steps, s")
    with solver_of(os.environ["BASELINE"]) if "BASELINE" in os.environ else nullcontext() as baseline:
        yield partial(compare, baseline)


def compare(baseline, title, A, b, chunks=0):
    given = solver.Columns([np.array_split(column, chunks) for column in A.T]) if chunks else A
    runs, before = {"auto": [], "optimal": []}, {"auto": [], "optimal": []}
    if baseline:
        baseline.load(A, b, chunks)
    # Turn about, so that a slow spell of the machine falls on all alike.
    for seed, method in product(range(3), runs):
        runs[method].append(best_of(1, partial(solver.solve, given, b, method=method, seed=seed)))
        before[method].append(baseline.seconds(method=method, seed=seed) if baseline else np.nan)
    seconds = {method: min(run[0] for run in done) for method, done in runs.items()}
    true, solutions = BackwardError(A), [run[1] for done in runs.values() for run in done]
    assert all(found.status == "converged" for found in solutions)
    seconds["dgels"], x, _ = dgels(A, b, 1)
    errors = [max(true(b, found.x) for found in solutions), true(b, x)]
    try:
        seconds["normal equations"], x, _ = best_of(2, partial(normal_equations, A, b))
        errors.append(true(b, x))
    except np.linalg.LinAlgError:
        seconds["normal equations"] = np.nan
    _, found, peak = min(runs["auto"], key=lambda run: run[0])
    steps, rates = found.diagnostics, found.rates
    row(
        title,
        *(f"{seconds[method]:.2f}" for method in runs),
        ", ".join(f"{min(before[method]) / seconds[method]:.2f}" for method in runs) if baseline else "",
        *(f"{seconds[peer] / seconds['auto']:.1f}".replace("nan", "fails") for peer in ("dgels", "normal equations")),
        ", ".join(f"{error:.0e}" for error in errors),
        f"{peak / 1e6:.0f} MB",
        route(found),
        f"{steps.iterations} ({steps.exact_steps})",
        f"{rates.observed:.3f} ({rates.predicted:.3f})" if rates.observed else "",
        " + ".join(f"{steps.seconds[phase]:.2f}" for phase in ("read", "sketch", "factor", "iterate")),
    )


def dense():
    with comparison("Planted spectra") as add:
        for d, condition in [(1000, 10), (2000, 10), (1000, 1e5), (2000, 1e10)]:
            add(f"{N}×{d}, condition {condition:.0e}", *planted(N, d, condition))


def real():
    with comparison("Random features of the flights") as add:
        for g in (1, 0.3):
            add(f"262144×1000, cosines, g = {g}", *flights(g))
        add("200000×777, rectified", *flights(1, 200_000, 777, lambda A: np.maximum(A - np.pi, 0)))


def layouts():
    A, b = main_problem()
    with comparison("Other shapes and layouts, condition 10") as add:
        add("Fortran order", np.asfortranarray(A), b)
        add("Arrow-like columns", np.asfortranarray(A), b, chunks=2)
        add("100003×997", A[:100_003, :997].copy(), b[:100_003])
        add("A residual 100 times the fit", *planted(N, 1000, residual=100))
        add("An identity on top", *planted(N, 1000, coherent=True))
        add("1000000×50", *planted(1_000_000, 50))


def shapes():
    header("auto's time over numpy.linalg.lstsq's", "Shape", "numpy, s", "Condition 10", "1e10", "A repeated column")
    for n, d in SHAPES:
        problems = [planted(n, d, condition) for condition in (10, 1e10)]
        problems += [(problems[0][0][:, [*range(d - 1), 0]].copy(), problems[0][1])]
        peers = [best_of(3, partial(np.linalg.lstsq, *problem))[0] for problem in problems]
        ratios = [ours(*problem)[0] / peer for problem, peer in zip(problems, peers, strict=True)]
        row(f"{n}×{d}", f"{peers[0]:.3f}", *(f"{ratio:.2f}" for ratio in ratios))


def extras():
    header("At 131072×1000", "Asked for", "Seconds", "Peer", "Its seconds", "Ratio", "Route")

    def add(title, own, name, peer):
        row(title, f"{own[0]:.2f}", name, f"{peer:.2f}", f"{own[0] / peer:.2f}", route(own[1]))

    A, b = planted(N, 1000, 800)
    add("Statistics, condition 800", ours(A, b, include="statistics"), "dsyrk", best_of(3, lambda: A.T @ A)[0])
    A, B = (M.astype(np.float32) for M in planted(N, 1000, targets=100))
    own, peer = ours(A, B, ridge=1e-3, intercept=True, tol=1e-6), best_of(3, lambda: Ridge(1e-3).fit(A, B))[0]
    add("float32, 100 targets, ridge, intercept, tol=1e-6", own, "scikit-learn's Ridge", peer)


def sparse_problem(n=1_000_000, d=1000):
    """Rows of five pairs (u, u + εv), with ε spread from 1 to 2e-6: ill-conditioning that no column scaling removes."""
    rng = np.random.default_rng(0)
    pairs = rng.integers(0, d // 10, (n, 5)) + d // 10 * np.arange(5)
    u, v = rng.standard_normal((2, n, 5))
    data = np.stack([u, u + rng.permutation(np.geomspace(1, 2e-6, d // 2))[pairs] * v], axis=2)
    index = np.stack([2 * pairs, 2 * pairs + 1], axis=2)
    A = scipy.sparse.csr_array((data.ravel(), index.ravel().astype(np.int32), 10 * np.arange(n + 1, dtype=np.int32)))
    A = (A / np.sqrt((A * A).sum(axis=0))).tocsr()
    return A, A @ rng.standard_normal(d) + 1e-3 * rng.standard_normal(n)


def sparse():
    A, b = sparse_problem()
    exact = solver.solve(A, b, method="direct")
    title = f"Sparse 1000000×1000, 10 entries a row, condition {exact.diagnostics.scaled_condition_number:.0e}"
    header(title, "Solver", "Seconds", "‖Aᵀr‖/(‖A‖‖r‖)", "‖A(x − x*)‖/‖b‖")
    results = {method: ours(A, b, method=method)[:2] for method in ("auto", "optimal")}
    results["lsmr, stopped at 1000 steps"] = best_of(1, lambda: lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=1000)[0])[
        :2
    ]
    for name, (seconds, found) in results.items():
        x = getattr(found, "x", found)
        r = b - A @ x
        errors = (
            np.linalg.norm(A.T @ r) / 1000**0.5 / np.linalg.norm(r),
            np.linalg.norm(A @ (x - exact.x)) / np.linalg.norm(b),
        )
        row(name, f"{seconds:.2f}", *(f"{error:.0e}" for error in errors))


def tol():
    header("A loose tol at 131072×1000", "tol", "auto, s", "optimal, s", "Its steps")
    for value in (1e-2, 1e-4, 1e-8, 1e-12, None):
        auto, (seconds, found, _) = ours(*main_problem(), tol=value), ours(*main_problem(), tol=value, method="optimal")
        row(value or "unset", f"{auto[0]:.2f}", f"{seconds:.2f}", found.diagnostics.iterations)


def growth():
    A, b = planted(1_000_000, 400)
    header("Microseconds per row at d = 400", "n", "auto", "optimal")
    for n in (100_000, 300_000, 1_000_000):
        row(n, *(f"{1e6 * ours(A[:n], b[:n], method=method)[0] / n:.2f}" for method in ("auto", "optimal")))
    header("Seconds at 131072×1000", "Threads", "auto", "optimal")
    code = "from benchmarks.speed import *\nfor m in 'auto', 'optimal': print(ours(*main_problem(), method=m)[0])"
    for threads in ("1", "2"):
        output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"SKETCHLS_THREADS": threads})
        row(threads, *(f"{float(seconds):.2f}" for seconds in output.split()))


if __name__ == "__main__":
    solver.warm_up()
    sections(__doc__, dense, real, layouts, shapes, extras, sparse, tol, growth)
