"""The quick factor, by Cholesky from a Gram matrix, and the checks that say whether it can be trusted."""

from functools import reduce
from typing import Any

import numpy as np

from solver.core.arrays import Array
from solver.core.context import checkpoint
from solver.factors.triangular import Triangular
from solver.kernels import lapack, pool
from solver.matrices.dense import dense
from solver.problem.block import Block, add_into
from solver.problem.rows import InMemory
from solver.problem.system import System

#: A sample of two rows for each column inflates the condition number about this much.
_SAMPLE_SPREAD = 6.0


def gram_of(SA: Array) -> Array:
    width = SA.shape[1]

    def add(span: tuple[int, int]) -> Array:
        G = np.zeros((width, width), SA.dtype, order="F")
        for lo, hi in pool.spans(*span, 2048):
            checkpoint()
            lapack.add_gram(SA[lo:hi], G)
        return G

    return reduce(add_into, pool.run(add, pool.lanes(len(SA), 256), SA.size * width / 16))


def _factored(G: Array, system: System, shift: float = 0.0) -> Triangular | None:
    """Overwrites G, and factors it in the precision it has."""
    G[np.diag_indices(len(G))] += system.survey.damping**2 + shift
    if not lapack.cholesky(G):
        return None
    return Triangular(G / system.survey.units, system.survey.units)


def _stretch(factor: Triangular, system: System) -> float:
    """What Ã makes of the direction that the factor holds weakest. One pass."""
    return float(np.sqrt(system.normal(factor.weakest())[1][0]))


def cholesky_factor(G: Array, system: System, max_condition: float) -> Triangular | None:
    """The factor of the Gram matrix G, whose lower triangle is zero, or None if rounding may have spoilt it."""
    factor = _factored(G, system)
    if factor is None or not factor.condition <= max_condition:
        return None
    # Near the limit, rounding noise could pass for the least singular value of a matrix that has a null space.
    if factor.condition > max_condition / 10 and _stretch(factor, system) < factor.smallest / 3:
        return None
    return factor


def least_condition(system: System, single: Any, single_limit: float) -> float:
    """A lower bound on the condition number, from a few rows, to save trying a route that is sure to fail.

    A sample can miss the rows that carry a column, so a weak direction that it finds is checked against all of Ã.
    """
    assert isinstance(system.rows, InMemory)
    whole = system.rows.block
    rows = np.sort(np.random.default_rng(0).choice(whole.rows, min(whole.rows, 2 * system.width + 32), replace=False))
    root = (whole.root[rows] if whole.root.size else np.ones(len(rows))) * (whole.rows / len(rows)) ** 0.5
    sample = Block(dense(whole.A.take(rows)), whole.b[rows], root)
    if single is not None:
        factor = _factored(sample.gram(system.survey, single).astype(single), system)
        if factor and factor.condition < single_limit * _SAMPLE_SPREAD / 2:
            return 1.0
    factor = _factored(sample.gram(system.survey, system.dtype), system, shift=2e-15 * system.width**0.5)
    if factor is None:
        return 1.0
    return min(factor.largest / 1.5, system.width**0.5) / max(_stretch(factor, system), 1e-300)
