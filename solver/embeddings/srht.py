"""The subsampled randomized Hadamard transform (SRHT): S = R·H·D·P/√m.

P (N×n) scatters the n rows at random among N ≥ n slots, and the other slots are zero. D flips signs at random. H is the
N×N Walsh-Hadamard matrix, H[i, j] = (−1)^popcount(i AND j). R keeps m of its rows. The cost is O(Nd·log N).
These four letters are local to this file: elsewhere H is the preconditioner, R its factor and D the ridge.

H_N = H_{N/L} ⊗ H_L, so the slots are cut into segments of L that fit the cache. Write the k-th kept row of H as
outer[k]·L + inner[k]. Then, for each segment s and each strip of 16 columns:

1. Scatter the segment's rows of A over its L slots, with random signs, which gives Y (L×16).
2. Transform it: Y ← H_L·Y.
3. SA[k] += (−1)^popcount(outer[k] AND s)·Y[inner[k]]/√m, for k = 0…m − 1.

Source: Lacotte and Pilanci (2020), from which this departs in two ways. Rows are permuted only within a segment, so
that blocks never trade rows. And exactly m rows are kept, no two with the same inner index. Otherwise a column that
lives in one segment would be sampled with replacement, and its eigenvalues would spill over the law's edges.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array, ceil_div, next_power_of_two, round_up
from ..core.context import checkpoint
from ..core.lazy import lazy
from ..core.machine import Machine
from ..kernels import pool
from ..kernels.layout import LANES, MOST_PIECES, empty_lines, strided
from ..loops.choice import compiled_loops
from ..matrices.base import Part
from ..problem.block import Block
from .base import Embedding, Strip, strips

#: Sixteen columns of this many slots fit the last level of cache.
_SEGMENT = 2**17


@dataclass(frozen=True)
class _RowGroup:
    """Consecutive rows of a block that go to one segment."""

    segment: int
    first_row: int
    #: The entries of the segment's random permutation that are their slots.
    places: slice


@dataclass(frozen=True)
class Srht(Embedding):
    name = "srht"
    orthogonal = True

    @lazy
    def length(self) -> int:
        """L, the slots in a segment: a power of two, and at least m."""
        longest = next_power_of_two(max(self.block_rows))
        if len(self.block_rows) > 1:
            longest = max(longest, next_power_of_two(self.m))
        return min(longest, max(_SEGMENT, next_power_of_two(2 * self.m)))

    @lazy
    def segments(self) -> tuple[int, ...]:
        """The number of segments in each block. A single block is padded to a power of two, as in the paper."""
        counts = tuple(ceil_div(rows, self.length) for rows in self.block_rows)
        if len(counts) == 1:
            return (next_power_of_two(counts[0]),)
        return counts

    @property
    def padded_rows(self) -> int:
        return self.length * sum(self.segments)

    @property
    def most_rows(self) -> float:
        return next_power_of_two(sum(self.block_rows))

    def seconds(self, entries: float, width: int, single: bool, machine: Machine) -> float:
        slots = sum(self.segments) * self.length
        picks = sum(self.segments) * self.m
        columns = round_up(width, 16) + 16
        cost_per_slot = 1.0 if single else 1.6
        cost_per_column = cost_per_slot * slots + 1.2 * picks
        return float(machine.vector_seconds(columns * cost_per_column + 12 * slots))

    def scratch_bytes(self, width: int, threads: int) -> int:
        return self.length * (128 * min(threads, width // 16 + 3) + 64) + 56 * self.m

    @property
    def room(self) -> float:
        return self.padded_rows - sum(self.block_rows)

    def add(self, block: Block, parts: list[Part], out: Array) -> None:
        """Add the block's share of SA to `out`. Its rows are spread evenly over its segments."""
        first_segment = sum(self.segments[: block.index])
        spans = pool.even_spans(block.rows - self.added, self.segments[block.index])
        groups = [_RowGroup(segment, lo, slice(0, hi - lo)) for segment, (lo, hi) in enumerate(spans, first_segment)]
        self._add_groups(block, parts, out, groups)

    def add_later(self, block: Block, parts: list[Part], out: Array, first: int) -> None:
        """Added rows take the slots that were padding, one segment after another."""
        original_rows = self.block_rows[0]
        groups = []
        earlier_padding = 0
        for segment, (top, bottom) in enumerate(pool.even_spans(original_rows, self.segments[0])):
            occupied = bottom - top
            padding = self.length - occupied
            lo = max(first, earlier_padding)
            hi = min(self.added, earlier_padding + padding)
            if lo < hi:
                first_place = occupied + lo - earlier_padding
                groups.append(_RowGroup(segment, original_rows + lo, slice(first_place, first_place + hi - lo)))
            earlier_padding += padding
        self._add_groups(block, parts, out, groups)

    def _add_groups(self, block: Block, parts: list[Part], out: Array, groups: list[_RowGroup]) -> None:
        """Draw R, and P and D for each group's segment, and add the group's share of the sketch to `out`."""
        L = self.length
        shared_rng = self.rng()
        inner = np.sort(shared_rng.choice(L, self.m, replace=False, shuffle=False))
        outer = shared_rng.integers(0, next_power_of_two(sum(self.segments)), self.m)
        # H_L = H_pieces ⊗ H_{L/pieces}. The first factor is applied for the m kept rows alone, which is cheaper than
        # the full butterflies as long as pieces·m is at most L.
        pieces = min(MOST_PIECES, next_power_of_two(L // self.m + 1) // 2)
        all_strips = list(strips(parts, out))
        buffers = [empty_lines(L, out.real.dtype) for _ in pool.thread_spans(len(all_strips), 1)]
        for group in groups:
            rng = self.rng(group.segment)
            slots = rng.permutation(L)[group.places]
            signs = 1.0 - 2.0 * rng.integers(0, 2, group.places.stop, np.int8)[group.places]
            segment = _Segment(
                first_row=group.first_row,
                slots=slots,
                row_scales=block.row_scales(group.first_row, group.first_row + len(slots)) * signs,
                length=L,
                piece_length=L // pieces,
                picks=inner,
                pick_scales=_hadamard_entries(outer, group.segment) / self.m**0.5,
            )
            # Each thread has one buffer, and takes strips from the one iterator until none is left.
            task = partial(segment.add, iter(all_strips), out.dtype)
            pool.run(task, buffers, work=L * out.shape[1])


def _hadamard_entries(rows: Array, column: int) -> Array:
    """H[rows, column] = (−1)^popcount(rows AND column)."""
    parity = np.bitwise_count(rows & column) & 1
    return np.asarray(1 - 2 * parity.view(np.int8))


@dataclass(frozen=True)
class _Segment:
    """One segment's share of the sketch.

    With Y[slots[i]] = row_scales[i]·A[first_row + i], it is out[k] += pick_scales[k]·(H_L·Y)[picks[k]].
    """

    first_row: int
    slots: Array
    row_scales: Array
    length: int
    #: Y is transformed in pieces of this many slots, which are then combined for the picked rows alone.
    piece_length: int
    picks: Array
    pick_scales: Array

    def add(self, pending: Iterator[Strip], dtype: Any, buffer: Array) -> None:
        """Add the share of each pending strip. `buffer` is L×16."""
        for strip in pending:
            checkpoint()
            layout = strip.part.matrix.row_layout()
            if layout and 4 * self.piece_length <= self.length and strip.part.width > LANES:
                self._add_by_gathering(strip, layout, buffer)
            else:
                self._add_by_scattering(strip, dtype, buffer)

    def _add_by_scattering(self, strip: Strip, dtype: Any, Y: Array) -> None:
        """Read the rows in order, and write each to its slot."""
        if len(self.slots) < self.length or strip.out.shape[1] < LANES:
            Y.fill(0)
        strip.part.pack(self.first_row, strip.columns, self.row_scales, self.slots, Y.view(dtype))
        strip.part.matrix.loops.add_transformed(Y, self.piece_length, self.picks, self.pick_scales, strip.out)

    def _add_by_gathering(self, strip: Strip, layout: tuple[int, int, Array], buffer: Array) -> None:
        """Fetch the row of each slot, a piece at a time, so that only one piece need stay in cache."""
        kernels = compiled_loops()
        address, stride, like = layout
        first, last = strip.columns
        address += first * like.itemsize
        shift = strip.part.shift[first:last]
        scale = strip.part.scale[first:last]
        piece = buffer[: self.piece_length]
        sums = buffer[self.piece_length : self.piece_length + len(self.picks)]
        sums.fill(0)
        for rows, row_scales, signs in self._pieces:
            kernels.by_rows.gather(address, stride, like, rows, shift, scale, row_scales, piece)
            kernels.lines.hadamard(piece, self.piece_length)
            kernels.lines.add_gathered(piece, self._picks_within_piece, signs, sums)
        kernels.lines.add_lines(sums, self.pick_scales, *strided(strip.out))

    @lazy
    def _picks_within_piece(self) -> Array:
        return self.picks % self.piece_length

    @lazy
    def _pieces(self) -> list[tuple[Array, Array, Array]]:
        """For each piece: the row in each slot, that row's scale (0 for padding), and the piece's sign in each pick."""
        rows = np.full(self.length, self.first_row)
        rows[self.slots] = self.first_row + np.arange(len(self.slots))
        row_scales = np.zeros(self.length)
        row_scales[self.slots] = self.row_scales
        spans = pool.spans(0, self.length, self.piece_length)
        return [(rows[lo:hi], row_scales[lo:hi], _hadamard_entries(self.picks, lo)) for lo, hi in spans]
