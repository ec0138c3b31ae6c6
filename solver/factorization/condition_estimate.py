"""An estimate of the condition number from a sample of rows, to save trying a route that is sure to fail.

1. Factor about 1.5d rows, drawn uniformly, by Cholesky. Their condition number is only a guess at that of Ã, as the
   sample may have missed the rows that carry a column.
2. If the guess is large, multiply all of Ã by the sample's extreme singular vectors u and v. For any unit vectors,
   σ_max ≥ ‖Ãu‖ and σ_min ≤ ‖Ãv‖, so this gives true bounds.

Step 1 costs as much as a sixth of a solve that does not need it. So it is first taken on a fifth of the columns, for a
thirtieth of the operations. That sees a spectrum that decays, but may miss a dependence among a few columns.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, ceil_div
from ..core.errors import InvalidProblem
from ..matrices.dense import dense
from ..problem.block import Block
from ..problem.equilibration import equilibrate
from ..problem.rows import InMemory, Rows
from ..problem.scaling import ColumnScaling
from ..problem.system import System
from .cholesky import cholesky_factor, gram_of

#: The rows sampled for each column.
SAMPLE_ROWS = 1.5
#: How much so few rows inflate the condition number of incoherent data.
_INFLATION = 4.0
#: The screen takes one column in this many, and this many rows for each that it takes.
_SCREEN_RATIO = 5
#: Where the singular values decay geometrically, the screen shows this condition number when all of Ã has about 200.
_SCREEN_CONDITION = 8.0


@dataclass(frozen=True)
class ConditionEstimate:
    """What is known of Ã on unit-norm columns before it is factored."""

    #: Its condition number is at least this.
    condition: float = 1.0
    #: Its least singular value is at most this, and seldom under half of it. 0 if unknown.
    sigma_min: float = 0.0


@dataclass(frozen=True)
class SampledCondition:
    """The result of step 1."""

    #: The condition number that the sample suggests.
    guess: float
    #: (unknowns, 2): the sample's singular vectors for σ_max and σ_min, in the coordinates of `scaling`.
    directions: Array
    scaling: ColumnScaling

    def bounds(self, system: System, enough: float) -> ConditionEstimate:
        """Step 2, in two passes over A, or in one if that shows the condition number to be past `enough`."""
        x = self._directions_in(system.scaling)
        smallest = _squared_norm_of_product(system, x[:, 1:])
        # With unit-norm columns, σ_max is at least 1.
        largest = 1.0
        if smallest * enough**2 >= 1:
            largest = max(_squared_norm_of_product(system, x[:, :1]), largest)
        if not np.isfinite(largest + smallest):
            return ConditionEstimate()
        squared_condition = largest / max(smallest, 1e-300)
        return ConditionEstimate(condition=squared_condition**0.5, sigma_min=smallest**0.5)

    def _directions_in(self, scaling: ColumnScaling) -> Array:
        """Return the directions in the coordinates of another scaling, at norm 1 on its unit-norm columns."""
        d = len(scaling.shift)
        x = self.directions * (self.scaling.scale / scaling.scale)[:, None]
        if scaling.intercept:
            change_of_means = (scaling.shift - self.scaling.shift) * scaling.scale[:d] / scaling.scale[d]
            x[d] += change_of_means @ x[:d]
        x /= np.linalg.norm(x * scaling.normalizers[:, None], axis=0)
        return np.asarray(x)


def passes_screen(rows: Rows, intercept: bool, ridge: float) -> bool:
    """Whether a sample of the rows and the columns is so well-conditioned that step 1 is unlikely to find anything."""
    d = rows.outline.columns
    columns = np.sort(np.random.default_rng(0).choice(d, ceil_div(d, _SCREEN_RATIO), replace=False))
    sample = _condition_of(sampled_problem(rows, d + 32, intercept, ridge, columns))
    return sample is not None and sample.guess * _INFLATION <= _SCREEN_CONDITION


def sample_condition(rows: Rows, intercept: bool, ridge: float) -> SampledCondition | None:
    """Step 1, for rows that are in memory. Return None if the sample cannot be factored."""
    return _condition_of(sampled_problem(rows, int(SAMPLE_ROWS * rows.outline.columns) + 32, intercept, ridge))


def _condition_of(sampled: tuple[System, Array] | None) -> SampledCondition | None:
    if sampled is None:
        return None
    sample, scaled_rows = sampled
    scaling = sample.scaling
    G = gram_of(scaled_rows, sample.dtype)
    del sampled, scaled_rows
    # The shift is above the rounding of G. A column that is zero in these rows says nothing of the others.
    shift = 2e-15 * sample.width**0.5
    G[np.diag_indices(len(G))] += np.where(scaling.norms > 0, shift * scaling.normalizers**2, 1.0)
    factor = cholesky_factor(G, scaling)
    if factor is None:
        return None
    guess = np.inf
    if factor.sigma_min**2 > 2 * shift:
        guess = factor.condition / _INFLATION
    directions = np.hstack([factor.largest_singular_vector(), factor.smallest_singular_vector()])
    return SampledCondition(guess, directions, scaling)


def sampled_problem(
    rows: Rows, count: int, intercept: bool, ridge: float, columns: Array | slice = slice(None)
) -> tuple[System, Array] | None:
    """Return the problem on `count` rows of these `columns`, and its Ã. Return None if they cannot be scaled."""
    assert isinstance(rows, InMemory)
    block = _sample_rows(rows.block, count, columns)
    outline = replace(rows.outline, block_rows=(block.rows,), columns=block.A.shape[1], targets=0)
    try:
        sample = equilibrate(InMemory(outline, block), intercept, ridge)
    except InvalidProblem:  # the pass over all the rows will report it, with the right row number
        return None
    return sample, block.slab(block.parts(sample.scaling), 0, block.rows)


def _sample_rows(block: Block, count: int, columns: Array | slice) -> Block:
    """Return up to `count` rows, weighted so that their Gram matrix is an unbiased estimate of the block's."""
    count = min(block.rows, count)
    chosen = np.sort(np.random.default_rng(0).choice(block.rows, count, replace=False))
    sqrt_weights = np.full(count, (block.rows / count) ** 0.5)
    if block.sqrt_weights.size:
        sqrt_weights *= block.sqrt_weights[chosen]
    return Block(dense(block.A.take(chosen)[:, columns], loops=block.A.loops), np.empty((count, 0)), sqrt_weights)


def _squared_norm_of_product(system: System, x: Array) -> float:
    """Return ‖Ãx‖² + ‖Dx‖² for a single column x, in one pass."""
    _, squared_norms = system.normal_product(x)
    return float(squared_norms[0])
