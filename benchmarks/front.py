"""`sketchls.lstsq`, `sketchls.solve` and the estimator beside what they replace, on the same arrays in one run."""

import numpy as np
from sklearn import linear_model

import sketchls
from benchmarks.measure import best_of, header, row, sections
from sketchls.sklearn import LinearRegression


def replacements():
    header("Speed-ups", "A", "Condition", "numpy", "`lstsq`", "`solve`", "scikit-learn", "`LinearRegression`")
    rng = np.random.default_rng(0)
    for n, d, condition in ((20_000, 20, 10), (200_000, 100, 10), (60_000, 600, 10), (60_000, 600, 1e5)):
        mixing = np.geomspace(1, 1 / condition, d)[:, None] * np.linalg.qr(rng.standard_normal((d, d)))[0]
        A = rng.standard_normal((n, d)) @ mixing
        b = A @ np.ones(d) + rng.standard_normal(n)
        calls = (
            np.linalg.lstsq,
            sketchls.lstsq,
            sketchls.solve,
            linear_model.LinearRegression().fit,
            LinearRegression().fit,
        )
        numpy, lstsq, solve, theirs, ours = (best_of(2, call, lambda A=A, b=b: (A, b))[0] for call in calls)
        gains = f"{numpy / lstsq:.1f}×", f"{numpy / solve:.1f}×"
        row(f"{n}×{d}", f"{condition:g}", f"{numpy:.2g} s", *gains, f"{theirs:.2g} s", f"{theirs / ours:.1f}×")


if __name__ == "__main__":
    sections(__doc__, replacements)
