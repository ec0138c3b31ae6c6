"""Least squares in mpmath, with enough digits that the normal equations lose none that matter."""

import mpmath
import numpy as np


def exact_fit(A, b, weights=None, ridge=0.0, intercept=False, digits=250):
    """The slopes and the intercept. A may hold mpmath numbers. Where it lacks rank, the slopes of minimum norm."""
    with mpmath.workdps(digits):
        wide = np.vectorize(mpmath.mpmathify, otypes=[object])
        A, b, w = wide(A), wide(b), wide(np.ones(len(b)) if weights is None else weights)
        A_mean, b_mean = (w @ M / w.sum() * intercept for M in (A, b))
        weighted = (A - A_mean).conj().T * w
        G = mpmath.matrix((weighted @ (A - A_mean)).tolist())
        # The limit of a vanishing ridge is the minimum norm.
        shift = ridge or mpmath.mpf(10) ** (-digits // 2) * min(abs(G[j, j]) or 1 for j in range(G.rows))
        x = np.array(list(mpmath.lu_solve(G + shift * mpmath.eye(G.rows), list(weighted @ (b - b_mean)))))
        found = np.append(x, b_mean - A_mean @ x).astype(complex)
    found = found if found.imag.any() else found.real
    return found[:-1], found[-1]
