"""The change of variables that centres the columns of A and b and brings their norms near 1."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.lazy import lazy


@dataclass(frozen=True)
class Scaling:
    """The solver sees columns v as √w·(v − shift)·scale, and never forms that. Scales are powers of two, so exact."""

    shift: Array
    scale: Array
    #: The norms of the scaled columns, which are near 1 or are 0.
    norms: Array


@dataclass(frozen=True)
class ColumnScaling(Scaling):
    """The scaling of A, which gives Ã = √w·[A − shift, 1]·scale. `norms` count the ridge rows.

    The column of ones is there only with an intercept. It makes any shift exact, so the rounding of the means costs
    nothing.
    """

    #: The diagonal of the ridge rows.
    damping: Array
    #: Rows whose weight is not zero.
    counted_rows: int
    #: √Σw.
    mass: float
    #: Of the weights that it was made for. See `weights_checksum`.
    checksum: int = 0
    #: Whether it was put together from that of the first rows and that of the rest.
    grown: bool = False

    def agrees(self, other: "ColumnScaling") -> bool:
        """Whether two scalings of one problem give the same coordinates, so that their factors can work together."""
        if self.checksum != other.checksum:
            return False
        if not (self.grown or other.grown):
            return np.array_equal(self.shift != 0, other.shift != 0)
        return np.array_equal(self.shift, other.shift) and np.array_equal(self.scale, other.scale)

    @property
    def intercept(self) -> bool:
        return len(self.scale) > len(self.shift)

    @lazy
    def extreme(self) -> bool:
        """Whether x in the caller's units could overflow on the way to the solution."""
        return bool(self.scale.max() > 2.0**800 or self.scale.min() < 2.0**-800)

    @lazy
    def normalizers(self) -> Array:
        """What to divide the columns of Ã by to bring them to unit norm."""
        return np.where(self.norms > 0, self.norms, 1.0)

    def magnification(self, normalizers: Array) -> Array:
        """Each column's norm before centring over its norm after, which is in `normalizers`."""
        ratios = np.ones(len(normalizers))
        if self.intercept:
            ones_norm = self.norms[-1] / self.scale[-1]
            # A column is its centred part plus its mean times the ones, and the two are orthogonal.
            mean_parts = np.abs(self.shift) * self.scale[:-1] * ones_norm / normalizers[:-1]
            mean_parts = np.where(self.norms[:-1] > 0, np.minimum(mean_parts, 1e30), 0)
            ratios[:-1] = np.hypot(1, mean_parts)
        return ratios

    @lazy
    def own_magnification(self) -> Array:
        return self.magnification(self.normalizers)

    @property
    def nbytes(self) -> int:
        return self.shift.nbytes + 4 * self.scale.nbytes
