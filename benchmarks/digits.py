"""Right digits against condition number, and what they cost in time.

python -m benchmarks.digits [plot] [cost]
"""

import numpy as np

import solver
from benchmarks.exact import distances, exact_solution
from benchmarks.measure import best_of, header, row, sections
from benchmarks.plots import figure
from benchmarks.problems import planted
from benchmarks.speed import N, dgels, ours

CONDITIONS = 10.0 ** np.arange(13)
RESIDUAL = 1e-3


def solvers(A, b):
    """The seconds and x of each. The normal equations go by LU, which does not break down where Cholesky would."""
    yield "normal equations", *best_of(2, lambda: np.linalg.solve(A.T @ A, A.T @ b))[:2]
    yield "dgels", *dgels(A, b, 1)[:2]
    for name, precision in [("sketchls", "double"), ("sketchls, extended", "extended")]:
        seconds, found, _ = ours(A, b, 2, precision=precision)
        yield name, seconds, found.x


def plot():
    digits, times = {}, {}
    for condition in CONDITIONS:
        A, b = planted(4000, 24, condition, RESIDUAL)
        exact = exact_solution(A, b)
        for name, _, x in solvers(A, b):
            error = np.median(distances(x, exact) / np.abs(np.array(exact, float)))
            digits.setdefault(name, []).append(np.clip(-np.log10(error), 0, 16))
    for condition in CONDITIONS[::3]:
        for name, seconds, _ in solvers(*planted(N, 1000, condition, RESIDUAL)):
            times.setdefault(name, []).append(seconds)
    with figure("digits", 2) as (left, right):
        for name in digits:
            left.semilogx(CONDITIONS, digits[name], "o-", markersize=3, label=name)
            right.semilogx(CONDITIONS[::3], times[name], "o-", markersize=3)
        left.set(title="4000×24", xlabel="condition number", ylabel="right digits of the median coefficient")
        right.set(title=f"{N}×1000", xlabel="condition number", ylabel="seconds", ylim=(0, None))


def cost():
    A, b = planted(N, 1000, 1e3)
    runs = [[ours(A, b, 1, precision=precision)[0] for precision in ("double", "extended")] for _ in range(4)]
    double, extended = np.min(runs, axis=0)
    header(f"{N}×1000, condition 1e3", "double, s", "extended, s", "Ratio")
    row(f"{double:.2f}", f"{extended:.2f}", f"{extended / double:.2f}")


if __name__ == "__main__":
    solver.warm_up()
    sections(__doc__, plot, cost)
