"""Dense matrices, read where they lie."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels import pool
from ..loops.choice import loops_for
from ..loops.plain import Loops
from .base import LocalMatrix, first_not_finite
from .columns import Columns

REAL_TYPES = np.dtype(np.float32), np.dtype(np.float64)


class Dense(LocalMatrix):
    """float32 or float64, with contiguous rows or contiguous columns."""

    def __init__(self, values: Array | Columns, loops: Loops) -> None:
        rows, columns = values.shape
        self.values = values
        self.shape = (rows, columns)
        self.dtype = np.dtype(np.float64)
        self.nbytes = values.nbytes
        self.loops = loops
        self._own_loops = loops.dense(values)

    def __reduce__(self) -> tuple[Any, ...]:
        # The addresses mean nothing in another process.
        return dense, (self.values, self.dtype, self.loops)

    def since(self, lo: int) -> LocalMatrix:
        if not isinstance(self.values, Columns):
            return dense(self.values[lo:], self.dtype, self.loops)
        cuts = [max(lo - top, 0) for top in self.values.bounds[:-1]]
        columns = []
        for chunks in self.values.chunks:
            columns.append([chunk[cut:] for chunk, cut in zip(chunks, cuts, strict=True)])
        return Dense(Columns(columns), self.loops)

    def row_layout(self) -> tuple[int, int, Array] | None:
        return self._own_loops.row_layout

    def take(self, rows: Array) -> Array:
        if not isinstance(self.values, Columns):
            return np.asarray(self.values[rows], self.dtype)
        bounds = self.values.bounds
        out = np.empty((len(rows), self.shape[1]), order="F")
        chunk_of_row = np.searchsorted(bounds, rows, "right") - 1
        for c in np.unique(chunk_of_row):
            in_chunk = np.flatnonzero(chunk_of_row == c)
            local_rows = rows[in_chunk] - bounds[c]
            out[in_chunk] = np.array([column[c][local_rows] for column in self.values.chunks]).T
        return out

    def moments(self, shift: Array, scale: Array, sqrt_weights: Array) -> Array:
        def moments_of(span: tuple[int, int]) -> Array:
            return self._own_loops.moments(*span, shift, scale, sqrt_weights)

        spans = self.loops.thread_spans(self.shape[0], least=4096, each=4)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(sum(pool.run(moments_of, spans, work=self.nbytes / 8)))

    def pack(
        self, lo: int, first: int, shift: Array, scale: Array, row_scales: Array, slots: Array, out: Array
    ) -> None:
        self._own_loops.pack(lo, first, shift, scale, row_scales, slots, out)

    def pack_transposed(self, lo: int, shift: Array, scale: Array, row_scales: Array, out: Array) -> None:
        self._own_loops.pack_transposed(lo, shift, scale, row_scales, out)

    def gradient(self, lo: int, hi: int, shift: Array, x: Array, sqrt_weights: Array, r: Array, g: Array) -> None:
        self._own_loops.gradient(lo, hi, shift, x, sqrt_weights, r, g)

    def first_not_finite(self, column: int) -> int | None:
        if isinstance(self.values, Columns):
            return first_not_finite(np.concatenate(self.values.chunks[column]))
        return first_not_finite(self.values[:, column])


class ComplexDense(LocalMatrix):
    """complex128 with contiguous rows, read as a real matrix with twice the columns."""

    def __init__(self, values: Array, loops: Loops) -> None:
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype
        self.nbytes = values.nbytes
        self.loops = loops
        self._as_real = Dense(values.view(np.float64), loops)

    def __reduce__(self) -> tuple[Any, ...]:
        return dense, (self.values, self.dtype, self.loops)

    def take(self, rows: Array) -> Array:
        return np.asarray(self.values[rows])

    def since(self, lo: int) -> LocalMatrix:
        return ComplexDense(self.values[lo:], self.loops)

    def moments(self, shift: Array, scale: Array, sqrt_weights: Array) -> Array:
        sums, squares, magnitudes = self._as_real.moments(shift.view(np.float64), scale.repeat(2), sqrt_weights)
        with np.errstate(over="ignore"):
            # |re| + |im| stands in for the modulus, of which only the order of magnitude is used.
            return np.array([sums.view(self.dtype), squares[::2] + squares[1::2], magnitudes[::2] + magnitudes[1::2]])

    def pack(
        self, lo: int, first: int, shift: Array, scale: Array, row_scales: Array, slots: Array, out: Array
    ) -> None:
        real_out = out.view(out.real.dtype)
        self._as_real.pack(lo, 2 * first, shift.view(np.float64), scale.repeat(2), row_scales, slots, real_out)

    def first_not_finite(self, column: int) -> int | None:
        return first_not_finite(self.values[:, column])


def dense(values: Array | Columns, dtype: Any = np.float64, loops: Loops | None = None) -> LocalMatrix:
    """`values` as a matrix, complex if it or `dtype` is. It is copied only if no kernel reads its type or layout.

    `loops` are those of the problem that it is a part of. By default, its own size chooses them.
    """
    loops = loops or loops_for(values.shape[0], values.shape[1])
    if "c" in (np.dtype(dtype).kind, values.dtype.kind):
        return ComplexDense(np.ascontiguousarray(values, np.complex128), loops)
    if not read_in_place(values, dtype):
        stored_type = values.dtype if values.dtype in REAL_TYPES else np.float64
        values = np.array(values, stored_type)
    return Dense(values, loops)


def read_in_place(values: Array | Columns, dtype: Any) -> bool:
    """Whether `dense` makes no copy."""
    if "c" in (np.dtype(dtype).kind, values.dtype.kind):
        return isinstance(values, np.ndarray) and values.dtype == np.complex128 and values.flags.c_contiguous
    if isinstance(values, Columns):
        return True
    has_contiguous_axis = values.itemsize in values.strides or values.shape[1] == 1
    return values.dtype in REAL_TYPES and has_contiguous_axis
