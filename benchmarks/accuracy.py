"""Backward error over condition 1 to 1e14 and residual 1e-14 to 1, beside Householder QR and the normal equations.

    python -m benchmarks.accuracy

Exits with 1 if a solve passes 1e-15 where it may not: up to condition 1e12, or beyond it with no warning.
"""

import sys
from collections import defaultdict

import numpy as np
import scipy.linalg

import solver
from benchmarks.measure import header, row
from benchmarks.plots import figure
from benchmarks.problems import BackwardError, planted

CONDITIONS = 10.0 ** np.arange(15)
RESIDUALS = 10.0 ** np.arange(-14, 1, 2)
ROWS, COLUMNS = 10_000, 100


def peers(A, b):
    yield "Householder QR", scipy.linalg.lapack.dgels(A, b)[1][: A.shape[1]]
    yield "normal equations", np.linalg.solve(A.T @ A, A.T @ b)


def main():
    worst, faults, warned, solves = defaultdict(float), [], 0, 0
    for coherent in (False, True):
        for condition in CONDITIONS:
            for seed, residual in enumerate(RESIDUALS):
                A, b = planted(ROWS, COLUMNS, condition, residual, seed, coherent)
                true, answers = BackwardError(A), dict(peers(A, b))
                for method in ("auto", "optimal"):
                    found = solver.solve(A, b, method=method, seed=seed)
                    answers[method], solves = found.x, solves + 1
                    if found.status != "converged" or true(b, found.x) > 1e-15:
                        warned += 1
                        flagged = {"rank_deficient", "ill_conditioned"} & {notice.code for notice in found.warnings}
                        if condition <= 1e12 or not flagged:
                            faults.append((method, coherent, condition, residual, found.status))
                for name, x in answers.items():
                    worst[name, coherent, condition] = max(worst[name, coherent, condition], true(b, x))
    names = ["auto", "optimal", "Householder QR", "normal equations"]
    with figure("accuracy", 2) as axes:
        for ax, coherent in zip(axes, (False, True), strict=True):
            for name in names:
                ax.loglog(CONDITIONS, [worst[name, coherent, c] for c in CONDITIONS], "o-", markersize=3, label=name)
            ax.axhline(1e-15, color="0.6", linewidth=0.8, linestyle=":")
            ax.set(title="coherent A" if coherent else "incoherent A", xlabel="condition number", ylim=(1e-18, 1e-6))
        axes[0].set_ylabel("worst backward error over the residuals")
    header("Worst backward error", "Solver", "Condition 1 to 1e12", "1e13 and 1e14")
    for name in names:
        ranges = CONDITIONS[:13], CONDITIONS[13:]
        row(name, *(f"{max(worst[name, h, c] for h in (False, True) for c in some):.1e}" for some in ranges))
    print(f"\n{solves} solves; {warned} above 1e-15 or not converged; faults: {faults or 'none'}")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
