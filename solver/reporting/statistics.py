"""Standard errors and goodness of fit, from a factor of all of A.

Let H = ÃᴴÃ + D², where D is the diagonal of the ridge rows. With n rows of nonzero weight, the residual has
f = n − trace(ÃH⁺Ãᴴ) degrees of freedom, which with no ridge is n − rank. The covariance of x is

    classical    s²·H⁺ÃᴴÃH⁺, where s² = ‖r‖²/f. With no ridge this is s²·H⁺.
    the others   H⁺ÃᴴΩÃH⁺, for an Ω that is made of the residuals (see `sandwich`).

The standard errors need only its diagonal, and the F test is in `wald`. `Covariances` gives what depends on the
kind of factor. The definitions are those of statsmodels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.options import Options
from ..core.solution import PreconditionerName
from ..factorization.result import Factorization
from ..iteration.iterate import Iterate
from ..planning.planner import NoMeat
from ..preconditioners.base import Preconditioner
from ..preconditioners.free_set import FreeSetFactor
from ..preconditioners.rank_tolerance import DEFAULT_RCOND, FEW_DIGITS, ROUNDING, magnification
from ..problem.block import Block, add_pairs
from ..problem.equilibration import equilibrate
from ..problem.scaling import ColumnScaling, Scaling
from ..problem.system import System
from .covariances import Covariances, UnitCovariance
from .dense_covariances import DenseCovariances
from .estimators import Classical, Estimator, Robust
from .level_covariances import LevelCovariances
from .rounding import ResidualRounding
from .wald import FTest, Hypothesis, explained_squares

#: The most passes spent on whether the columns can fit a constant.
_CONSTANT_PASSES = 6
#: The kinds of preconditioner that offer a route where statistics are asked for.
_COVARIANCES: dict[PreconditionerName, Callable[[System, Factorization], Covariances]] = {
    "dense": DenseCovariances,
    "fixed_effects": LevelCovariances,
}


@dataclass(frozen=True)
class Fit:
    """The numbers behind `Statistics`, always with a last axis for the right-hand sides."""

    #: The standard errors, with a row for each coefficient, the intercept's last.
    errors: Array
    residual_std: Array
    r_squared: Array
    adjusted_r_squared: Array
    degrees_of_freedom: float | Array
    clusters: int | None
    #: The indices of the coefficients that the data do not determine, which have no standard error.
    undetermined: Array
    #: The indices of those whose standard errors are so sensitive to rounding that few digits are left.
    sensitive: Array
    #: Whether each right-hand side is fitted to within rounding. Its standard errors are then zero.
    exact: Array
    #: Masks shaped like `errors`: of the coefficients of an exact fit that are zero to rounding, which have no t value,
    #: and of those whose robust variance is zero to rounding in a fit that is not exact, which have no standard error.
    zero_coefficient: Array
    zero_variance: Array
    #: None with a ridge and for complex data.
    f_test: FTest | None
    #: With include=covariance_matrix, a square L for each right-hand side, whose covariance is LLᴴ.
    roots: Array | None

    @property
    def test_freedom(self) -> float | Array:
        """The degrees of freedom of Student's t."""
        if self.clusters is None:
            return self.degrees_of_freedom
        return self.clusters - 1


@dataclass(frozen=True)
class FittedProblem:
    """What the statistics need, whichever coefficients are free."""

    system: System
    #: The iterate that is returned, whose residual is reported.
    point: Iterate
    #: The solution to full accuracy. Robust scores are taken there, or they could be made of the error that tol allows.
    solution: Iterate
    covariances: Covariances
    #: The root of the total sum of squares of each b̃, and its degrees of freedom.
    total_norms: Array
    total_freedom: int
    #: If the model can fit a constant, an x of shape (unknowns, 1) for which Ãx is one.
    constant: Array | None
    #: Why the plan has no robust F test, if it has none.
    no_meat: NoMeat | None

    @classmethod
    def of(
        cls, system: System, factorization: Factorization, point: Iterate, solution: Iterate, no_meat: NoMeat | None
    ) -> "FittedProblem":
        """`factorization` is that of all of A's rows."""
        covariances = _COVARIANCES[factorization.route.preconditioner](system, factorization)
        total_norms, constant = _total_variation(system, covariances)
        total_freedom = system.scaling.counted_rows - (constant is not None)
        return cls(system, point, solution, covariances, total_norms, total_freedom, constant, no_meat)


def fit_statistics(fitted: FittedProblem, factor: Preconditioner, options: Options, targets: Array) -> Fit:
    """Return the statistics of the coefficients that `factor` lets move. It is of all the rows, never of a sketch.

    The F test and the roots are only for the right-hand sides `targets`, and have a last axis for those.
    """
    system = fitted.system
    rss = fitted.point.rss
    n = system.scaling.counted_rows
    covariance = fitted.covariances.of(factor)
    degrees_of_freedom = n - covariance.hat_trace
    # With no degrees of freedom, all that is divided by them is undefined.
    f = degrees_of_freedom if degrees_of_freedom > 1e-9 else np.nan

    # A standard error is that for a noise of variance 1, times the noise that the coefficient sees.
    unit_errors = covariance.standard_errors
    hypothesis = _hypothesis(fitted, factor, covariance, options, targets)
    estimator: Estimator
    if options.covariance == "classical":
        estimator = Classical(system, covariance, rss / f, targets)
    else:
        tested = None if fitted.no_meat else hypothesis
        estimator = Robust(system, covariance, fitted.solution.x, f, factor.condition, options, targets, tested)
    noise = estimator.noise
    standard_errors = unit_errors[:, None] * (noise / system.targets.scale)
    undetermined = _undetermined(factor, system, fitted.covariances)
    standard_errors[undetermined] = np.nan

    rounding = ResidualRounding.of(system, fitted.solution)
    has_error = ~np.isnan(standard_errors) & (unit_errors > 0)[:, None]
    exact = rounding.is_exact_fit & has_error.any(axis=0) & (not system.damped)
    standard_errors[has_error & exact] = 0
    resolution = unit_errors[:, None] * (rounding.total / system.targets.scale)
    zero_coefficient = exact & (np.abs(_coefficients(system, fitted.solution)) <= resolution)
    zero_variance = has_error & ~rounding.is_exact_fit & (noise <= rounding.negligible_noise(factor.condition))
    standard_errors[zero_variance] = np.nan

    f_test = None
    if hypothesis:
        f_test = _f_test(hypothesis, estimator, rounding, factor.condition, f, targets, fitted.no_meat)
    roots = None
    if options.wants_covariance_matrix:
        roots = estimator.roots()
        roots[:, :, exact[targets]] = 0

    unexplained = rss / np.where(fitted.total_norms > 0, fitted.total_norms, np.nan) ** 2
    return Fit(
        errors=standard_errors,
        residual_std=np.sqrt(rss / f) / system.targets.scale,
        r_squared=1 - unexplained,
        adjusted_r_squared=1 - unexplained * fitted.total_freedom / f,
        degrees_of_freedom=degrees_of_freedom,
        clusters=estimator.clusters,
        undetermined=np.flatnonzero(undetermined),
        sensitive=np.flatnonzero((covariance.relative_errors > FEW_DIGITS) & has_error.any(axis=1)),
        exact=exact,
        zero_coefficient=zero_coefficient,
        zero_variance=zero_variance,
        f_test=f_test,
        roots=roots,
    )


def _coefficients(system: System, point: Iterate) -> Array:
    """In the caller's units, with the intercept last."""
    slopes, intercept = system.to_caller(point.x)
    if intercept is None:
        return slopes
    return np.vstack([slopes, intercept])


def _hypothesis(
    fitted: FittedProblem, factor: Preconditioner, covariance: UnitCovariance, options: Options, targets: Array
) -> Hypothesis | None:
    """That of the F test. A ridge biases x, and the F distribution is for real data, so those have none."""
    system = fitted.system
    if options.ridge or system.dtype.kind == "c":
        return None
    constant = fitted.constant
    if constant is not None and isinstance(factor, FreeSetFactor) and np.delete(constant, factor.free).any():
        constant = _fit_of_a_constant(system, factor, fitted.covariances.column_norms)
    whitened_constant = None if constant is None else covariance.whiten(constant)[:, 0]
    return Hypothesis(covariance.whiten(fitted.point.x[:, targets]), whitened_constant)


def _f_test(
    hypothesis: Hypothesis,
    estimator: Estimator,
    rounding: ResidualRounding,
    condition: float,
    f: float,
    targets: Array,
    no_meat: NoMeat | None,
) -> FTest:
    """An exact fit has an infinite F, unless it is also constant. Other warnings explain those, and a NaN `f`."""
    restrictions = hypothesis.restrictions
    if np.isnan(f):
        return FTest.undefined(len(targets), restrictions, None)
    if not restrictions:
        return FTest.undefined(len(targets), restrictions, "only_constant")
    # The scores of the clusters add up to zero, so the rank of the meat is less than their number.
    if estimator.clusters is not None and estimator.clusters <= restrictions:
        test = FTest.undefined(len(targets), restrictions, "few_clusters")
    elif no_meat:
        test = FTest.undefined(len(targets), restrictions, no_meat)
    else:
        test = estimator.f_test(hypothesis, rounding.negligible_noise(condition)[targets])
    is_exact = rounding.is_exact_fit[targets]
    is_constant = explained_squares(hypothesis.fitted, hypothesis.constant) <= rounding.total[targets] ** 2
    statistic = np.where(is_exact, np.where(is_constant, np.nan, np.inf), test.statistic)
    if np.isnan(statistic[~is_exact]).any():
        return replace(test, statistic=statistic)
    return FTest(statistic, test.restrictions)


def _undetermined(factor: Preconditioner, system: System, covariances: Covariances) -> Array:
    """Return a mask of the coefficients that the data do not determine."""
    scaling = system.scaling
    if system.damped:
        # A ridge settles every coefficient on which the data bear at all.
        column_norms = covariances.column_norms
        uncentred_norms = column_norms * magnification(scaling, np.where(column_norms > 0, column_norms, 1.0))
        if scaling.intercept:
            # An indicator is never shifted, so one that is 1 in every row still has its mean.
            column_norms = np.append(covariances.norms_about_means(), column_norms[-1])
        return np.asarray(column_norms <= ROUNDING * uncentred_norms)
    if factor.null_space is None:
        return np.zeros(len(scaling.scale), bool)
    undetermined = factor.null_space.dependent
    if scaling.intercept:
        undetermined[-1] = factor.null_space.moves_intercept(scaling)
    return undetermined


def _total_variation(system: System, covariances: Covariances) -> tuple[Array, Array | None]:
    """Return the root of the total sum of squares of each b̃, and an x that fits a constant, if there is one.

    The sum is about the mean if the model can fit a constant with no ridge, as an intercept, a column of ones or a full
    set of dummies can. Otherwise it is about zero.
    """
    if system.scaling.intercept:
        return system.targets.norms, _unit_vector(system, system.width - 1)
    centred = equilibrate(system.rows, intercept=True)
    is_constant = (centred.scaling.norms[:-1] == 0) & (covariances.column_norms > 0)
    constant: Array | None
    if is_constant.any():
        constant = _unit_vector(system, int(is_constant.argmax()))
    else:
        constant = _fit_of_a_constant(system, covariances.without_ridge(), covariances.column_norms)
    if constant is None:
        return system.targets.norms, None
    return centred.targets.norms * (system.targets.scale / centred.targets.scale), constant


def _unit_vector(system: System, column: int) -> Array:
    x = np.zeros((system.width, 1), system.dtype)
    x[column] = 1
    return x


def _fit_of_a_constant(system: System, factor: Preconditioner, column_norms: Array) -> Array | None:
    """Return an x for which Ãx is a constant, if the coefficients that `factor` lets move can fit one.

    One pass rules out most matrices, and refinement takes the rest down to rounding.
    """
    mantissa, exponent = np.frexp([system.scaling.mass])
    ones_scaling = Scaling(np.zeros(1, system.dtype), np.ldexp(1.0, -exponent), mantissa)
    x = np.zeros((system.width, 1), system.dtype)
    for _ in range(_CONSTANT_PASSES):
        g, rss = system.rows.reduce(partial(_gradient_for_ones, system.scaling, ones_scaling, x), add_pairs)
        step, explained = factor.apply(g)
        x = x + step
        size = 1 + np.linalg.norm(x[:, 0] * column_norms)
        if rss[0] <= (DEFAULT_RCOND * size) ** 2:
            return x
        if explained[0] < rss[0] / 2:
            return None
    return None


def _gradient_for_ones(scaling: ColumnScaling, ones_scaling: Scaling, x: Array, block: Block) -> tuple[Array, Array]:
    """`Block.gradient` with the vector of ones in place of b."""
    ones = np.ones((block.rows, 1), block.A.dtype)
    return replace(block, b=ones).gradient(scaling, ones_scaling, x)
