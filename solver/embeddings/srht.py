"""The subsampled randomized Hadamard transform.

H_N = H_{N/L} ⊗ H_L, so the N slots are cut into segments of L. A segment's rows are scattered over its slots, signed
at random and transformed in cache. Kept row k then gets the segment's row k mod L, signed by the parity of (k div L)
AND the segment's number. Rows are permuted only within a segment, so blocks never trade rows.

No two kept rows share k mod L. Otherwise a column that lives in one segment would be sampled with replacement, and
its eigenvalues would spill over the law's edges.
"""

from dataclasses import dataclass

import numpy as np

from solver.core.arrays import Array, next_power_of_two
from solver.core.context import checkpoint
from solver.core.lazy import lazy
from solver.core.machine import Machine
from solver.embeddings.base import Embedding, strips
from solver.kernels import lines, pool
from solver.kernels.simd import strided
from solver.matrices.base import Part
from solver.problem.block import Block

#: Sixteen columns of this many slots fit the last level of cache.
_SEGMENT = 2**17


@dataclass(frozen=True)
class Srht(Embedding):
    name = "srht"
    orthogonal = True

    @lazy
    def length(self) -> int:
        """L, which is at least m."""
        longest = next_power_of_two(max(self.block_rows))
        if len(self.block_rows) > 1:
            longest = max(longest, next_power_of_two(self.m))
        return min(longest, max(_SEGMENT, next_power_of_two(2 * self.m)))

    @lazy
    def segments(self) -> tuple[int, ...]:
        """How many each block has."""
        counts = tuple(-(-rows // self.length) for rows in self.block_rows)
        return counts if len(counts) > 1 else (next_power_of_two(counts[0]),)

    @property
    def padded_rows(self) -> int:
        return self.length * sum(self.segments)

    @property
    def most_rows(self) -> float:
        return next_power_of_two(sum(self.block_rows))

    def seconds(self, entries: float, width: int, single: bool, machine: Machine) -> float:
        slots, picks = sum(self.segments) * self.length, sum(self.segments) * self.m
        columns = -(-width // 16) * 16 + 16
        return float(machine.vector_seconds(columns * ((1.0 if single else 1.6) * slots + 1.2 * picks) + 12 * slots))

    def scratch_bytes(self, width: int, threads: int) -> int:
        return self.length * (128 * min(threads, width // 16 + 3) + 40) + 40 * self.m

    def add(self, block: Block, parts: list[Part], out: Array) -> None:
        L, tasks = self.length, list(strips(parts, out))
        shared = self.rng()
        picks = np.sort(shared.choice(L, self.m, replace=False, shuffle=False))
        high = shared.integers(0, next_power_of_two(sum(self.segments)), self.m)
        # The top levels cost a line for each pick and piece, and done in full a sweep of the strip.
        piece = L // min(lines.MOST_PIECES, next_power_of_two(L // self.m + 1) // 2)
        lanes = pool.lanes(len(tasks), 1)
        scratch = [lines.empty_lines(L, out.real.dtype) for _ in lanes]

        def add_segment(number: int, lo: int, hi: int) -> None:
            rng = self.rng(number)
            slots = rng.permutation(L)[: hi - lo]
            factor = block.factor(lo, hi) * (1.0 - 2.0 * rng.integers(0, 2, hi - lo, np.int8))
            signs = (1.0 - 2.0 * (np.bitwise_count(high & number) & 1)) / self.m**0.5
            waiting = iter(tasks)

            def work(strip: Array) -> None:
                for part, columns, target in waiting:
                    checkpoint()
                    if hi - lo < L or target.shape[1] < strip.shape[1]:
                        strip.fill(0)
                    part.pack(lo, columns, factor, slots, strip.view(out.dtype))
                    lines.hadamard(strip, piece)
                    lines.add_picked(strip, piece, picks, signs, *strided(target))

            pool.run(work, scratch, L * out.shape[1])

        spans = pool.shares(block.rows, self.segments[block.index])
        for number, (lo, hi) in enumerate(spans, sum(self.segments[: block.index])):
            add_segment(number, lo, hi)
