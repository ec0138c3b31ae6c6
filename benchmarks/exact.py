"""The exact least-squares solution for float64 values, by mpmath. The tests use it too."""

import mpmath
import numpy as np

_BITS = 700


def _whole_numbers(values):
    """Integers, and the power of two by which they are `values`."""
    fractions, exponents = np.frexp(np.asarray(values, float))
    least = int(exponents[fractions != 0].min(initial=0))
    shifts = np.where(fractions != 0, exponents - least, 0).astype(object)
    return np.ldexp(fractions, 53).astype(np.int64).astype(object) << shifts, least - 53


def exact_solution(A, b, weights=None, ridge=0.0, intercept=False):
    """As mpmath numbers, the intercept last. The normal equations are summed in integers, so without any rounding."""
    n, d = A.shape
    M, power = _whole_numbers(np.column_stack([A, np.ones((n, int(intercept))), b]))
    w, weight_power = _whole_numbers(np.ones(n) if weights is None else weights)
    with mpmath.workprec(_BITS):
        G = mpmath.matrix((M.T * w @ M).tolist()) * mpmath.ldexp(1, 2 * power + weight_power)
        width = d + intercept
        for j in range(d):
            G[j, j] += ridge
        scale = mpmath.diag([1 / mpmath.sqrt(G[j, j]) for j in range(width)])
        return list(scale * mpmath.lu_solve(scale * G[:width, :width] * scale, scale * G[:width, width]))


def distances(x, exact):
    """|x − exact|, rounded up."""
    with mpmath.workprec(_BITS):
        gaps = [abs(mpmath.mpf(float(value)) - true) for value, true in zip(x, exact, strict=True)]
        return np.array([np.nextafter(float(gap), np.inf) if gap else 0.0 for gap in gaps])
