"""The first pass over a problem: it finds values that are not finite, and the means and norms that make the `Frame`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from solver.arrays import Array, norms
from solver.errors import InvalidProblem
from solver.matrices.block import Block
from solver.matrices.convert import not_finite, place
from solver.matrices.dense import dense
from solver.matrices.frame import Frame
from solver.matrices.rows import Rows


@dataclass(frozen=True)
class _Sums:
    """Over the columns of A and then those of b."""

    moments: Array
    #: √Σw, and the rows whose weight is not zero.
    mass: float
    counted: int


@dataclass(frozen=True)
class _Anchor:
    """The heaviest row. Sums taken about a real row do not cancel, and leave a constant column exactly zero."""

    weight: float
    row: Array
    shiftable: Array


def _anchor(block: Block) -> _Anchor:
    at = int(block.root.argmax()) if block.root.size else 0
    row = np.concatenate([block.A.take(np.array([at]))[0], block.b[at]])
    shiftable = np.ones(len(row), bool)
    shiftable[: block.A.shape[1]] = block.A.shiftable(block.root)
    return _Anchor(float(block.factor(at, at + 1)[0]), np.where(np.isfinite(row), row, 0), shiftable)


def _heavier(one: _Anchor, other: _Anchor) -> _Anchor:
    best = max(one, other, key=lambda anchor: anchor.weight)
    return _Anchor(best.weight, best.row, one.shiftable & other.shiftable)


def _sums(shift: Array, scale: Array, names: Sequence[str] | None, block: Block) -> _Sums:
    d, pieces = block.A.shape[1], []
    matrices = [("A", block.A, slice(d))]
    if block.b.size:
        matrices.append(("b", dense(block.b, block.A.dtype), slice(d, None)))
    for name, matrix, columns in matrices:
        pieces.append(matrix.moments(shift[columns], scale[columns], block.root))
        for column in np.flatnonzero(~np.isfinite(pieces[-1][2])).tolist():
            if (row := matrix.first_not_finite(column)) is not None:
                label = repr(names[column][:80]) if names and name == "A" else column
                value = matrix.take(np.array([row]))[0, column]
                raise not_finite(f"{name} has {value} at {place(row, block.first_row, block.name)}, column {label}")
    if block.root.size:
        return _Sums(np.hstack(pieces), float(norms(block.root[:, None])[0]), int(np.count_nonzero(block.root)))
    return _Sums(np.hstack(pieces), block.rows**0.5, block.rows)


def _unweighted_sums(shift: Array, scale: Array, block: Block) -> _Sums:
    return _sums(shift, scale, None, replace(block, root=np.sign(block.root)))


def _add(one: _Sums, other: _Sums) -> _Sums:
    return _Sums(one.moments + other.moments, float(np.hypot(one.mass, other.mass)), one.counted + other.counted)


def survey(rows: Rows, intercept: bool = False, ridge: float = 0.0, names: Sequence[str] | None = None) -> Frame:
    d, width = rows.outline.columns, rows.outline.columns + rows.outline.targets
    shift, scale = np.zeros(width, rows.outline.dtype), np.ones(width)
    if intercept:
        anchor = rows.reduce(_anchor, _heavier, reads=False)
        shift = np.where(anchor.shiftable, anchor.row, 0)
    sums = rows.reduce(partial(_sums, shift, scale, names), _add)
    if not sums.counted:
        raise InvalidProblem("invalid_weights", "Every weight is zero, which leaves no rows to solve for.")
    size = sums.moments[2].real
    if sums.mass < 1 and (faint := size < np.finfo(float).tiny).any():
        plain = rows.reduce(partial(_unweighted_sums, shift, scale), _add)
        if plain.moments[2][faint].any():
            raise InvalidProblem("overflow", "The weighted data is below the range of a float. Scale the weights up.")
    if not (size.max() < 1e140 and size[size > 0].min(initial=1) > 1e-120 and 1e-70 < sums.mass < 1e70):
        # The squares left the range of a float. The plain sums say what scale keeps them in it.
        scale = _inverse_power(np.minimum(size, 1e308))
        sums = rows.reduce(partial(_sums, shift, scale, names), _add)
    along, square = sums.moments[0] / sums.mass, sums.moments[1].real
    if intercept:
        moved = np.where(anchor.shiftable, shift + along / sums.mass / scale, 0)
        left = along - (moved - shift) * scale * sums.mass
        shift, square = moved, np.maximum(square - abs(along) ** 2, 0) + abs(left) ** 2
    lengths = np.sqrt(square) / scale
    if not np.isfinite(lengths).all():
        raise InvalidProblem("overflow", "The norm of a column is past the range of a float. Scale the data down.")
    damping = np.append(np.full(d, ridge**0.5), [0.0] * intercept)
    columns = np.hypot(np.append(lengths[:d], [sums.mass] * intercept), damping)
    scale, b_scale = _inverse_power(columns), _inverse_power(lengths[d:])
    return Frame(
        shift[:d], scale, shift[d:], b_scale, columns * scale, lengths[d:] * b_scale, damping * scale, sums.counted
    )


def _inverse_power(size: Array) -> Array:
    """A power of two near 1/size."""
    return np.asarray(np.ldexp(1.0, np.minimum(-np.frexp(size)[1], 1020)))
