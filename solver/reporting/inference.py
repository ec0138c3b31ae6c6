"""Tests and confidence intervals, by Student's t and by F."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from .statistics import Fit


@dataclass(frozen=True)
class Inference:
    """Each array has a row for each coefficient, the intercept's last, and a last axis for the right-hand sides."""

    t: Array
    #: Two-sided, against a coefficient of zero.
    p: Array
    #: (coefficients, 2, right-hand sides).
    intervals: Array
    #: These have no axis for the coefficients. The degrees of freedom are the numerator's, and then the denominator's.
    f: Array
    f_p: Array
    f_freedom: Array


def infer(x: Array, fit: Fit, confidence: float) -> Inference:
    """Return t = x / se, p = 2·P(T < −|t|) and the intervals x ± q·se, where P(|T| < q) is `confidence`."""
    from scipy.special import fdtrc, stdtr, stdtrit  # here, so that a solve with no statistics does not wait for it

    standard_errors = fit.errors
    degrees_of_freedom = fit.test_freedom
    t = np.where(fit.zero_coefficient, np.nan, x / standard_errors)
    p = 2 * stdtr(degrees_of_freedom, -np.abs(t))
    critical_value = -stdtrit(degrees_of_freedom, (1 - confidence) / 2)
    half_width = critical_value * standard_errors
    intervals = np.stack([x - half_width, x + half_width], axis=1)

    assert fit.f_test is not None
    f = fit.f_test.statistic
    f_freedom = np.array(np.broadcast_arrays(fit.f_test.restrictions, degrees_of_freedom), float)
    return Inference(t, p, intervals, f, fdtrc(f_freedom[0], f_freedom[1], f), f_freedom)
