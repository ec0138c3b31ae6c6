"""The planner's picture of a machine.

It follows the cores and the vector width, never a stopwatch: a timing would differ from one start to the next, and with
it the plan and the last bits of x.
"""

import ctypes
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module

from . import cgroup

#: The memory of a machine that does not say how much it has.
_ASSUMED_BYTES = 2**34


def machine_bytes() -> int:
    """Half of the memory that the machine, or the container, allows."""
    physical = physical_bytes() or _ASSUMED_BYTES
    return int(min(physical, cgroup.memory_bytes())) // 2


def physical_bytes() -> int | None:
    """The machine's memory, or None if the system does not say."""
    # Windows has no sysconf, and elsewhere it may not know a name, or give -1.
    with suppress(AttributeError, OSError, ValueError):
        pages = os.sysconf("SC_PHYS_PAGES")
        if pages > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes)):
            return kibibytes.value * 1024
    return None


@cache
def vector_bits() -> int:
    """The width of this processor's SIMD registers. NumPy is asked, as asking LLVM would mean loading it."""
    features = getattr(import_module("numpy._core._multiarray_umath"), "__cpu_features__", {})
    if features.get("AVX512F"):
        return 512
    if features.get("AVX2"):
        return 256
    return 128


@dataclass(frozen=True)
class Speeds:
    """Every constant of the cost model, for one core. `python -m benchmarks.speeds` measures the first six again."""

    #: Double-precision operations a second in a large matrix product.
    flops: float
    #: The share of that which a large Householder QR reaches.
    qr_share: float = 0.75
    #: Bytes a second that a step reads, of A or of its copy, and that a triangular solve reads of the factor.
    stream_bytes: float = 17e9
    solve_bytes: float = 12e9
    #: Seconds for each entry that writing a compact copy adds to the equilibration pass.
    copy_seconds: float = 0.45e-9
    #: Seconds for each number that goes through a scattered, cache-bound kernel, such as the Hadamard transform.
    scatter_seconds: float = 1.3e-9
    #: These depend on the site more than on the processor, and are round figures.
    disk_bytes: float = 1.5e9
    network_bytes: float = 5e8
    task_seconds: float = 2e-3


#: By vector width: measured on AMD EPYC processors with AVX-512 and with AVX2, and halved for anything narrower.
SPEEDS = {512: Speeds(42e9), 256: Speeds(38e9), 128: Speeds(20e9)}
#: The fixed cost of a pass in each engine.
PASS_SECONDS = {"memory": 1e-4, "disk": 1e-3, "dask": 2e-2}


@dataclass(frozen=True)
class Machine:
    threads: int
    vector_bits: int

    @property
    def speeds(self) -> Speeds:
        return SPEEDS[self.vector_bits]

    @property
    def flops(self) -> float:
        return self.threads * self.speeds.flops

    @property
    def streams(self) -> float:
        """How many cores' worth of memory traffic the threads get, as they share it."""
        return float(min(self.threads, 2 * self.threads**0.5))

    @property
    def bandwidth(self) -> float:
        return self.speeds.stream_bytes * self.streams

    def copy_seconds(self, count: float) -> float:
        return count * self.speeds.copy_seconds / self.streams

    def vector_seconds(self, count: float) -> float:
        return count * self.speeds.scatter_seconds / self.streams
