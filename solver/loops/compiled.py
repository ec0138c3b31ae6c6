"""The loops of `plain`, by the kernels. Importing this loads numba, so only `choice.compiled_loops` does."""

from typing import Any

import numpy as np

from ..core.arrays import Array, ceil_div
from ..kernels import by_columns, by_rows, codes, cross_products, csr, indicators, lines, narrow, pool, tsqr, wide_sums
from ..kernels.layout import NARROW, QR_TILE, empty_lines, strided
from . import waiting
from .plain import CsrArrays, DenseLoops, Loops

waiting.listen()


class CompiledDenseLoops(DenseLoops):
    """Reads float32 or float64 where they lie, with contiguous rows or contiguous columns."""

    def __init__(self, values: Any) -> None:
        super().__init__(values)
        rows, columns = values.shape
        #: The module of kernels for this layout, and the leading arguments by which they find the entries.
        self._kernels: Any
        self._layout: tuple[Any, ...]
        like = np.empty(0, values.dtype)
        if not isinstance(values, np.ndarray):
            chunk_count = len(values.bounds) - 1
            addresses = [[column[c].ctypes.data for column in values.chunks] for c in range(chunk_count)]
            self._kernels = by_columns
            self._layout = (np.array(addresses, np.int64), np.array(values.bounds, np.int64), like)
        elif values.strides[0] == values.itemsize and columns > 1:
            starts = values.ctypes.data + values.strides[1] * np.arange(columns, dtype=np.int64)
            self._kernels = by_columns
            self._layout = (starts.reshape(1, -1), np.array([0, rows], np.int64), like)
        else:
            self._kernels = by_rows if columns > NARROW else narrow
            self.row_layout = (values.ctypes.data, values.strides[0], like)
            self._layout = self.row_layout

    def moments(self, lo: int, hi: int, shift: Array, scale: Array, sqrt_weights: Array) -> Array:
        out = np.zeros((3, len(shift)))
        self._kernels.moments(*self._layout, lo, hi, shift, scale, sqrt_weights, out)
        return out

    def pack(
        self, lo: int, first: int, shift: Array, scale: Array, row_scales: Array, slots: Array, out: Array
    ) -> None:
        corner, pitch, _, _ = strided(out)
        self._kernels.pack(*self._layout, lo, lo + len(slots), first, shift, scale, row_scales, slots, corner, pitch)

    def pack_transposed(self, lo: int, shift: Array, scale: Array, row_scales: Array, out: Array) -> None:
        self._kernels.pack_transposed(*self._layout, lo, lo + len(row_scales), shift, scale, row_scales, out)

    def gradient(self, lo: int, hi: int, shift: Array, x: Array, sqrt_weights: Array, r: Array, g: Array) -> None:
        self._kernels.gradient(*self._layout, lo, hi, shift, x, sqrt_weights, r, g)


class CompiledLoops(Loops):
    is_compiled = True
    _tile_rows = QR_TILE
    #: Kernels that serve only to spare memory traffic, and have no plain form: the compact copy, and the SRHT's gather.
    codes = codes
    lines = lines
    by_rows = by_rows

    def thread_spans(self, rows: int, least: int, each: int = 1) -> list[tuple[int, int]]:
        return pool.thread_spans(rows, least, each)

    def dense(self, values: Any) -> DenseLoops:
        return CompiledDenseLoops(values)

    def sparse_gradient(
        self, A: CsrArrays, lo: int, hi: int, shift: Array, x: Array, sqrt_weights: Array, r: Array, g: Array
    ) -> None:
        csr.gradient(*A, lo, hi, shift, x, sqrt_weights, r, g)

    def subtract_indicators(self, codes: Array, x: Array, r: Array) -> None:
        indicators.subtract(codes, x, r)

    def add_indicator_sums(self, codes: Array, values: Array, g: Array) -> None:
        indicators.add_sums(codes, values, g)

    def add_transformed(self, Y: Array, piece_length: int, picks: Array, pick_scales: Array, out: Array) -> None:
        lines.hadamard(Y, piece_length)
        lines.add_picked(Y, piece_length, picks, pick_scales, *strided(out))

    def add_scattered(self, Y: Array, rows: Array, values: Array, out: Array) -> None:
        product = empty_lines(len(out), out.dtype)
        product.fill(0)
        lines.add_scattered(Y, rows, values, product)
        out += product[:, : out.shape[1]]

    def add_scattered_sparse(self, A: CsrArrays, rows: Array, row_scales: Array, out: Array) -> None:
        corner, down, across, _ = strided(out)
        csr.add_scattered(*A, rows, row_scales, corner, down, across)

    def wide_gradient(self, slab: Array, b: Array, weights: Array, x: Array, g: Array, triple: bool) -> float:
        return wide_sums.dense_gradient(slab, b, weights, x, g, triple)

    def wide_sparse_gradient(self, A: CsrArrays, b: Array, weights: Array, x: Array, g: Array) -> float:
        return wide_sums.sparse_gradient(*A, b, weights, x, g)

    def cross_products(self, columns: Array, rows: int) -> tuple[Array, Array]:
        G = np.zeros((len(columns), len(columns)))
        magnitudes = np.zeros(len(columns))
        cross_products.add(columns, rows, G, magnitudes)
        return G, magnitudes

    def _factor_tiles(self, M: Array) -> Array:
        rows, width = M.shape
        r_factors = np.zeros((ceil_div(rows, QR_TILE), width, width))
        if tsqr.factor_tiles(M, r_factors):
            return r_factors.reshape(-1, width)
        return super()._factor_tiles(M)
