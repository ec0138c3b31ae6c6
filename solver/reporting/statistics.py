"""Standard errors and goodness of fit, from a factor of all of A."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from solver.core.arrays import Array, norms
from solver.factors.base import Factor
from solver.factors.rank import without_ridge
from solver.factors.rounding import ROUNDING, magnification
from solver.factors.truncated import Truncated
from solver.problem.block import Block, add_pairs
from solver.problem.scaling import Scaling, Survey
from solver.problem.survey import survey_of
from solver.problem.system import System


@dataclass(frozen=True)
class Fit:
    """`Statistics` with the last axis always there."""

    standard_errors: Array
    intercept_standard_error: Array | None
    residual_std: Array
    r_squared: Array
    degrees_of_freedom: float
    #: The columns, the intercept's last, that have no standard error.
    undetermined: Array


def fit_statistics(system: System, exact: Factor, misfit: Array) -> Fit:
    """The covariance is s²·H⁺, or with a ridge s²·H⁻¹AᴴA·H⁻¹, where s² = ‖r‖²/(n − the trace of the hat matrix)."""
    survey, d = system.survey, len(system.survey.shift)
    spread, fitted = exact.color(np.eye(exact.rank, dtype=system.dtype)), float(exact.rank)
    own = system.without_b().triangle() if system.damped else None
    if own is not None:
        hat_root = own @ spread
        spread, fitted = spread @ hat_root.conj().T, float(np.linalg.norm(hat_root)) ** 2
    freedom = survey.counted_rows - fitted
    deviation = np.sqrt(misfit / freedom) / system.targets.scale if freedom > 1e-9 else np.full(len(misfit), np.nan)
    errors = np.outer(norms(spread[:d].T) * survey.scale[:d], deviation)
    constant, undetermined = None, _undetermined(exact, survey, own)
    errors[undetermined[:d]] = np.nan
    if survey.intercept:
        row = survey.scale[d] * spread[d] - (survey.shift * survey.scale[:d]) @ spread[:d]
        constant = norms(row[:, None]) * deviation * (np.nan if undetermined[d] else 1.0)
    total = system.targets.norms
    if not survey.intercept:  # R² is about the mean wherever the model can fit one
        centred = survey_of(system.rows, intercept=True)
        if _spans_a_constant(system, exact, own, centred.survey):
            total = centred.targets.norms * (system.targets.scale / centred.targets.scale)
    r_squared = 1 - misfit / np.where(total > 0, total, np.nan) ** 2
    return Fit(errors, constant, deviation, r_squared, freedom, np.flatnonzero(undetermined))


def _undetermined(exact: Factor, survey: Survey, own: Array | None) -> Array:
    """`own` is the triangle of Ã if there is a ridge. That settles every coefficient on which the data bear at all."""
    if own is not None:
        sizes = norms(own)
        return np.asarray((sizes == 0) | (ROUNDING * magnification(survey, np.where(sizes > 0, sizes, 1.0)) >= 1))
    if not isinstance(exact, Truncated):
        return np.zeros(len(survey.scale), bool)
    found = exact.relations.dependent
    if survey.intercept:
        found[-1] = exact.relations.moves_intercept(survey)
    return found


def _against_ones(survey: Survey, ones: Scaling, block: Block) -> tuple[Array, Array]:
    block = replace(block, b=np.ones((block.rows, 1), block.A.dtype))
    return block.gradient(survey, ones, np.zeros((len(survey.scale), 1), block.A.dtype))


def _spans_a_constant(system: System, exact: Factor, own: Array | None, centred: Survey) -> bool:
    """Whether the columns can fit a constant, as one of ones or a full set of dummies can, were there no ridge."""
    if (centred.norms[:-1] == 0)[(system.survey.norms if own is None else norms(own)) > 0].any():
        return True
    ones = Scaling(np.zeros(1, system.dtype), centred.scale[-1:], centred.norms[-1:])
    g, size = system.rows.reduce(partial(_against_ones, system.survey, ones), add_pairs)
    bare = exact if own is None else without_ridge(own, system.survey)
    assert bare is not None
    return bool(np.linalg.norm(bare.whiten(g)) ** 2 > size[0] * (1 - 1e-10))
