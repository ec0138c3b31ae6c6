"""The problem as the methods see it: minimise ‖b̃ − Ãx‖² + ‖damping·x‖², in the coordinates of a `Frame`."""

import operator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from solver.arrays import Array, squares
from solver.kernels.householder import stacked_triangle
from solver.matrices.block import Block, add_into, add_pairs
from solver.matrices.frame import Frame
from solver.matrices.rows import Rows


@dataclass(frozen=True)
class System:
    rows: Rows
    frame: Frame

    @property
    def width(self) -> int:
        """The unknowns: the columns of A, and the intercept."""
        return len(self.frame.scale)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.rows.outline.dtype

    @property
    def damped(self) -> bool:
        return bool(self.frame.damping.any())

    def penalty(self, x: Array) -> Array:
        return squares(self.frame.damping[:, None] * x)

    def descent(self, x: Array, precise: bool = False) -> tuple[Array, Array]:
        """Minus half the gradient of the objective, and ‖b̃ − Ãx‖². One pass."""
        task = Block.precise_gradient if precise else partial(Block.gradient, with_b=True)
        g, misfit = self.rows.reduce(partial(task, frame=self.frame, x=x), add_pairs)
        return g - self.frame.damping[:, None] ** 2 * x, misfit

    def normal(self, p: Array) -> tuple[Array, Array]:
        """The normal equations' matrix times p, and the squared norm of each p under it. One pass."""
        g, size = self.rows.reduce(partial(Block.gradient, frame=self.frame, x=p, with_b=False), add_pairs)
        return self.frame.damping[:, None] ** 2 * p - g, size + self.penalty(p)

    def gram(self, dtype: Any) -> Array:
        """The upper triangle of ÃᴴÃ, without the ridge."""
        return self.rows.reduce(partial(Block.gram, frame=self.frame, dtype=dtype), add_into)

    def triangle(self, targets: bool = False) -> Array:
        """The R of Ã or [Ã b̃], without the ridge."""
        return self.rows.reduce(partial(Block.triangle, frame=self.frame, targets=targets), stacked_triangle)

    def residuals(self, x: Array) -> Array:
        return np.concatenate(self.rows.reduce(partial(Block.residuals, frame=self.frame, x=x), operator.add))
