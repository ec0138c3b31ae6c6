"""The problem as the methods see it."""

import operator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.accurate import split_product
from ..core.arrays import Array, squared_norms
from ..kernels.householder import stacked_r_factor
from .block import Block, add_into, add_pairs
from .rows import Rows
from .scaling import ColumnScaling, Scaling

_NO_TARGETS = Scaling(np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class System:
    """Minimise ‖b̃ − Ãx‖² + ‖Dx‖², for each of the k columns of b̃.

    Ã and b̃ are A and b after centring, weighting and scaling, with a last column in Ã for the intercept, if any.
    D = diag(`scaling.damping`) is the ridge. Neither Ã nor b̃ is ever formed: each operation here is a sum over the
    blocks of `rows`, which scale their values as they read them. x has shape (d, k), where d is `width`.
    """

    rows: Rows
    scaling: ColumnScaling
    #: The scaling of b.
    targets: Scaling
    #: If the right-hand sides have their own ridges: what multiplies D² for each.
    ridge_ratios: Array | float = field(default=1.0, kw_only=True)

    @property
    def width(self) -> int:
        """The number of unknowns: the columns of A, and the intercept."""
        return len(self.scaling.scale)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.rows.outline.dtype

    @property
    def damped(self) -> bool:
        return bool(np.count_nonzero(self.scaling.damping))

    def without_b(self) -> "System":
        return replace(self, targets=_NO_TARGETS, ridge_ratios=1.0)

    def for_targets(self, rows: Rows, columns: Array | slice) -> "System":
        """Return the system with only these right-hand sides, which are those that `rows` has."""
        targets = self.targets
        chosen = Scaling(targets.shift[columns], targets.scale[columns], targets.norms[columns])
        return replace(self, rows=rows, targets=chosen)

    def zero(self) -> Array:
        """Return x = 0."""
        return np.zeros((self.width, len(self.targets.scale)), self.dtype)

    def penalty(self, x: Array) -> Array:
        """Return ‖Dx‖², of shape (k,)."""
        return self.ridge_ratios * squared_norms(self.scaling.damping[:, None] * x)

    def penalty_gradient(self, x: Array) -> Array:
        """Return D²x."""
        return np.asarray(self.scaling.damping[:, None] ** 2 * self.ridge_ratios * x)

    def negative_gradient(self, x: Array) -> tuple[Array, Array]:
        """Return Ãᴴ(b̃ − Ãx) − D²x, of shape (d, k), and ‖b̃ − Ãx‖², of shape (k,), in one pass over A."""
        task = partial(Block.gradient, scaling=self.scaling, targets=self.targets, x=x)
        g, rss = self.rows.reduce(task, add_pairs)
        return g - self.penalty_gradient(x), rss

    def normal_product(self, p: Array) -> tuple[Array, Array]:
        """Return (ÃᴴÃ + D²)p, of shape (d, k), and ‖Ãp‖² + ‖Dp‖², of shape (k,), in one pass over A."""
        task = partial(Block.gradient, scaling=self.scaling, targets=None, x=p)
        minus_product, image_norms = self.rows.reduce(task, add_pairs)
        return self.penalty_gradient(p) - minus_product, image_norms + self.penalty(p)

    def normal_rhs(self, dtype: Any) -> Array:
        """Return Ãᴴb̃, good to the precision of `dtype`, in one pass over A."""
        if len(self.targets.scale) == 1:
            g, _ = self.negative_gradient(self.zero())
            return g
        task = partial(Block.normal_rhs, scaling=self.scaling, targets=self.targets, dtype=dtype)
        return self.rows.reduce(task, add_into)

    def gram(self, dtype: Any) -> Array:
        """Return the upper triangle of ÃᴴÃ, without the ridge, in one pass over A."""
        return self.rows.reduce(partial(Block.gram, scaling=self.scaling, dtype=dtype), add_into)

    def r_factor(self) -> Array:
        """Return the R of a QR factorization of [Ã b̃], without the ridge, in one pass over A."""
        task = partial(Block.r_factor, scaling=self.scaling, targets=self.targets)
        return self.rows.reduce(task, stacked_r_factor)

    def residuals(self, x: Array) -> Array:
        """Return b − Ax, of shape (n, k), in the caller's units and without the weights."""
        task = partial(Block.residuals, scaling=self.scaling, targets=self.targets, x=x)
        return np.concatenate(self.rows.reduce(task, operator.add))

    def in_callers_units(self, x: Array) -> Array:
        """Undo the scaling of x, but not the centring."""
        return _times_power_of_two(x, self._exponents())

    def to_caller(self, x: Array) -> tuple[Array, Array | None]:
        """Return the caller's coefficients and intercept, for x of shape (…, d, k).

        The intercept is x₀ + mean(b) − mean(A)·slopes. Large means cancel in that sum, so it is taken with extra bits.
        """
        x = self.in_callers_units(x)
        if not self.scaling.intercept:
            return x, None
        slopes = x[..., :-1, :]
        # With each mean's exponent moved to its slope, the bits that are kept are those of the largest term.
        _, exponents = np.frexp(np.abs(self.scaling.shift))
        mantissas = _times_power_of_two(self.scaling.shift, -exponents)
        terms = _times_power_of_two(slopes * (mantissas != 0)[:, None], exponents[:, None])
        head, tail = split_product(mantissas[None], terms)
        return slopes, (self.targets.shift - head[..., 0, :]) + (x[..., -1, :] - tail[..., 0, :])

    def from_caller(self, slopes: Array) -> Array:
        """The inverse of `to_caller`, with the intercept that fits the means."""
        x = self.zero()
        x[: len(slopes)] = slopes
        return _times_power_of_two(x, -self._exponents())

    def _exponents(self) -> Array:
        """The powers of two that take x to the caller's units, of shape (d, k)."""
        _, of_columns = np.frexp(self.scaling.scale)
        _, of_targets = np.frexp(self.targets.scale)
        return np.asarray(of_columns[:, None] - of_targets)


def _times_power_of_two(x: Array, exponents: Array) -> Array:
    if x.dtype.kind == "c":
        return np.asarray(np.ldexp(x.real, exponents) + 1j * np.ldexp(x.imag, exponents))
    return np.asarray(np.ldexp(x, exponents))
