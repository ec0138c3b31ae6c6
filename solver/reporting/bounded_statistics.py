"""Statistics with bounds: those of the fit in which the coefficients at a bound are fixed there."""

from dataclasses import replace

import numpy as np

from ..core.arrays import ROUNDOFF, Array, norms
from ..core.options import Options
from ..preconditioners.free_set import FreeSetFactor, FreeSetFactors
from ..preconditioners.null_space import NullSpace
from ..problem.scaling import ColumnScaling
from .statistics import Fit, FittedProblem, fit_statistics
from .wald import FTest, NoTest


def held_statistics(fitted: FittedProblem, factors: FreeSetFactors, inside: Array, options: Options) -> Fit:
    """Return the statistics of each right-hand side on its own free set. A held coefficient has no standard error.

    `inside`, shaped like x, is a mask of the coefficients that are at no bound.
    """
    system = fitted.system
    shape = fitted.point.x.shape
    k = shape[1]
    standard_errors = np.empty(shape)
    zero_coefficient = np.empty(shape, bool)
    zero_variance = np.empty(shape, bool)
    exact = np.empty(k, bool)
    residual_std = np.empty(k)
    r_squared = np.empty(k)
    adjusted_r_squared = np.empty(k)
    degrees_of_freedom = np.empty(k)
    undetermined = np.empty(0, int)
    sensitive = np.empty(0, int)
    f_statistic = np.empty(k)
    restrictions = np.empty(k, int)
    obstacles: frozenset[NoTest] = frozenset()
    roots = None
    if options.wants_covariance_matrix:
        roots = np.empty((system.width, system.width, k))
    for free_set, targets in factors.shared.items():
        fit = fit_statistics(fitted, free_set, options, np.array(targets))
        if fit.f_test:
            f_statistic[targets] = fit.f_test.statistic
            restrictions[targets] = fit.f_test.restrictions
            obstacles |= fit.f_test.obstacles
        if roots is not None:
            roots[:, :, targets] = fit.roots
        standard_errors[:, targets] = fit.errors[:, targets]
        zero_coefficient[:, targets] = fit.zero_coefficient[:, targets]
        zero_variance[:, targets] = fit.zero_variance[:, targets]
        exact[targets] = fit.exact[targets]
        sensitive = np.union1d(sensitive, fit.sensitive)
        residual_std[targets] = fit.residual_std[targets]
        r_squared[targets] = fit.r_squared[targets]
        adjusted_r_squared[targets] = fit.adjusted_r_squared[targets]
        degrees_of_freedom[targets] = fit.degrees_of_freedom
        undetermined = np.union1d(undetermined, np.intersect1d(fit.undetermined, free_set.free))
        if factors.rank == system.width:
            continue
        for target in targets:
            redundant = np.setdiff1d(np.flatnonzero(inside[:, target]), free_set.free)
            confounded = _confounded(factors, free_set, redundant, system.scaling)
            standard_errors[confounded, target] = np.nan
            undetermined = np.union1d(undetermined, confounded)
    standard_errors[~factors.free] = np.nan

    combined = replace(
        fit,
        errors=standard_errors,
        residual_std=residual_std,
        r_squared=r_squared,
        adjusted_r_squared=adjusted_r_squared,
        undetermined=undetermined,
        sensitive=sensitive,
        exact=exact,
        zero_coefficient=zero_coefficient,
        zero_variance=zero_variance,
        f_test=FTest(f_statistic, restrictions, obstacles) if fit.f_test else None,
        roots=roots,
    )
    if np.ptp(degrees_of_freedom) == 0:  # one number serves all the right-hand sides
        return combined
    return replace(combined, degrees_of_freedom=degrees_of_freedom)


def _confounded(factors: FreeSetFactors, free_set: FreeSetFactor, redundant: Array, scaling: ColumnScaling) -> Array:
    """Return the indices of the free coefficients that trade against the `redundant` ones.

    Those are at no bound, and were held only because their columns depend on the free columns.
    """
    if not redundant.size or not free_set.rank:
        return np.empty(0, int)
    # Solve R[:, redundant] = RC on the free columns, by the seminormal equations with two refinements.
    R = factors.R
    normalizers = factors.normalizers[:, None]
    C = np.zeros((len(normalizers), len(redundant)))
    for _ in range(3):
        residual = R[:, redundant] - R @ C
        C += free_set.solve(R.T @ residual * normalizers) * normalizers
    relative_error = max(1e-9, 64 * ROUNDOFF * free_set.condition)
    C[np.abs(C) < relative_error * (1 + norms(C))] = 0

    confounded = np.asarray(C.any(axis=1))
    if scaling.intercept:
        null_space = NullSpace(factors.normalizers, free_set.free, redundant, C[free_set.free])
        confounded[-1] = null_space.moves_intercept(scaling)
    return np.flatnonzero(confounded)
