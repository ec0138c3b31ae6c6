"""What a reply must hold. A new field or promise is one more function in `CHECKS`.

A backward stable solver moves the fitted values by about u(‖b‖ + σ₁‖x‖ + κ‖r‖), and x by that over σₙ (Wedin's bound).
Every tolerance is such a bound, for the exact solution, times `SLACK`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.stats

from .cases import Case
from .oracle import UNIT_ROUNDOFF, Model, exact, rounded, standard_errors

SLACK = 100
ROUNDING = SLACK * UNIT_ROUNDOFF


def counted_rows(case):
    return np.ones(len(case.A), bool) if case.weights is None else case.weights > 0


def model_of(case, ridge):
    rows = counted_rows(case)
    weights = np.ones(len(case.A)) if case.weights is None else case.weights
    return Model(case.A[rows], weights[rows], case.intercept, ridge)


def assert_close(found, expected, tolerance, what):
    close = np.abs(np.asarray(found) - expected) <= tolerance
    assert np.all(close), f"{what}: {found}, not {expected} within {tolerance}"


@dataclass
class Target:
    """One right-hand side of a reply, beside its exact solution."""

    case: Case
    reply: object
    model: Model
    index: int

    def of(self, values):
        """This right-hand side's part of a field of the reply."""
        values = np.asarray(values, float)
        return values[..., self.index] if self.case.b.shape[1] > 1 else values

    def with_intercept(self, slopes, intercept):
        return np.append(self.of(slopes), self.of(intercept) if self.case.intercept else 0)

    def warns(self, code):
        return any(notice.code == code for notice in self.reply.warnings)

    @cached_property
    def b(self):
        return exact(self.case.b[counted_rows(self.case), self.index])

    @cached_property
    def b_mean(self):
        return self.model.w @ self.b / self.model.w.sum()

    @cached_property
    def found(self):
        return exact(self.with_intercept(self.reply.x, self.reply.intercept))

    @cached_property
    def expected(self):
        if self.case.bounded:
            return self.model.within(self.b, self.case.options["lower"], self.case.options["upper"])
        return self.model.influence @ self.b

    @cached_property
    def residuals(self):
        return self.b - self.model.with_ones @ self.expected

    @cached_property
    def root_objective(self):
        penalty = self.model.ridge**0.5 * np.linalg.norm(rounded(self.expected[:-1]))
        return np.hypot(self.model.norm(self.residuals), penalty)

    @cached_property
    def fit_rounding(self):
        """How far rounding may move the fitted values."""
        spectrum = self.model.spectrum
        b_mean = self.b_mean * self.case.intercept
        x_norm = spectrum.scaled_norm(self.expected, b_mean)
        size = self.model.norm(self.b - b_mean) + spectrum.largest * x_norm + spectrum.condition * self.root_objective
        return ROUNDING * size + 1e-30 * self.model.norm(self.b) + 1e-60

    @cached_property
    def value_rounding(self):
        """The rounding of b − Ax as the caller would compute it, with no centring."""
        return UNIT_ROUNDOFF * self.model.norm(abs(self.b) + abs(self.model.with_ones) @ abs(self.found))

    @cached_property
    def fit_tolerance(self):
        allowed = self.fit_rounding + 4 * self.value_rounding
        if self.case.options["method"] == "sketch_and_solve":
            return allowed + 10 * self.root_objective
        return allowed + self.case.options.get("tol", 0) * self.model.norm(self.b - self.b_mean * self.case.intercept)

    @cached_property
    def fit_error(self):
        return self.model.distance(self.found - self.expected)


def check_status(target):
    case = target.case
    status = target.reply.status
    if case.options["method"] == "sketch_and_solve":
        assert status == "approximate"
    elif status != "converged":
        assert status == "stalled" and _may_stall(target), f"{status}: {target.reply.warnings}"


def _may_stall(target):
    """Only where the docs say that the accuracy asked for cannot be had."""
    case = target.case
    model = target.model
    targets = [Target(case, target.reply, model, index) for index in range(case.b.shape[1])]
    if "tol" in case.options:
        reach = [case.options["tol"] * model.norm(each.b - each.b_mean * case.intercept) for each in targets]
        return any(0 < asked < each.fit_rounding for asked, each in zip(reach, targets, strict=True))
    if case.options.get("precision") != "extended" or target.warns("stalled"):
        return False
    if model.ridge and not np.all(target.reply.ridge) and target.warns("no_error_bounds"):
        return True  # the right-hand side that has no ridge must account for it
    if not model.has_full_rank and (not model.ridge or model.spectrum.condition * model.spectrum.magnification > 1e4):
        return target.warns("no_error_bounds") or target.warns("digits_unresolved")
    if target.warns("digits_unresolved"):
        return any(_has_negligible_coefficient(each) for each in targets)
    return case.bounded and any(_bounds_are_borderline(each) for each in targets)


def _has_negligible_coefficient(target):
    parts = np.abs(rounded(target.expected)) * target.model.spectrum.column_norms
    count = len(parts) - (not target.case.intercept)
    return parts[:count].min() <= target.fit_rounding / target.model.spectrum.smallest + target.value_rounding


def _bounds_are_borderline(target):
    """Whether a coefficient is within rounding of a bound, and is pressed against it by no more than rounding."""
    model = target.model
    x = target.expected[:-1]
    norms = model.spectrum.column_norms[:-1]
    gaps = np.minimum(rounded(x) - target.case.options["lower"], target.case.options["upper"] - rounded(x))
    gradient = rounded((model.w * target.residuals) @ model.with_ones[:, :-1]) - model.ridge * rounded(x)
    doubt = SLACK * target.fit_rounding
    return ((gaps * norms <= doubt / model.spectrum.smallest) & (np.abs(gradient) <= doubt * norms)).any()


def check_fitted_values(target):
    assert_close(target.fit_error, 0, target.fit_tolerance, "the distance from the exact fit")


def check_coefficients(target):
    model = target.model
    spectrum = model.spectrum
    tolerance = target.fit_tolerance / spectrum.smallest
    if not model.has_full_rank:
        if target.case.bounded and not model.ridge:  # any x that fits will do
            return
        if target.warns("scaled_minimum_norm"):
            assert spectrum.spread * spectrum.condition > 1e6
            return
        # The norm that is least is not that of the unit-norm columns.
        tolerance *= spectrum.spread
    assert_close(spectrum.scaled_norm(target.found - target.expected), 0, tolerance, "the error of x")


def check_rank(target):
    model = target.model
    rank = target.reply.diagnostics.rank + target.case.intercept
    if model.ridge:
        assert rank in (model.rank, model.A.shape[1] + model.intercept)
        return
    assert rank == model.rank
    assert (target.warns("rank_deficient") or target.warns("underdetermined")) == (not model.has_full_rank)


def check_residuals(target):
    """Those of the x that was returned, for rows of no weight too."""
    case = target.case
    with_ones = np.column_stack([case.A, np.ones(len(case.A))])
    b = case.b[:, target.index]
    expected = exact(b) - exact(with_ones) @ target.found
    terms = np.abs(b).max() + np.abs(with_ones).max(axis=0) @ np.abs(rounded(target.found))
    assert_close(target.of(target.reply.residuals), rounded(expected), ROUNDING * terms, "residuals")
    norm = target.model.norm(expected[counted_rows(case)])
    tolerance = ROUNDING * terms * target.model.weights.sum() ** 0.5
    assert_close(target.of(target.reply.diagnostics.residual_norm), norm, tolerance, "residual_norm")


def check_bounds(target):
    if not target.case.bounded:
        return
    x = target.of(target.reply.x)
    lower = target.case.options["lower"]
    upper = target.case.options["upper"]
    assert (lower <= x).all() and (x <= upper).all()
    assert (target.of(target.reply.active_bounds) == np.where(x == lower, -1, x == upper)).all()


def check_last_digit(target):
    reply = target.reply
    if target.case.options.get("precision") != "extended" or reply.error_bounds is None:
        assert reply.status != "converged" or "precision" not in target.case.options
        return
    errors = np.abs(rounded(target.found - target.expected))
    bounds = target.with_intercept(reply.error_bounds, reply.intercept_error_bound)
    if np.isnan(bounds[:-1]).all():  # only those with other ridges have bounds
        assert reply.status != "converged" and target.warns("no_error_bounds") and np.ndim(reply.ridge)
        return
    oracle_error = 1e-45 * np.abs(rounded(target.expected)).max() + 1e-100
    assert_close(errors, 0, bounds + oracle_error, "errors beside their bounds")
    if reply.status == "converged":
        found = rounded(target.found)
        assert_close(errors[found != 0], 0, np.spacing(np.abs(found[found != 0])), "errors beside the last place")


def check_path(target):
    """The ends of the path and its chosen ridge, against exact held-out errors."""
    path = target.reply.path
    case = target.case
    assert (path is not None) == ("ridge_path" in case.options)
    per_target = case.options.get("ridge_per_target", False)
    if path is None or (target.index and not per_target):
        return
    assert (path.x is None) == per_target and (path.loo_error is None) != (path.cv_error is None)
    found = path.loo_error if case.folds is None else path.cv_error
    b = exact(case.b[counted_rows(case)])
    if per_target:
        found = target.of(found)
        b = b[:, [target.index]]
    best = path.ridge.tolist().index(target.model.ridge)
    assert found[best] == found.min()
    assert case.options["ridge_path"] in ("auto", path.ridge.tolist()) or len(path.ridge) == 3
    digits = 1e-6 if per_target and case.traits["storage"] == "float32" else 1e-8
    for j in {0, best, len(path.ridge) - 1}:
        model = model_of(case, path.ridge[j])
        leverages = model.leverages(model.influence)
        if case.folds is None:
            errors = (b - model.with_ones @ (model.influence @ b)) / (1 - leverages)[:, None]
            fits = [model]
        else:
            errors, fits = _held_out_residuals(case, model, b)
        expected = float((model.w @ errors**2).mean() / model.w.sum()) ** 0.5
        relative = digits + ROUNDING * max(fit.spectrum.condition * fit.spectrum.magnification for fit in fits)
        tolerance = relative * (expected + 1e-4 * np.abs(case.b).max()) + ROUNDING * np.abs(case.b).max() + 1e-100
        tolerance *= max(1 if fit.has_full_rank else fit.spectrum.condition for fit in fits)
        assert_close(found[j] ** 0.5, expected, tolerance, f"the held-out error of ridge {j}")
        relative = digits + ROUNDING * model.spectrum.condition * model.spectrum.magnification
        assert_close(path.degrees_of_freedom[j], float(leverages.sum()), relative * len(b), "the path's freedom")


def _held_out_residuals(case, model, b):
    """Each row's residual in the fit without its fold, and those fits."""
    folds = case.folds[counted_rows(case)]
    residuals = b.copy()
    fits = []
    for fold in np.unique(folds):
        held = folds == fold
        fits.append(Model(model.A[~held], model.weights[~held], model.intercept, model.ridge))
        residuals[held] -= model.with_ones[held] @ (fits[-1].influence @ b[~held])
    return residuals, fits


def check_fold_errors(target):
    """They add up to the path's error, in the order of the folds' first rows."""
    case = target.case
    if case.folds is None or target.index:
        return
    path = target.reply.path
    weights = np.ones(len(case.A)) if case.weights is None else case.weights
    fold_weights = [weights[case.folds == fold].sum() for fold in dict.fromkeys(case.folds.tolist())]
    total = np.average(path.fold_errors, 1, fold_weights)
    if total.ndim > path.cv_error.ndim:
        total = total.mean(axis=1)
    assert_close(total, path.cv_error, 1e-12 * path.cv_error, "the sum of the folds' errors")


@dataclass
class FreeFit:
    """The exact fit in which the coefficients that the reply has at a bound are fixed there."""

    #: A mask of the other coefficients, the intercept's last.
    free: np.ndarray
    model: Model
    residuals: np.ndarray

    @classmethod
    def of(cls, target):
        free = np.ones(len(target.found), bool)
        if not target.case.bounded:
            return cls(free, target.model, target.residuals)
        free[:-1] = target.of(target.reply.active_bounds) == 0
        model = target.model.on_columns(free[:-1])
        b = target.b - target.model.with_ones @ np.where(free, 0, target.found)
        return cls(free, model, b - model.with_ones @ (model.influence @ b))


def is_rough_within_bounds(target):
    """A rough x may touch other bounds than the solution does, which the statistics go by."""
    options = target.case.options
    return target.case.bounded and ("tol" in options or options["method"] == "sketch_and_solve")


def check_r_squared(target):
    statistics = target.reply.statistics
    assert (statistics is not None) == ("covariance" in target.case.options)
    if statistics is None:
        return
    model = target.model
    misfit = model.misfit_of_a_constant()
    if 1e-30 < misfit < 1e-12:  # the columns fit a constant to within rcond, so either definition may be taken
        return
    total = model.norm(target.b - target.b_mean * (misfit <= 1e-30))
    found = target.of(statistics.r_squared)
    if total < 1e-100:
        assert np.isnan(found) and target.warns("constant_target")
        return
    share = model.norm(target.residuals) / total
    doubt = (target.fit_error + target.fit_rounding + 4 * target.value_rounding) / total
    assert_close(found, 1 - share**2, doubt * (2 * share + doubt) + ROUNDING * (1 + share**2), "R²")


def check_standard_errors(target):
    statistics = target.reply.statistics
    if statistics is None or is_rough_within_bounds(target):
        return
    case = target.case
    fit = FreeFit.of(target)
    model = fit.model
    covariance = case.options["covariance"]
    groups = None if case.groups is None else case.groups[counted_rows(case)]
    expected, freedom = standard_errors(model, fit.residuals, covariance, groups)
    condition = target.model.spectrum.condition
    # Up to a condition number of 2,000 the factor may be a Cholesky factor.
    relative = ROUNDING * condition * min(condition, 2e3)
    found_freedom = np.broadcast_to(statistics.degrees_of_freedom, case.b.shape[1])[target.index]
    assert_close(found_freedom, freedom, relative * len(model.A) if model.ridge else 0, "degrees_of_freedom")

    found = target.with_intercept(statistics.standard_errors, statistics.intercept_standard_error)
    assert np.isnan(found[~fit.free]).all(), "a coefficient at a bound has a standard error"
    found = found[fit.free]
    if freedom < 1e-6 + 10 * relative * len(model.A) * bool(model.ridge):
        assert freedom or (np.isnan(found[:-1]).all() and target.warns("no_degrees_of_freedom"))
        return
    assert np.isnan(found[model.undetermined]).all(), "an undetermined coefficient has a standard error"

    # A standard error is the norm of a row of the influence matrix, times the noise that the row sees.
    row_norms = np.sqrt(rounded((model.influence**2 / model.w).sum(axis=1)))
    noise = model.norm(fit.residuals)
    if model.ridge:
        relative = relative / min(freedom, 1) + 1e-6
    doubt = target.fit_error + target.fit_rounding + SLACK * target.value_rounding + relative * noise
    inflation = 2 * (len(model.A) / freedom) ** 0.5
    if covariance in ("hc2", "hc3"):
        inflation /= float(1 - model.leverages(model.influence).max()) ** 2
    tolerance = row_norms * doubt * inflation
    if model.ridge and target.warns("ill_conditioned"):
        tolerance = tolerance + ROUNDING * condition**2 * noise / np.maximum(model.spectrum.column_norms, 1e-300)

    checked = ~model.undetermined
    checked[-1] &= case.intercept
    is_null = checked & np.isnan(found)
    assert not is_null.any() or target.warns("zero_variance"), f"null standard errors: {found}, not {expected}"
    assert_close(np.nan_to_num(found)[checked], expected[checked], tolerance[checked], "standard errors")
    if model.ridge:
        return
    if noise <= target.value_rounding:
        assert target.warns("exact_fit") or not checked.any(), "an exact fit is not called one"
    elif noise > doubt * SLACK:
        is_zero = checked & (expected < 1e-25 * row_norms * noise)
        assert is_null[is_zero].all(), f"a variance of zero is given as {found}"


def check_tests(target):
    """Student's t, from the reply's own coefficients and standard errors."""
    statistics = target.reply.statistics
    if statistics is None:
        return
    if target.model.ridge:
        assert target.warns("no_tests")
        if np.all(target.reply.ridge):
            assert statistics.p_values is None
        else:
            assert np.isnan(target.of(statistics.p_values)).all()
        return
    freedom = np.broadcast_to(statistics.degrees_of_freedom, target.case.b.shape[1])[target.index]
    if target.case.groups is not None:
        freedom = len(np.unique(target.case.groups[counted_rows(target.case)])) - 1
    errors = target.of(statistics.standard_errors)
    p = target.of(statistics.p_values)
    assert np.isnan(p[np.isnan(errors)]).all()
    usual = errors > 0
    t = target.of(target.reply.x)[usual] / errors[usual]
    assert_close(p[usual], 2 * scipy.stats.t.sf(np.abs(t), freedom), 1e-12, "p values")


CHECKS = [
    check_status,
    check_rank,
    check_bounds,
    check_fitted_values,
    check_coefficients,
    check_residuals,
    check_last_digit,
    check_path,
    check_fold_errors,
    check_r_squared,
    check_standard_errors,
    check_tests,
]


def _has_too_few_rows_to_sketch(case, error):
    """A sketch needs more rows than unknowns, and some methods a few more."""
    return error.code == "no_sketch" and case.sketches and len(case.A) <= case.A.shape[1] + case.intercept + 4


def _has_a_rank_that_no_sketch_of_columns_settles(case, error):
    """The dual's rank must be clear in the caller's units too, and the dense route cannot sketch a wide A."""
    spectrum = model_of(case, 0.0).spectrum
    is_doubtful = spectrum.spread * spectrum.condition * spectrum.magnification > 1e11
    return error.code == "no_sketch" and "rank of A" in str(error) and is_doubtful


def _has_one_cluster(case, error):
    return "single cluster" in str(error) and len(np.unique(case.groups[counted_rows(case)])) == 1


def _has_a_fold_of_no_weight(case, error):
    return "folds has no weight" in str(error) and set(case.folds) > set(case.folds[counted_rows(case)])


def _has_no_row_to_leave_out(case, error):
    return "ridge_path with intercept" in str(error) and counted_rows(case).sum() == 1


def _has_a_row_of_leverage_one(case, error):
    """With bounds or a path the leverages are at most those of all the columns, with no ridge."""
    if "leverage 1" not in str(error) or case.options["covariance"] not in ("hc2", "hc3"):
        return False
    model = model_of(case, float(np.min(case.options.get("ridge", 0.0))))
    return model.leverages(model.influence).max() > 1 - 2e-7


#: The refusals that the docs promise. Each says whether it explains an error.
REFUSALS = [
    _has_too_few_rows_to_sketch,
    _has_a_rank_that_no_sketch_of_columns_settles,
    _has_one_cluster,
    _has_a_fold_of_no_weight,
    _has_no_row_to_leave_out,
    _has_a_row_of_leverage_one,
]
