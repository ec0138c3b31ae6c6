"""Standard errors and goodness of fit, from a factor of all of A."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from solver.core.arrays import Array, norms
from solver.factors.base import Factor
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


def fit_statistics(system: System, exact: Factor, misfit: Array) -> Fit:
    """The covariance is s²·H⁺, or with a ridge s²·H⁻¹AᴴA·H⁻¹, where s² = ‖r‖²/(n − the trace of the hat matrix)."""
    survey, d = system.survey, len(system.survey.shift)
    spread, fitted = exact.color(np.eye(exact.rank, dtype=system.dtype)), float(exact.rank)
    if system.damped:
        hat_root = system.without_b().triangle() @ spread
        spread, fitted = spread @ hat_root.conj().T, float(np.linalg.norm(hat_root)) ** 2
    freedom = survey.counted_rows - fitted
    deviation = np.sqrt(misfit / freedom) / system.targets.scale if freedom > 1e-9 else np.full(len(misfit), np.nan)
    errors = np.outer(norms(spread[:d].T) * survey.scale[:d], deviation)
    constant = None
    if survey.intercept:
        row = survey.scale[d] * spread[d] - (survey.shift * survey.scale[:d]) @ spread[:d]
        constant = norms(row[:, None]) * deviation
    total = system.targets.norms
    if not survey.intercept:  # R² is about the mean wherever the model can fit one
        centred = survey_of(system.rows, intercept=True)
        if _spans_a_constant(system, exact, centred.survey):
            total = centred.targets.norms * (system.targets.scale / centred.targets.scale)
    return Fit(errors, constant, deviation, 1 - misfit / np.where(total > 0, total, np.nan) ** 2, freedom)


def _against_ones(survey: Survey, ones: Scaling, block: Block) -> tuple[Array, Array]:
    block = replace(block, b=np.ones((block.rows, 1), block.A.dtype))
    return block.gradient(survey, ones, np.zeros((len(survey.scale), 1), block.A.dtype))


def _spans_a_constant(system: System, exact: Factor, centred: Survey) -> bool:
    """Whether the columns can fit a constant, as one of ones or a full set of dummies can."""
    if (centred.norms[:-1] == 0)[system.survey.norms > 0].any():
        return True
    ones = Scaling(np.zeros(1, system.dtype), centred.scale[-1:], centred.norms[-1:])
    g, size = system.rows.reduce(partial(_against_ones, system.survey, ones), add_pairs)
    return bool(np.linalg.norm(exact.whiten(g)) ** 2 > size[0] * (1 - 1e-10))
