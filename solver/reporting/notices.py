"""The warnings of a solve."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..core.arrays import ROUNDOFF, Array, safe_divide
from ..core.options import Options
from ..core.solution import Notice
from ..preconditioners.dual import DualFactor
from ..preconditioners.free_set import FreeSetFactors
from ..preconditioners.rank_tolerance import DEFAULT_RCOND, FEW_DIGITS, magnification, smallest_singular_vector
from ..refinement.last_digit import MOST_CONDITION
from .inference import Inference
from .outcome import Obstacle, Outcome
from .statistics import Fit
from .wald import NoTest

Names = Sequence[str] | None

_MOST_NAMED = 20
_OBSTACLES: dict[Obstacle, str] = {
    "rank": "precision=extended is not offered where A lacks full column rank. Leave out columns, or add a ridge",
    "bounds": "rounding could decide whether some coefficient is at its bound",
    "not_converged": "the solve did not converge",
    "condition": f"the refinement cannot be trusted to contract past a condition number of {MOST_CONDITION:.0e}",
    "no_contraction": "the refinement did not contract, or max_iterations cut it short",
}

CONDITION_OVERFLOWS = Notice("ill_conditioned", "The condition number of A as sent is past the range of a float.")


def notices(outcome: Outcome, options: Options, names: Names, roundoff: float = ROUNDOFF) -> Iterator[Notice]:
    """Those that any solve may have. `roundoff` is that of the type that A came in."""
    yield from _of_rank(outcome, names)
    if outcome.preconditioner.rank_is_known:
        yield from list(_of_conditioning(outcome)) or _of_rounding(outcome, names, roundoff)
    yield from _of_weak_columns(outcome, names)
    yield from _of_the_steps(outcome, options)
    yield from _of_last_digits(outcome, names)


def of_statistics(fit: Fit, inference: Inference | None, options: Options, d: int, names: Names) -> Iterator[Notice]:
    if np.isnan(fit.residual_std).any():
        yield Notice("no_degrees_of_freedom", "No rows are left over to estimate the noise from.")
    if np.isnan(fit.r_squared).any():
        yield Notice("constant_target", "b does not vary, so R² is undefined.")
    if fit.undetermined.size:
        listed = _listed(fit.undetermined, d, names)
        yield Notice("undetermined", f"The data do not determine these, so they have no standard error: {listed}.")
    if fit.sensitive.size:
        yield Notice(
            "ill_conditioned",
            "Only the ridge holds apart columns that depend on one another, so rounding may leave few digits in these "
            f"standard errors: {_listed(fit.sensitive, d, names)}. Leave out a column, or raise the ridge.",
        )
    if fit.zero_variance.any():
        listed = _listed(np.flatnonzero(fit.zero_variance.any(axis=1)), d, names)
        yield Notice(
            "zero_variance",
            f"With covariance={options.covariance} these have a variance of zero to rounding, and so no standard "
            f"error: {listed}. Their residuals vanish or cancel whatever the noise, as for a level that has one row "
            "or lies in one cluster. Use covariance=classical, or other groups.",
        )
    if inference is None:
        why = "A ridge biases x" if options.ridge else "Student's t is for real data"
        yield Notice("no_tests", f"{why}, so there are no t values, p values, intervals or F test.")
    if fit.f_test:
        yield from _of_f_test(fit.f_test.obstacles, fit, options)
    if fit.roots is not None and _squares_are_out_of_range(fit.errors):
        detail = "The square of a standard error is past the range of a float, so covariance_matrix has null or 0"
        yield Notice("covariance_out_of_range", f"{detail} for it. Scale the columns of A, or b.")
    if fit.exact.any():
        detail = "The fit is exact to rounding, so its standard errors are zero and have no finite t value."
        yield Notice("exact_fit", f"{detail} A coefficient that is zero to rounding has no p value either.")


def _of_f_test(obstacles: frozenset[NoTest], fit: Fit, options: Options) -> Iterator[Notice]:
    covariance = f"covariance={options.covariance}"
    causes: dict[NoTest, str] = {
        "only_constant": "there is no coefficient to test, other than a constant",
        "few_clusters": f"it takes more clusters than coefficients to test, and there are {fit.clusters}",
        "singular": f"with {covariance} some combination of the coefficients has a variance of zero to rounding, as "
        "when levels have one row each or lie within clusters. covariance=classical has one",
        "many_targets": f"with {covariance} it costs as much as a solve for each right-hand side. Solve for fewer at "
        "once, or add include=covariance_matrix",
        "memory": f"with {covariance} it takes more working memory than the limit leaves. covariance=classical has one",
        "many_levels": "with clusters that cross so many levels it takes a dense matrix of levels by levels. "
        "include=covariance_matrix forms that",
    }
    for obstacle in sorted(obstacles):
        yield Notice("no_f_test", f"There is no F test: {causes[obstacle]}.")


def _squares_are_out_of_range(values: Array) -> bool:
    squares = values[values > 0] ** 2
    return bool((np.isinf(squares) | (squares < np.finfo(float).tiny)).any())


def of_bounds(outcome: Outcome, active: Array, options: Options, names: Names) -> Iterator[Notice]:
    factors = outcome.preconditioner
    if not isinstance(factors, FreeSetFactors):
        return
    d = len(active)
    width = outcome.system.width
    if factors.rank < width:
        wide = factors.rank == outcome.system.scaling.counted_rows
        yield Notice(
            "underdetermined" if wide else "rank_deficient",
            f"A has rank {factors.rank} for {width} unknowns, so another x within the bounds may fit as well. This one "
            "moves only independent columns and need not be the shortest. A small ridge makes it unique.",
        )
    held = np.flatnonzero(~factors.free[:d].all(axis=1))
    if options.wants_statistics and held.size:
        yield Notice(
            "held_at_bounds",
            f"These are at a bound or depend on others, so they have no standard error: {_listed(held, d, names)}. "
            "The other statistics take them as fixed, and so leave out the doubt about which bounds hold.",
        )


def _listed(columns: Array, d: int, names: Names) -> str:
    """Name the first few of these unknowns. Number d is the intercept."""
    labels = []
    for j in columns[:_MOST_NAMED]:
        if j == d:
            labels.append("the intercept")
        else:
            labels.append(repr(names[j][:80]) if names else str(j))
    listed = ", ".join(labels)
    if len(columns) > len(labels):
        listed += f" and {len(columns) - len(labels)} more"
    return listed


def _of_rank(outcome: Outcome, names: Names) -> Iterator[Notice]:
    width = outcome.system.width
    preconditioner = outcome.preconditioner
    rank = preconditioner.rank
    factorization = outcome.prepared.factorization
    scaling = factorization.scaling
    if rank == min(width, scaling.counted_rows) and factorization.condition_number == math.inf:
        yield CONDITION_OVERFLOWS
    if not preconditioner.rank_is_known:
        yield Notice(
            "rank_unknown",
            "The columns may depend on one another, and a factor that would tell does not fit in memory. So the rank "
            "and the condition numbers are null, and x fits b but may not be the shortest solution. A ridge makes it "
            "unique.",
        )
        return
    dependent = preconditioner.dependent
    if dependent is None:
        return
    which_solution = "x is the solution of minimum norm"
    if preconditioner.scaled_norm:
        which_solution += " on unit-norm columns"
        yield Notice(
            "scaled_minimum_norm",
            "The columns differ so much in scale that the shortest x in their own units would not fit b. The norm "
            "was taken on unit-norm columns instead.",
        )
    if rank == scaling.counted_rows:
        yield Notice("underdetermined", f"There are {rank} rows for {width} unknowns, so {which_solution}.")
        return
    listed = _listed(np.flatnonzero(dependent), len(scaling.shift), names)
    matrix = "A with the intercept" if scaling.intercept else "A"
    trivial = "constant" if scaling.intercept else "zero"
    culprits = f"These columns are {trivial} or depend on one another"
    if isinstance(preconditioner, DualFactor) and preconditioner.dependent_rows is not None:
        listed = _listed(preconditioner.dependent_rows, -1, None)
        culprits = f"It has only {scaling.counted_rows} rows, and these, counting from 0, depend on one another"
    yield Notice(
        "rank_deficient",
        f"{matrix} has rank {rank} of {width}. {culprits} to within rcond or rounding: {listed}. {which_solution}, the "
        "backward error is for the directions kept, and the condition number may be infinite.",
    )


def _of_conditioning(outcome: Outcome) -> Iterator[Notice]:
    """By Wedin's bound on the relative error of x, u·κ(1 + κ‖r‖/(‖A‖‖x‖))."""
    condition = outcome.preconditioner.condition
    x_norm, r_norm = outcome.criterion.norms(outcome.point)
    fit_norm = np.maximum(outcome.preconditioner.sigma_max * x_norm, outcome.system.targets.norms)
    residual_share = float(safe_divide(r_norm, fit_norm).max())
    if outcome.refined.weak_columns:
        residual_share = max(residual_share, outcome.refined.weak_columns.residual_share)
    bound = ROUNDOFF * condition * (1 + condition * residual_share)
    if not bound > FEW_DIGITS:
        return
    digits = int(-math.log10(min(bound, 1.0)))
    left = "1 trustworthy digit" if digits == 1 else f"{digits or 'no'} trustworthy digits"
    detail = (
        f"The condition number on unit-norm columns is {condition:.1e}, so rounding in the data may leave {left} in x, "
        "with any solver. The fitted values are far less affected. Consider ridge, or fewer columns."
    )
    if outcome.refined.extended:
        detail += " The error bounds are for the values exactly as they were sent."
    yield Notice("ill_conditioned", detail)


def _of_rounding(outcome: Outcome, names: Names, roundoff: float) -> Iterator[Notice]:
    """A direction that was kept, though it is within a few roundings of the values sent."""
    scaling = outcome.system.scaling
    by_target = [outcome.preconditioner.for_target(target) for target in range(len(outcome.point.error))]
    preconditioner = min(by_target, key=lambda each: each.sigma_min)
    sizes = magnification(scaling, preconditioner.normalizers)
    limit = max(DEFAULT_RCOND, 4 * roundoff)
    if not preconditioner.rank or preconditioner.sigma_min > limit * sizes.max():
        return
    if isinstance(preconditioner, DualFactor):
        size, parts = preconditioner.weakest
    else:
        size, x = smallest_singular_vector(preconditioner, sizes)
        parts = np.abs(x[:, 0]) * sizes * preconditioner.normalizers
    if not size <= limit:
        return
    listed = _listed(np.flatnonzero(parts > parts.max() / 100), len(scaling.shift), names)
    trivial = "constant" if scaling.intercept else "zero"
    rounding = "rounding to single precision" if roundoff > ROUNDOFF else "rounding"
    yield Notice(
        "ill_conditioned",
        f"These columns are {trivial} or depend on one another to within {size:.0e} of their values: {listed}. "
        f"If that is only {rounding}, their coefficients mean nothing: leave one out.",
    )


def _of_weak_columns(outcome: Outcome, names: Names) -> Iterator[Notice]:
    refined = outcome.refined
    has_every_digit = refined.extended is not None and not refined.lacks_digits
    if refined.weak_columns and refined.weak_columns.unsettled.size and not has_every_digit:
        listed = _listed(refined.weak_columns.unsettled, len(outcome.system.scaling.shift), names)
        yield Notice(
            "faint_rows",
            f"These columns rest on rows that are tiny beside others, by their weights or their values, and the "
            f"digits of their coefficients are not to be trusted: {listed}. Check for outliers, or fit them apart.",
        )


def _of_last_digits(outcome: Outcome, names: Names) -> Iterator[Notice]:
    refined = outcome.refined
    if refined.extended and refined.extended.unresolved.size:
        listed = _listed(refined.extended.unresolved, len(outcome.system.scaling.shift), names)
        detail = f"These are so small beside the others that not every digit could be had: {listed}."
        yield Notice("digits_unresolved", f"{detail} Their error bounds say how many hold.")
    if refined.obstacle:
        why = _OBSTACLES[refined.obstacle]
        yield Notice("no_error_bounds", f"x is that of precision=double and has no error bounds, as {why}.")


def _of_the_steps(outcome: Outcome, options: Options) -> Iterator[Notice]:
    embedding = outcome.prepared.factorization.embedding
    if embedding and embedding.draw:
        detail = f"The first sketch lost rank that A has. Draw {embedding.draw + 1}, of {embedding.m} rows, was used."
        yield Notice("sketch_redrawn", detail)
    elif options.ridge and options.sketch_size and options.method != "direct":
        used = f"A sketch of {embedding.m} rows was used" if embedding else "A was solved with no sketch"
        if embedding is None or embedding.m != options.sketch_size:
            yield Notice("sketch_redrawn", f"sketch_size={options.sketch_size} is too small for this ridge. {used}.")
    if outcome.rescued_at is not None:
        yield Notice(
            "safeguard",
            f"By step {outcome.rescued_at} the error had fallen behind the prediction, as this sketch has an "
            "eigenvalue outside the limiting law's edges. Conjugate gradients went on from the best iterate.",
        )
    if outcome.schedule and (options.ridge or options.bounded):
        why = "ridge" if options.ridge else "bounds"
        yield Notice("rate_is_a_bound", f"With {why} the predicted rate is a bound: the steps may be faster.")
    if outcome.schedule and outcome.history.last_clear_step is None:
        yield Notice("exact_start", "The start is exact to rounding, so there is no observed rate or relative error.")
    if outcome.steps_status == "max_iterations" and options.tol != 0:
        steps = outcome.history.steps
        yield Notice("max_iterations", f"The tolerance was not met in {steps} steps. Raise max_iterations.")
    if outcome.steps_status == "stalled":
        yield Notice("stalled", f"Rounding stopped the progress short of the tolerance. {_cure_for_a_stall(options)}.")
    if outcome.steps_status == "diverged":
        yield Notice("diverged", "The recurrence diverged, so x is no solution. Use the safeguard or a larger sketch.")


def _cure_for_a_stall(options: Options) -> str:
    if options.bounded:
        return "Add a small ridge, or raise rcond"
    if options.tol:
        return "Raise tol or leave it out"
    return "Raise rcond or sketch_size, or use method=direct"
