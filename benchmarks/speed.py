"""The solver beside LAPACK, numpy and lsmr, in one run and on the same data.

    python -m benchmarks.speed [dense] [layouts] [narrow] [shapes] [targets] [sparse] [planner] [tol] [growth]

Each time is the best of a few, and ours includes validation. All sections together take about 20 minutes.
"""

import os
import subprocess
import sys
from functools import cache, partial

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import lsmr

import solver
from benchmarks.measure import best_of, header, row, sections
from benchmarks.plots import figure
from benchmarks.problems import BackwardError, planted

N = 131_072
SHAPES = [(300, 300), (1000, 1000), (2000, 2000), (1000, 300), (3000, 1500), (4000, 100), (20_000, 500)]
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
    return np.linalg.solve(A.T @ A, A.T @ b)


def route(found):
    return f"{found.diagnostics.factorization}, " + (f"m = {found.sketch_size}" if found.sketch_size else "all of A")


def compare(A, b, title):
    """Prints one table, and returns each solver's speed as a multiple of dgels's."""
    true, read = BackwardError(A), best_of(5, lambda: A @ A[0])[0]
    peer, results = dgels(A, b), {}
    for name in ("auto", "optimal", "cg"):
        results[name] = ours(A, b, method=name)
    results["dgels"] = peer
    results["numpy.linalg.lstsq"] = best_of(1, lambda: np.linalg.lstsq(A, b)[0])
    results["normal equations"] = best_of(2, partial(normal_equations, A, b))
    names = ("Solver", "Seconds", "× dgels", "Backward error", "Added memory", "Route", "Passes")
    header(f"{title}; one read takes {read:.3f} s", *names, "Read + sketch + factor + steps, in reads")
    for name, (seconds, found, peak) in results.items():
        detail = ["", "", ""]
        if isinstance(found, solver.Solution):
            phases = (found.diagnostics.seconds[phase] / read for phase in ("read", "sketch", "factor", "iterate"))
            detail = [route(found), found.diagnostics.passes, " + ".join(f"{reads:.0f}" for reads in phases)]
        error = true(b, getattr(found, "x", found))
        row(name, f"{seconds:.2f}", f"{peer[0] / seconds:.1f}", f"{error:.0e}", f"{peak / 1e6:.0f} MB", *detail)
    return {name: peer[0] / result[0] for name, result in results.items()}


def dense():
    cases = {}
    for d, condition in [(1000, 10), (2000, 10), (1000, 1e10), (2000, 1e10)]:
        title = f"{N}×{d}, condition {condition:g}".replace("e+", "e")
        cases[title] = compare(*planted(N, d, condition), title)
    with figure("speed", 1) as (ax,):
        for i, name in enumerate(["auto", "optimal", "dgels", "numpy.linalg.lstsq"]):
            bars = ax.bar(np.arange(4) + 0.2 * i - 0.3, [case[name] for case in cases.values()], 0.19, label=name)
            ax.bar_label(bars, fmt="%.1f×")
        ax.set(ylabel="speed, as a multiple of dgels's", xticks=range(4), xticklabels=list(cases))


def layouts():
    A, b = main_problem()
    F = np.asfortranarray(A)
    cases = {
        "C order": (A, b),
        "100000 rows": (A[:100_000], b[:100_000]),
        "Fortran order": (F, b),
        "Arrow-like columns": (solver.Columns([np.array_split(column, 2) for column in F.T]), b),
    }
    header("Time per row, relative to 131072×1000 in C order", "Layout", "auto", "optimal")
    # Interleaved, so that a slow spell of the machine falls on every layout alike.
    times = [
        [[ours(*case, 1, method=method)[0] / len(case[1]) for method in ("auto", "optimal")] for case in cases.values()]
        for _ in range(4)
    ]
    best = np.min(times, axis=0)
    for name, ratios in zip(cases, best / best[0], strict=True):
        row(name, *(f"{ratio:.2f}" for ratio in ratios))


def narrow():
    compare(*planted(1_000_000, 50), "1000000×50, condition 10")


def shapes():
    header("auto's time over numpy.linalg.lstsq's", "Shape", "numpy, s", "Condition 10", "1e10", "A repeated column")
    for n, d in SHAPES:
        problems = [planted(n, d, condition) for condition in (10, 1e10)]
        problems += [(problems[0][0][:, [*range(d - 1), 0]].copy(), problems[0][1])]
        peers = [best_of(3, partial(np.linalg.lstsq, *problem))[0] for problem in problems]
        ratios = [ours(*problem)[0] / peer for problem, peer in zip(problems, peers, strict=True)]
        row(f"{n}×{d}", f"{peers[0]:.3f}", *(f"{ratio:.2f}" for ratio in ratios))


def targets():
    A, B = planted(N, 1000, targets=32)
    header("32 right-hand sides at 131072×1000", "Method", "One, s", "32, s", "Ratio", "Route for 32")
    for method in ("auto", "optimal"):
        one, (many, found, _) = ours(A, B[:, 0], method=method)[0], ours(A, B, method=method)
        row(method, f"{one:.2f}", f"{many:.2f}", f"{many / one:.1f}", route(found))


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


def planner():
    header("The planned route beside a sweep", "Problem", "auto, s", "optimal, s", "direct, s", "Best m", "Its time, s")
    for n, d, condition in [(N, 1000, 10), (N, 1000, 1e5), (N, 1000, 1e10), (N, 2000, 10), (500_000, 200, 10)]:
        A, b = planted(n, d, condition)
        sizes = [m for m in (d * 2**power for power in range(2, 10)) if n / 40 < m <= n / 1.5]
        sweep = {m: ours(A, b, 2, method="optimal", sketch_size=m)[0] for m in sizes}
        best = min(sweep, key=sweep.get)
        planned = [f"{ours(A, b, 2, method=method)[0]:.2f}" for method in ("auto", "optimal", "direct")]
        row(f"{n}×{d}, condition {condition:.0e}", *planned, best, f"{sweep[best]:.2f}")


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
    sections(__doc__, dense, layouts, narrow, shapes, targets, sparse, planner, tol, growth)
