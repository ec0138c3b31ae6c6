"""What the F test and the covariance matrix of a reply must hold, with tolerances as in `checks`."""

from dataclasses import dataclass

import numpy as np
import scipy.stats

from .checks import ROUNDING, SLACK, FreeFit, assert_close, counted_rows, is_rough_within_bounds
from .oracle import covariance_root, rounded, tested_directions


@dataclass
class NoiseDoubt:
    """How far rounding may move a root of the covariance of an estimator whose weighted rows have unit norm."""

    fit: FreeFit
    groups: np.ndarray
    #: The relative error of the factor, and the error of the root.
    relative: float
    absolute: float

    @classmethod
    def of(cls, target):
        """None where there is too little to go by."""
        if target.reply.statistics is None or is_rough_within_bounds(target):
            return None
        case = target.case
        fit = FreeFit.of(target)
        model = fit.model
        leverages = model.leverages(model.influence)
        freedom = float(len(model.A) - leverages.sum())
        if freedom < 0.1:
            return None
        condition = target.model.spectrum.condition
        relative = ROUNDING * condition * min(condition, 2e3) + 1e-6 * bool(model.ridge)
        doubt = target.fit_error + target.fit_rounding + SLACK * target.value_rounding
        inflation = 2 * (len(model.A) / freedom) ** 0.5
        if case.options["covariance"] in ("hc2", "hc3"):
            inflation /= float(1 - leverages.max()) ** 2
        groups = None if case.groups is None else case.groups[counted_rows(case)]
        return cls(fit, groups, relative, inflation * (doubt + relative * model.norm(fit.residuals)))

    def root(self, target, estimator):
        covariance = target.case.options["covariance"]
        return covariance_root(self.fit.model, estimator, self.fit.residuals, covariance, self.groups)[0]

    def of_products(self, root):
        """The error of an entry of LLᵀ, for this estimator."""
        size = np.linalg.norm(root)
        return self.absolute * (2 * size + self.absolute) + self.relative * size**2


def check_f_test(target):
    statistics = target.reply.statistics
    if statistics is not None and target.model.ridge:
        assert statistics.f_statistic is None or np.isnan(target.of(statistics.f_statistic))
        return
    doubt = NoiseDoubt.of(target)
    if doubt is None:
        return
    model = doubt.fit.model
    misfit = model.misfit_of_a_constant()
    if 1e-30 < misfit < 1e-12:  # either definition may be taken
        return
    directions = tested_directions(model, misfit <= 1e-30)
    found = float(target.of(statistics.f_statistic))
    restrictions, freedom = target.of(statistics.f_degrees_of_freedom)
    assert restrictions == len(directions)
    if not restrictions:
        assert np.isnan(found) and target.warns("no_f_test")
        return
    if not np.isfinite(found):
        assert target.warns("exact_fit") or target.warns("no_f_test") or target.warns("constant_target")
    else:
        p = scipy.stats.f.sf(found, restrictions, freedom)
        assert_close(target.of(statistics.f_p_value), p, 1e-12, "the p value of F")

    root = doubt.root(target, directions)
    U, values, _ = np.linalg.svd(root, full_matrices=False)
    least = values[-1] if len(values) == restrictions else 0.0
    if least <= 1e-14 * values[0] and values[0] > SLACK * doubt.absolute:
        assert np.isnan(found), f"a singular covariance has F = {found}"
    if least**2 <= 4 * doubt.of_products(root):
        return
    y = rounded(directions @ (model.with_ones @ target.found[doubt.fit.free]))
    expected = np.linalg.norm(U.T @ y / values)
    y_doubt = target.fit_rounding + SLACK * target.value_rounding + doubt.relative * np.linalg.norm(y)
    tolerance = 2 * y_doubt / least + expected * doubt.of_products(root) / least**2
    assert_close((found * restrictions) ** 0.5, expected, tolerance, "the root of the Wald statistic")


def check_covariance_matrix(target):
    case = target.case
    statistics = target.reply.statistics
    if "covariance_matrix" not in case.options["include"]:
        assert statistics is None or (statistics.covariance_matrix is None and statistics.covariance_root is None)
        return
    width = case.A.shape[1] + case.intercept
    found = target.of(statistics.covariance_matrix)
    errors = target.with_intercept(statistics.standard_errors, statistics.intercept_standard_error)[:width]
    np.testing.assert_array_equal(found.diagonal(), errors**2)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(np.outer(errors, errors)))
    np.testing.assert_array_equal(found, found.T)
    doubt = NoiseDoubt.of(target)
    if doubt is None or (target.model.ridge and target.warns("ill_conditioned")):
        return
    model = doubt.fit.model
    free = doubt.fit.free[:width]
    influence = model.influence[: free.sum()]
    row_norms = np.sqrt(rounded((influence**2 / model.w).sum(axis=1)))
    root = doubt.root(target, influence)
    found = found[np.ix_(free, free)]
    known = ~np.isnan(found)
    whole = doubt.root(target, tested_directions(model, case.intercept))
    unit_root = np.append(root / np.where(row_norms > 0, row_norms, 1)[:, None], whole)
    tolerance = np.outer(row_norms, row_norms) * doubt.of_products(unit_root)
    assert_close(found[known], (root @ root.T)[known], tolerance[known], "the covariance matrix")
    if model.ridge:
        return

    # The variance of a fitted value, which the data determine whatever the rank. Its leverage is at most 1.
    rows = np.column_stack([target.model.A, np.ones(len(model.A))])[:3, :width] * np.sqrt(model.weights[:3, None])
    L = target.of(statistics.covariance_root)
    expected = (doubt.root(target, (model.with_ones[:3] * np.sqrt(model.w[:3, None])) @ model.influence) ** 2).sum(1)
    deviations = np.linalg.norm(rows @ L, axis=1)
    cancellation = ROUNDING * np.linalg.norm(np.abs(rows) @ np.abs(L), axis=1)
    tolerance = doubt.of_products(unit_root) + cancellation * (2 * deviations + cancellation)
    assert_close(deviations**2, expected, tolerance, "the variance of a fitted value")


CHECKS = [check_f_test, check_covariance_matrix]
