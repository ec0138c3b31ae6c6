"""The sums over each column of A and b from which `equilibration` works, and the check that the values are finite."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np

from ..core.arrays import Array, norms
from ..core.errors import Place
from ..matrices.base import LocalMatrix
from ..matrices.compact import Compact
from .block import Block
from .checksum import add_checksums, weights_checksum
from .convert import not_finite
from .rows import Rows


@dataclass(frozen=True)
class Sums:
    #: As `LocalMatrix.moments` gives them.
    moments: Array
    #: √Σw.
    mass: float
    #: Rows whose weight is not zero.
    counted_rows: int
    checksum: int
    #: Whether the rows allow `Measurer.known_shift`.
    allows_shift: bool
    #: The shift that the sums were taken about.
    shift: Array
    #: The inner products of the weighted and shifted columns, if the pass took those too. See `thin`.
    products: Array | None

    def plus(self, other: "Sums") -> "Sums":
        products = None
        if self.products is not None and other.products is not None:
            products = self.products + other.products
        return Sums(
            moments=self.moments + other.moments,
            mass=float(np.hypot(self.mass, other.mass)),
            counted_rows=self.counted_rows + other.counted_rows,
            checksum=add_checksums(self.checksum, other.checksum),
            allows_shift=self.allows_shift and other.allows_shift,
            shift=self.shift,
            products=products,
        )


@dataclass(frozen=True)
class ReferenceRow:
    """The heaviest row. Sums taken about a real row do not cancel, and leave a constant column exactly zero."""

    weight: float
    row: Array
    shiftable: Array

    def heavier(self, other: "ReferenceRow") -> "ReferenceRow":
        best = max(self, other, key=lambda candidate: candidate.weight)
        return ReferenceRow(best.weight, best.row, self.shiftable & other.shiftable)


@dataclass(frozen=True)
class Measurer:
    """The passes over the columns of A, if `with_A`, and then those of b."""

    with_A: bool
    names: Sequence[str] | None = None
    #: A blank compact copy, to fill from the same read of A.
    copy: Compact | None = None
    #: A shift of A's columns that was chosen earlier, to be checked against these rows.
    known_shift: Array | None = None
    #: The number of the first of these rows, in the whole matrix.
    first_row: int = 0

    def for_later_passes(self) -> "Measurer":
        """The same, but for the sums alone."""
        return Measurer(self.with_A, self.names, None, self.known_shift, self.first_row)

    def reference_row(self, rows: Rows) -> ReferenceRow:
        return rows.reduce(self._block_reference_row, ReferenceRow.heavier, reads=False)

    def sums(self, rows: Rows, shift: Array, scale: Array) -> Sums:
        return rows.reduce(
            partial(self._block_sums, self._first_rows(rows), shift, scale), Sums.plus, reads=self.with_A
        )

    def unweighted_sums(self, rows: Rows, shift: Array, scale: Array) -> Sums:
        """`sums`, with every weight that is not zero taken as 1."""
        task = partial(self._unweighted_block_sums, self._first_rows(rows), shift, scale)
        return rows.reduce(task, Sums.plus, reads=self.with_A)

    def _first_rows(self, rows: Rows) -> list[int]:
        """The number of each block's first row."""
        return list(accumulate(rows.outline.block_rows, initial=self.first_row))

    def _matrices(self, block: Block) -> dict[str, LocalMatrix]:
        matrices = {}
        if self.with_A:
            matrices["A"] = block.A
        if block.b.size:
            matrices["b"] = block.b_matrix()
        return matrices

    def _block_reference_row(self, block: Block) -> ReferenceRow:
        heaviest = int(block.sqrt_weights.argmax()) if block.sqrt_weights.size else 0
        weight = float(block.row_scales(heaviest, heaviest + 1)[0])
        matrices = self._matrices(block).values()
        row = np.concatenate([matrix.take(np.array([heaviest]))[0] for matrix in matrices])
        shiftable = np.concatenate([matrix.shiftable(block.sqrt_weights) for matrix in matrices])
        return ReferenceRow(weight, np.where(np.isfinite(row), row, 0), shiftable)

    def _block_moments(self, block: Block, shift: Array, scale: Array) -> tuple[Array, Array | None]:
        """Return `Sums.moments` and `Sums.products`."""
        pieces = [np.empty((3, 0))]
        left = 0
        for name, matrix in self._matrices(block).items():
            columns = slice(left, left + matrix.shape[1])
            if self.copy and name == "A":
                pieces.append(self.copy.fill(matrix, shift[columns], block.sqrt_weights))
            else:
                pieces.append(matrix.moments(shift[columns], scale[columns], block.sqrt_weights))
            left = columns.stop
        return np.hstack(pieces), None

    def _block_sums(self, first_rows: list[int], shift: Array, scale: Array, block: Block) -> Sums:
        moments, products = self._block_moments(block, shift, scale)
        if not np.isfinite(moments[2]).all():
            self._check_finite(block, magnitudes=moments[2])
        if block.sqrt_weights.size:
            mass = float(norms(block.sqrt_weights[:, None])[0])
            counted_rows = int(np.count_nonzero(block.sqrt_weights))
        else:
            mass = block.rows**0.5
            counted_rows = block.rows
        checksum = weights_checksum(block.weights, first_rows[block.index])
        return Sums(moments, mass, counted_rows, checksum, self._allows_known_shift(block), shift, products)

    def _allows_known_shift(self, block: Block) -> bool:
        if self.known_shift is None or not self.known_shift.any():
            return True
        return bool(block.A.shiftable(block.sqrt_weights)[self.known_shift != 0].all())

    def _unweighted_block_sums(self, first_rows: list[int], shift: Array, scale: Array, block: Block) -> Sums:
        return self._block_sums(first_rows, shift, scale, replace(block, sqrt_weights=np.sign(block.sqrt_weights)))

    def _check_finite(self, block: Block, magnitudes: Array) -> None:
        """Search the columns whose sums are not finite. A sum may also merely have overflowed."""
        left = 0
        for name, matrix in self._matrices(block).items():
            right = left + matrix.shape[1]
            self._search(block, name, matrix, magnitudes[left:right])
            left = right

    def _search(self, block: Block, name: str, matrix: LocalMatrix, magnitudes: Array) -> None:
        for column in np.flatnonzero(~np.isfinite(magnitudes)).tolist():
            row = matrix.first_not_finite(column)
            if row is None:
                continue
            label = repr(self.names[column][:80]) if self.names and name == "A" else column
            if name == "b" and block.target_numbers is not None:
                label = int(block.target_numbers[column])
            value = matrix.take(np.array([row]))[0, column]
            where = Place(row, block.first_row, block.name)
            raise not_finite(f"{name} has {value} at {where}, column {label}").at(where)
