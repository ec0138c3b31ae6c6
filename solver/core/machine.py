"""The planner's picture of a machine.

It follows the cores and the vector width, never a stopwatch: a timing would differ from one start to the next, and with
it the plan and the last bits of x. The rates per core were measured on an AMD EPYC with AVX-512.
"""

import os
from dataclasses import dataclass
from functools import cache

from solver.core import cgroup


def machine_bytes() -> int:
    """Half of the memory that the machine, or the container, allows."""
    if not hasattr(os, "sysconf"):
        return 2**33
    return int(min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), cgroup.memory_bytes())) // 2


@cache
def vector_bits() -> int:
    from llvmlite.binding import get_host_cpu_features

    try:
        features = get_host_cpu_features()
    except RuntimeError:
        return 128
    return 512 if features.get("avx512f") else 256 if features.get("avx2") else 128


@dataclass(frozen=True)
class Machine:
    threads: int
    vector_bits: int

    @property
    def core_flops(self) -> float:
        """Double-precision operations a second in a matrix product."""
        return {512: 42e9, 256: 32e9}.get(self.vector_bits, 20e9)

    @property
    def flops(self) -> float:
        return self.threads * self.core_flops

    @property
    def bandwidth(self) -> float:
        """Bytes a second from memory, which cores share."""
        return 15e9 * self._streams

    @property
    def _streams(self) -> float:
        return float(min(self.threads, 2 * self.threads**0.5))

    def copy_seconds(self, count: float) -> float:
        """What writing a compact copy of `count` numbers adds to the pass that reads them."""
        return count * 0.7e-9 / self._streams

    def vector_seconds(self, count: float) -> float:
        """The time to move `count` numbers through a scattered, cache-bound kernel."""
        return count * 2e-9 / self._streams
