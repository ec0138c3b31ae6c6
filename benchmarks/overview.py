"""Every shape of problem that we serve, beside its quickest peer, in one table. `make bench` runs this.

    python -m benchmarks.overview [tall] [thin] [other_shapes] [wide] [ridge] [sparse] [labels] [choices] [small]

A ratio under 1 is a case that we lose. Ours is the best of three, and always converged to a backward error of about
1e-16, but for float32 estimators. A peer runs as often as fits in a few seconds, turn about with ours. The last column
is ‖x − x_peer‖/‖x‖ for the quickest peer. All sections together take about ten minutes, and need the extra `bench`.
"""

import time
import warnings
from functools import partial

import numpy as np
import scipy.linalg
from scipy.optimize import nnls
from sklearn import linear_model

import sketchls
import sketchls.sklearn
import solver
from benchmarks import labels as labelled
from benchmarks.effective_dimension import features
from benchmarks.flights import flights, flights_table
from benchmarks.measure import best_of, header, row, sections
from benchmarks.problems import planted
from benchmarks.sparse import by_lsmr, movie_ratings, random_sparse
from benchmarks.speed import dgels, normal_equations
from benchmarks.targets import RIDGES, encoding_problem
from benchmarks.wide import gaussian

#: A peer that has taken this long in all is not run again.
ENOUGH_SECONDS = 6.0
#: A quicker call is repeated for this long in each turn, as the first after another's is slowed by its idle threads.
LOOP_SECONDS = 0.3


def clocked(function, *arguments, **options):
    """A runner, which returns the seconds of one call and its result."""
    call = partial(function, *arguments, **options)

    def run():
        seconds, result, _ = best_of(1, call)
        began = time.perf_counter()
        while seconds < LOOP_SECONDS and time.perf_counter() - began < LOOP_SECONDS:
            call_began = time.perf_counter()
            call()
            seconds = min(seconds, time.perf_counter() - call_began)
        return seconds, result

    return run


def compare(case, ours, peers):
    """`ours` and each of `peers` is a runner whose result is x. A peer that raises `LinAlgError` is said to fail."""
    runners = {"ours": ours} | peers
    times = {name: [] for name in runners}
    solutions = {}
    failed = []
    for _ in range(3):
        for name, runner in runners.items():
            if name in failed or (name != "ours" and sum(times[name]) > ENOUGH_SECONDS):
                continue
            try:
                seconds, solutions[name] = runner()
            except np.linalg.LinAlgError:
                failed.append(name)
                continue
            times[name].append(seconds)
    own = min(times["ours"])
    ratios = {name: min(times[name]) / own for name in peers if name not in failed}
    quickest, *others = sorted(ratios, key=ratios.get)
    notes = [f"{name} {ratios[name]:.3g}" for name in others] + [f"{name} fail" for name in failed]
    x = solutions[quickest]
    gap = np.linalg.norm(solutions["ours"][: len(x)] - x) / np.linalg.norm(solutions["ours"][: len(x)])
    row(case, f"{own:.3g}", quickest, f"{ratios[quickest]:.2f}", "; ".join(notes), f"{gap:.0e}")


def solved(*arguments, **options):
    found = sketchls.solve(*arguments, **options)
    assert found.status == "converged", found.warnings
    return found.x


def by_lstsq(A, b):
    return np.linalg.lstsq(A, b)[0]


def by_estimator(module, name, X, y, **parameters):
    return getattr(module, name)(**parameters).fit(X, y).coef_.T


def compare_dense(case, A, b, lapack=True):
    peers = {"normal equations": clocked(normal_equations, A, b)}
    if lapack:
        peers["dgels"] = lambda: dgels(A, b, 1)[:2]
    compare(case, clocked(solved, A, b), peers)


def compare_estimators(case, name, X, y, **parameters):
    peers = {"scikit-learn": clocked(by_estimator, linear_model, name, X, y, **parameters)}
    compare(case, clocked(by_estimator, sketchls.sklearn, name, X, y, **parameters), peers)


def with_inverse(A, b):
    """The normal equations, with the inverse and the residual that standard errors need."""
    inverse = scipy.linalg.inv(A.T @ A, assume_a="pos")
    x = inverse @ (A.T @ b)
    np.linalg.norm(b - A @ x)
    return x


def tall():
    compare_dense("Tall, 131072×1000", *planted(131_072, 1000))
    for condition in (10, 1e5, 1e10):
        compare_dense(f"131072×2000, condition {condition:g}", *planted(131_072, 2000, condition))
    compare_dense("Flights, 262144×1000", *flights(1))
    A, b = planted(131_072, 1000, 800)
    peers = {"normal equations": clocked(with_inverse, A, b)}
    compare("131072×1000, with statistics", clocked(solved, A, b, include="statistics"), peers)


def thin():
    A, b = planted(2_000_000, 10)
    compare_dense("Thin, 2000000×10", A, b)
    compare_dense("The same in Fortran order", np.asfortranarray(A), b)
    compare_dense("1000000×50", *planted(1_000_000, 50))
    compare_dense("20000×30", *planted(20_000, 30))


def other_shapes():
    A, b = planted(2000, 2000)
    peers = {"LU": clocked(np.linalg.solve, A, b), "lstsq": clocked(by_lstsq, A, b)}
    compare("Square, 2000×2000", clocked(solved, A, b), peers)

    A, b = planted(50_000, 500)
    A[:, -1] = A[:, 0]
    pivoted_qr = clocked(lambda: scipy.linalg.lstsq(A, b, 1e-13, lapack_driver="gelsy")[0])
    peers = {"lstsq": clocked(by_lstsq, A, b), "dgelsy": pivoted_qr}
    compare("A repeated column, 50000×500", clocked(solved, A, b), peers)

    Z = A + 1j * planted(50_000, 500, seed=1)[0]
    hermitian = clocked(lambda: scipy.linalg.solve(Z.conj().T @ Z, (b @ Z).conj(), assume_a="pos"))
    peers = {"normal equations": hermitian, "lstsq": clocked(by_lstsq, Z, b)}
    compare("Complex, 50000×500", clocked(solved, Z, b), peers)


def wide():
    A, b = gaussian(2000, 20_000)
    second_kind = clocked(lambda: scipy.linalg.solve(A @ A.T, b, assume_a="pos") @ A)
    peers = {"normal equations": second_kind, "lstsq": clocked(by_lstsq, A, b)}
    compare("Wide, 2000×20000", clocked(solved, A, b), peers)
    compare_estimators("The same by `Ridge`", "Ridge", A, b)


def ridge():
    A, b = features(65_536, 12_000)
    parameters = {"alpha": 65.0, "fit_intercept": False, "copy_X": False}
    peers = {"scikit-learn": clocked(by_estimator, linear_model, "Ridge", A, b, **parameters)}
    compare("Flights with a ridge, 65536×12000, float32", clocked(solved, A, b, ridge=65.0), peers)
    del A, peers
    A, B = encoding_problem(20_000, 1000, 2000, np.float32)
    compare_estimators("`Ridge`, 20000×1000, 2,000 targets, float32", "Ridge", A, B, alpha=10.0)


def sparse():
    problems = {"Sparse, 1000000×100000": random_sparse(10**6, 10**5), "Ratings, 100004×9737": movie_ratings()}
    for name, (A, b) in problems.items():
        compare(f"{name}, with a ridge", clocked(solved, A, b, ridge=1.0), {"lsmr": clocked(by_lsmr, A, b, 1.0)})


def labels():
    import pyfixest

    def compare_effects(case, frame, target, names, vcov, demeaner, **options):
        numbers = [column for column in frame if column not in (target, *names)]
        formula = f"{target} ~ {' + '.join(numbers)} | {' + '.join(names)}"
        peer = clocked(lambda: pyfixest.feols(formula, frame, vcov=vcov, demeaner=demeaner).coef().to_numpy())
        ours = clocked(solved, frame, target=target, categorical=names, intercept=True, **options)
        with warnings.catch_warnings(action="ignore"):
            compare(case, ours, {"pyfixest": peer})

    names = [*labelled.LABELS, "tailnum"]
    frame = flights_table().select([*labelled.NUMBERS, *names, "arr_delay"]).drop_null().to_pandas()
    case = "Flights, 4,188 columns of labels, with statistics"
    compare_effects(case, frame, "arr_delay", names, "iid", pyfixest.LsmrDemeaner(), include="statistics")
    frame = labelled.panel(10**6, 200_000)
    case = "A million rows, 200,000 ids, hc1"
    compare_effects(case, frame, "y", ["id"], "HC1", pyfixest.MapDemeaner(), covariance="hc1")


def choices():
    A, B = encoding_problem(20_000, 1000, 2000, np.float32)
    case = "`RidgeCV`, 20000×1000, an alpha for each of 2,000 targets"
    compare_estimators(case, "RidgeCV", A, B, alphas=RIDGES, alpha_per_target=True)
    A, B = encoding_problem(20_000, 300, 50)
    compare_estimators("`RidgeCV(cv=5)`, 20000×300, 50 targets", "RidgeCV", A, B, alphas=RIDGES, cv=5)
    A, B = encoding_problem(1000, 4000, 2)
    compare_estimators("`RidgeCV`, 1000×4000", "RidgeCV", A, B.sum(axis=1), alphas=RIDGES)
    A, b = planted(32_768, 500)
    peers = {"nnls": clocked(lambda: nnls(A, b, maxiter=10**5)[0])}
    compare("Non-negative, 32768×500", clocked(solved, A, b, lower=0), peers)


def small():
    for n, d in (150, 6), (1500, 12):
        A, b = gaussian(n, d)
        with_ones = np.column_stack([A, np.ones(n)])
        peers = {
            "lstsq": clocked(lambda with_ones=with_ones, b=b: by_lstsq(with_ones, b)[:-1]),
            "scikit-learn": clocked(by_estimator, linear_model, "LinearRegression", A, b),
        }
        compare(f"Small, {n}×{d}", clocked(solved, A, b, intercept=True), peers)


if __name__ == "__main__":
    solver.warm_up()
    names = "Problem", "Ours, s", "Quickest peer", "Its time over ours", "Other peers", "Its x differs by"
    header("Beside the quickest peer", *names)
    sections(__doc__, tall, thin, other_shapes, wide, ridge, sparse, labels, choices, small)
