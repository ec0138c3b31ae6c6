"""Statistics with bounds: those of the fit in which the coefficients at a bound are fixed there."""

from dataclasses import replace

import numpy as np

from solver.core.options import Covariance
from solver.factors.faces import Faces
from solver.iteration.run import Point
from solver.problem.system import System
from solver.reporting.statistics import Fit, fit_statistics


def held_statistics(system: System, factor: Faces, point: Point, kind: Covariance) -> Fit:
    """Right-hand sides whose free coefficients differ are worked out apart. One that is held has no standard error."""
    errors, rest, undetermined = np.empty(point.x.shape), np.empty((4, point.x.shape[1])), np.empty(0, int)
    for face, targets in factor.shared.items():
        fit = fit_statistics(system, face, point, kind)
        freedom = np.broadcast_to(fit.degrees_of_freedom, len(point.error))
        errors[:, targets] = fit.errors[:, targets]
        rest[:, targets] = np.array([fit.residual_std, fit.r_squared, fit.adjusted_r_squared, freedom])[:, targets]
        undetermined = np.union1d(undetermined, np.intersect1d(fit.undetermined, face.free))
    errors[~factor.free] = np.nan
    return replace(
        fit,
        errors=errors,
        residual_std=rest[0],
        r_squared=rest[1],
        adjusted_r_squared=rest[2],
        degrees_of_freedom=rest[3] if np.ptp(rest[3]) else fit.degrees_of_freedom,
        undetermined=undetermined,
    )
