"""Standard errors and goodness of fit, from a factor of all of A."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from solver.arrays import Array, norms
from solver.factors.base import Factor
from solver.matrices.block import Block, add_pairs
from solver.matrices.frame import Frame
from solver.matrices.survey import survey
from solver.system import System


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
    frame, d = system.frame, len(system.frame.shift)
    spread, fitted = exact.color(np.eye(exact.rank, dtype=system.dtype)), float(exact.rank)
    if system.damped:
        hat_root = system.triangle() @ spread
        spread, fitted = spread @ hat_root.conj().T, float(np.linalg.norm(hat_root)) ** 2
    freedom = frame.counted_rows - fitted
    deviation = np.sqrt(misfit / freedom) / frame.b_scale if freedom > 1e-9 else np.full(len(misfit), np.nan)
    errors = np.outer(norms(spread[:d].T) * frame.scale[:d], deviation)
    constant = None
    if frame.intercept:
        row = frame.scale[d] * spread[d] - (frame.shift * frame.scale[:d]) @ spread[:d]
        constant = norms(row[:, None]) * deviation
    total = frame.b_norms
    if not frame.intercept:  # R² is about the mean wherever the model can fit one
        centred = survey(system.rows, intercept=True)
        if _spans_a_constant(system, exact, centred):
            total = centred.b_norms * (frame.b_scale / centred.b_scale)
    return Fit(errors, constant, deviation, 1 - misfit / np.where(total > 0, total, np.nan) ** 2, freedom)


def _against_ones(frame: Frame, block: Block) -> tuple[Array, Array]:
    ones = replace(block, b=np.ones((block.rows, 1), block.A.dtype))
    return ones.gradient(frame, np.zeros((len(frame.scale), 1), block.A.dtype), with_b=True)


def _spans_a_constant(system: System, exact: Factor, centred: Frame) -> bool:
    """Whether the columns can fit a constant, as one of ones or a full set of dummies can."""
    if (centred.norms[:-1] == 0)[system.frame.norms > 0].any():
        return True
    frame = replace(system.frame, b_shift=np.zeros(1, system.dtype), b_scale=centred.scale[-1:])
    g, size = system.rows.reduce(partial(_against_ones, frame), add_pairs)
    return bool(np.linalg.norm(exact.whiten(g)) ** 2 > size[0] * (1 - 1e-10))
