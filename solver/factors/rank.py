"""From the triangle of a QR factorization to a factor of the right rank."""

import numpy as np

from solver.core.arrays import Array
from solver.factors.base import NOISE, Factor, svd
from solver.factors.triangular import Triangular
from solver.factors.truncated import Truncated
from solver.kernels import lapack, pool
from solver.problem.system import System

#: How far a sketch may move a singular value before it counts as having lost it.
_LOST = 1e3


def _plainly_full(R: Array, system: System, rcond: float) -> Factor | None:
    if len(R) < system.width:
        return None
    factor = Triangular(R, system.survey.units)
    return factor if factor.smallest > 4 * rcond * factor.largest else None


def exact_factor(system: System, rcond: float) -> tuple[Factor, Array]:
    """The factor of all of Ã by Householder QR, and the least-squares solution if the system has a b."""
    R, width = system.triangle(), system.width
    if system.damped:
        R = lapack.with_rows(np.diag(np.append(system.survey.damping, np.zeros(R.shape[1] - width))), R)
    R, projected = R[:width, :width] / system.survey.units, R[:width, width:]
    factor = _plainly_full(R, system, rcond)
    if factor is None:
        U, values, Vh = svd(R)
        rank = int(np.count_nonzero(values > rcond * values[0]))
        if rank == width:
            factor = Triangular(R, system.survey.units)
        else:
            factor = Truncated(R, U[:, :rank], values[:rank], Vh[:rank], system.survey)
    return factor, factor.fit(projected) if projected.size else projected


def sketched_factor(R: Array, system: System, rcond: float) -> Factor | None:
    """The factor of a sketch whose triangle is R, with the rank of Ã itself. None if the sketch lost some of it."""
    R = R / system.survey.units
    if factor := _plainly_full(R, system, rcond):
        return factor
    U, values, Vh = svd(R)
    rank = int(np.count_nonzero(values > 3 * rcond * values[0]))
    if rank == system.width:
        return Triangular(R, system.survey.units)
    suspects = Vh[rank:].conj().T / system.survey.units[:, None]
    true = np.sqrt(
        np.concatenate([system.normal(suspects[:, lo:hi])[1] for lo, hi in pool.spans(0, len(R) - rank, 256)])
    )
    if true.max() <= min(rcond, NOISE) * values[0]:
        return Truncated(R, U[:, :rank], values[:rank], Vh[:rank], system.survey)
    if (true > _LOST * np.maximum(values[rank:], rcond * values[0])).any():
        return None
    # Too near the cut-off for a sketch to call, so A itself decides and every method agrees.
    exact = exact_factor(system.without_b(), rcond)[0]
    if isinstance(exact, Truncated):
        U, values, turn = svd(R @ exact.Vh.conj().T)
        factor = Truncated(R, U, values, turn @ exact.Vh, system.survey)
    else:
        factor = Triangular(R, system.survey.units)
    return factor if factor.smallest * _LOST > exact.smallest else None
