"""Column equilibration: the first pass, which centres and scales A and b, and checks that they are finite.

Scaling the columns to equal norms brings the condition number within a factor √d of the least that any scaling gives
(van der Sluis, 1969). For each column a of [A b], with weights w and mass = √Σw:

1. With an intercept, take a's entry in the row of greatest weight as a provisional shift s. Without one, s = 0.
2. In one pass, sum Σ w(a − s), Σ w|a − s|² and Σ √w|a − s|. A NaN or an infinity shows in the last.
3. If the squares may have left the range of a float, scale by the last sum, and sum again.
4. With an intercept, move the shift to the weighted mean, s + Σ w(a − s)/Σw, and correct the sum of squares.
5. The column's scale is the power of two that brings √(Σ w|a − shift|² + ridge) into [½, 1).

Neither b nor the intercept's column has a ridge. A is not changed: the result is a `System`, which applies the shifts
and scales whenever it reads A.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.errors import InvalidProblem
from ..matrices.compact import Compact
from .checksum import add_checksums
from .column_sums import Measurer, Sums
from .rows import Rows
from .scaling import ColumnScaling, Scaling
from .system import System


def equilibrate(
    rows: Rows,
    intercept: bool = False,
    ridge: float = 0.0,
    names: Sequence[str] | None = None,
    copy: Compact | None = None,
) -> System:
    """Scale A and b, in one pass, which also fills `copy`. `names` are those of A's columns, for messages."""
    system, _ = equilibrate_by(Measurer(with_A=True, names=names, copy=copy), rows, intercept, ridge)
    return system


def equilibrate_by(measurer: Measurer, rows: Rows, intercept: bool, ridge: float) -> tuple[System, Sums]:
    """`equilibrate`, by a pass that may gather more than the scaling needs. Its sums are returned too."""
    d = rows.outline.columns
    shift, lengths, sums = _measure(rows, measurer, intercept)
    column_lengths = lengths[:d]
    if intercept:
        column_lengths = np.append(column_lengths, sums.mass)
    scaling = _column_scaling(shift[:d], column_lengths, ridge, sums.counted_rows, sums.mass)
    targets = _target_scaling(shift[d:], lengths[d:])
    return System(rows, replace(scaling, checksum=sums.checksum), targets), sums


def with_ridge(undamped: System, ridge: float) -> System:
    """What `equilibrate` would give for that ridge, from what it gave for none."""
    old = undamped.scaling
    scaling = _column_scaling(old.shift, old.norms / old.scale, ridge, old.counted_rows, old.mass)
    return replace(undamped, scaling=replace(scaling, checksum=old.checksum, grown=old.grown))


def extended_scaling(old: ColumnScaling, old_rows: int, new_rows: Rows) -> ColumnScaling | None:
    """The scaling of all the rows, with no ridge, from that of the first ones. None if a norm overflows.

    The mean is the weighted mean of the two parts' means. The squared norm about it is, summed over the two parts, the
    part's own squared norm plus Σw·|the part's mean − the mean|².
    """
    d = len(old.shift)
    measurer = Measurer(with_A=True, first_row=old_rows)
    new_shift, new_lengths, new_sums = _measure(new_rows, measurer, old.intercept)
    new_shift = new_shift[:d]
    new_lengths = new_lengths[:d]
    old_lengths = (old.norms / old.scale)[:d]
    mass = float(np.hypot(old.mass, new_sums.mass))
    shift = old.shift
    if old.intercept:
        # Where the old rows of a column have no shift, they may be sparse and have zeros.
        shiftable = measurer.reference_row(new_rows).shiftable[:d] & (old.shift != 0)
        mean = old.shift + (new_shift - old.shift) * (new_sums.mass / mass) ** 2
        shift = np.where(shiftable, mean, 0)
    old_offset = abs(old.shift - shift) * old.mass
    new_offset = abs(new_shift - shift) * new_sums.mass
    lengths = np.hypot.reduce((old_lengths, old_offset, new_lengths, new_offset))
    if old.intercept:
        lengths = np.append(lengths, mass)
    if not np.isfinite(lengths).all():
        return None
    scaling = _column_scaling(shift, lengths, 0.0, old.counted_rows + new_sums.counted_rows, mass)
    return replace(scaling, checksum=add_checksums(old.checksum, new_sums.checksum), grown=True)


def _column_scaling(shift: Array, lengths: Array, ridge: float, counted_rows: int, mass: float) -> ColumnScaling:
    """Step 5. `lengths` are the norms of the centred columns, and then of the intercept's if there is one."""
    damping = np.zeros(len(lengths))
    damping[: len(shift)] = ridge**0.5
    damped_lengths = np.hypot(lengths, damping)
    scale = _inverse_power_of_two(damped_lengths)
    return ColumnScaling(shift, scale, damped_lengths * scale, damping * scale, counted_rows, mass)


def equilibrate_targets(rows: Rows, known: ColumnScaling) -> System | None:
    """Scale b alone, exactly as `equilibrate` would. None if `known` does not hold for these rows.

    It does not if it was made for other weights, or if it shifts a sparse column that has zeros. No later check could
    see that: every product shifts the stored entries alone, so all would agree on the same wrong matrix.
    """
    measurer = Measurer(with_A=False, known_shift=known.shift)
    if rows.outline.targets:
        shift, lengths, sums = _measure(rows, measurer, known.intercept)
    else:
        shift = lengths = np.empty(0)
        sums = measurer.sums(rows, shift, lengths)
    if sums.checksum != known.checksum or not sums.allows_shift:
        return None
    return System(rows, known, _target_scaling(shift, lengths))


def _measure(rows: Rows, measurer: Measurer, intercept: bool) -> tuple[Array, Array, Sums]:
    """Steps 1 to 4: each column's shift, its weighted norm about that, and the sums that they came from."""
    width = rows.outline.targets
    if measurer.with_A:
        width += rows.outline.columns
    shift = np.zeros(width, rows.outline.dtype)
    scale = np.ones(width)
    if intercept:
        reference = measurer.reference_row(rows)
        shift = np.where(reference.shiftable, reference.row, 0)

    sums = measurer.sums(rows, shift, scale)
    if not sums.counted_rows:
        raise InvalidProblem("invalid_weights", "Every weight is zero, which leaves no rows to solve for.")

    measurer = measurer.for_later_passes()
    # The rows of `moments` are the three sums of step 2, in order.
    magnitudes = sums.moments[2].real
    underflowed = magnitudes < np.finfo(float).tiny
    if sums.mass < 1 and underflowed.any():
        unweighted = measurer.unweighted_sums(rows, shift, scale)
        if unweighted.moments[2][underflowed].any():
            raise InvalidProblem("overflow", "The weighted data is below the range of a float. Scale the weights up.")
    if not _squares_in_range(magnitudes, sums.mass):
        scale = _inverse_power_of_two(np.minimum(magnitudes, 1e308))
        sums = measurer.sums(rows, shift, scale)

    squares = sums.moments[1].real
    if intercept:
        # The weighted column's component along the unit vector √w/mass, which centring removes.
        component = sums.moments[0] / sums.mass
        mean = np.where(reference.shiftable, shift + component / sums.mass / scale, 0)
        # Some is left, as the mean is rounded, and all of it is where the column cannot be shifted.
        component_left = component - (mean - shift) * scale * sums.mass
        squares = np.maximum(squares - abs(component) ** 2, 0) + abs(component_left) ** 2
        shift = mean
    lengths = np.sqrt(squares) / scale
    if not np.isfinite(lengths).all():
        raise InvalidProblem("overflow", "The norm of a column is past the range of a float. Scale the data down.")
    return shift, lengths, sums


def _squares_in_range(magnitudes: Array, mass: float) -> bool:
    """Whether columns with these sums of absolute values are safe from overflow and underflow when squared."""
    least_positive = magnitudes[magnitudes > 0].min(initial=1)
    return bool(magnitudes.max() < 1e140 and least_positive > 1e-120 and 1e-70 < mass < 1e70)


def _target_scaling(shift: Array, lengths: Array) -> Scaling:
    scale = _inverse_power_of_two(lengths)
    return Scaling(shift, scale, lengths * scale)


def _inverse_power_of_two(size: Array) -> Array:
    """The power of two that brings `size` into [½, 1), but at most 2¹⁰²⁰."""
    _, exponents = np.frexp(size)
    return np.asarray(np.ldexp(1.0, np.minimum(-exponents, 1020)))
