"""`ridge_path` beside scikit-learn's RidgeCV, and bounds beside SciPy's nnls and bvls.

python -m benchmarks.ridge [path] [nonnegative] [residuals]
"""

import itertools

import numpy as np
from scipy.optimize import lsq_linear, nnls
from sklearn.linear_model import RidgeCV

import solver
from benchmarks.measure import best_of, header, row, sections
from benchmarks.problems import peaks, planted


def path():
    header("20 ridges", "Size", "RidgeCV", "Ours", "Ratio", "Same ridge", "Difference in x")
    A, b = planted(131072, 1000, 100, 1.0)
    ridges = np.geomspace(1e-6, 1e2, 20)
    ours, found, _ = best_of(2, lambda: solver.solve(A, b, ridge_path=ridges, intercept=True))
    theirs, peer, _ = best_of(1, lambda: RidgeCV(ridges).fit(A, b))
    gap = np.linalg.norm(found.x - peer.coef_) / np.linalg.norm(peer.coef_)
    times = f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.1f}×"
    row("131072×1000", *times, found.ridge == peer.alpha_, f"{gap:.0e}")


def nonnegative():
    header("lower=0 at 32768×500", "Problem", "At the bound", "nnls", "Ours", "Ratio", "Residual over nnls's, less 1")
    for name, (A, b) in {
        "Condition 10": planted(32768, 500, 10),
        "Condition 1e6": planted(32768, 500, 1e6),
        "Overlapping peaks": peaks(32768, 500, 1.5),
    }.items():
        ours, found, _ = best_of(3, lambda A=A, b=b: solver.solve(A, b, lower=0))
        theirs, (x, _), _ = best_of(1, lambda A=A, b=b: nnls(A, b, maxiter=10**5))
        assert found.status == "converged"
        excess = np.linalg.norm(A @ found.x - b) / np.linalg.norm(A @ x - b) - 1
        held = np.count_nonzero(found.active_bounds)
        row(name, held, f"{theirs:.2f} s", f"{ours:.2f} s", f"{theirs / ours:.1f}×", f"{excess:.0e}")


def residuals():
    header("Residual less the better of bvls and nnls, over ‖b‖", "Problems", "Solves", "Converged", "Worst")
    seeds, noises = range(8), (0, 1e-8, 1e-3, 1)
    for name, make, levels in (
        ("Condition 1 to 1e6", lambda *more: planted(600, 60, *more), (1, 1e2, 1e4, 1e6)),
        ("Condition 1e9 and 1e12", lambda *more: planted(600, 60, *more), (1e9, 1e12)),
        ("Peaks, condition up to 1e6", lambda *more: peaks(600, 60, *more), (0.5, 1, 1.4, 1.7)),
        ("Peaks, up to singular", lambda *more: peaks(600, 60, *more), (2.2, 4, 10)),
    ):
        excesses, converged = [], 0
        for level, noise, seed, (lower, upper) in itertools.product(levels, noises, seeds, [(0, np.inf), (-0.1, 0.4)]):
            A, b = make(level, noise, seed)
            found = solver.solve(A, b, lower=lower, upper=upper)
            peers = [lsq_linear(A, b, (lower, upper), "bvls", tol=1e-15, max_iter=3000).x]
            peers += [] if lower else [nnls(A, b, maxiter=10**5)[0]]
            ours, *theirs = (np.linalg.norm(A @ x - b) / np.linalg.norm(b) for x in (found.x, *peers))
            excesses.append(ours - min(theirs))
            converged += found.status == "converged"
        row(name, len(excesses), converged, f"{max(excesses):.0e}")


if __name__ == "__main__":
    solver.warm_up()
    sections(__doc__, path, nonnegative, residuals)
