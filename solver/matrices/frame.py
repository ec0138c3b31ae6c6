"""The coordinates that the solver works in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver.arrays import Array


@dataclass(frozen=True)
class Frame:
    """The solver sees Ã = √w·[A − shift, 1]·scale and b̃ = √w·(b − b_shift)·b_scale, and never forms either.

    The column of ones is there only with an intercept. It makes any shift exact, so the rounding of the means costs
    nothing. Scales are powers of two, so they are exact too.
    """

    shift: Array
    scale: Array
    b_shift: Array
    b_scale: Array
    #: The column norms of Ã with its ridge rows, which are near 1, and those of b̃.
    norms: Array
    b_norms: Array
    #: The diagonal of the ridge rows.
    damping: Array
    #: Rows whose weight is not zero.
    counted_rows: int

    @property
    def intercept(self) -> bool:
        return len(self.scale) > len(self.shift)

    @cached_property
    def extreme(self) -> bool:
        """Whether x in the caller's units could overflow on the way to the solution."""
        return bool(self.scale.max() > 2.0**800 or self.scale.min() < 2.0**-800)

    @cached_property
    def units(self) -> Array:
        """What to divide the columns of Ã by to bring them to unit norm."""
        return np.where(self.norms > 0, self.norms, 1.0)

    def _exponents(self) -> Array:
        return np.asarray(np.frexp(self.scale)[1][:, None] - np.frexp(self.b_scale)[1])

    def to_caller(self, x: Array) -> tuple[Array, Array | None]:
        """The coefficients and the intercept. x is (…, columns, k)."""
        x = _times_power_of_two(x, self._exponents())
        if not self.intercept:
            return x, None
        slopes = x[..., :-1, :]
        wide = self.shift.astype(np.result_type(x.dtype, np.longdouble))
        return slopes, (x[..., -1, :] + (self.b_shift - wide @ slopes)).astype(x.dtype)

    def from_caller(self, slopes: Array) -> Array:
        """The inverse of `to_caller`, with the intercept that fits the means."""
        x = np.zeros((len(self.scale), slopes.shape[1]), self.shift.dtype)
        x[: len(slopes)] = slopes
        return _times_power_of_two(x, -self._exponents())


def _times_power_of_two(x: Array, exponents: Array) -> Array:
    if x.dtype.kind == "c":
        return np.asarray(np.ldexp(x.real, exponents) + 1j * np.ldexp(x.imag, exponents))
    return np.asarray(np.ldexp(x, exponents))
