"""The buffer that arriving or decompressed bytes are written to, and decoded from in place."""

import mmap
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

Reserve = Callable[[int], None]

ALIGNMENT = 64
#: Below this, a copy costs less than a new mapping and its page faults.
SMALL = 2**18
RESERVE_STEP = 2**20


def reserve_nothing(nbytes: int) -> None:
    """A `Reserve` for memory that is already accounted for."""


def map_file(descriptor: int) -> memoryview:
    try:
        return memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ))
    except ValueError:  # an empty file cannot be mapped
        return memoryview(b"")


def _anonymous(size: int) -> mmap.mmap:
    # Only private pages can be huge ones, or be moved when they grow.
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) if hasattr(mmap, "MAP_PRIVATE") else mmap.mmap(-1, size)
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


class Sink:
    """Grows as it is written. Pages are committed only as bytes arrive; with `spool`, they go to a file there."""

    def __init__(self, reserve: Reserve, spool: Path | None = None, expected: int = 0) -> None:
        self.size = 0
        self._reserve, self._spool, self._expected = reserve, spool, expected
        self._reserved = 0
        self._head = bytearray()
        self._pages: mmap.mmap | None = None
        self._file: IO[bytes] | None = None

    def write(self, data: bytes | memoryview) -> None:
        end = self.size + len(data)
        if self._spool is None and end > self._reserved:
            wanted = end if end <= SMALL else end + RESERVE_STEP
            self._reserve(wanted - self._reserved)
            self._reserved = wanted
        if end <= SMALL:
            self._head += data
        elif self._spool is None:
            self._room(end)[self.size : end] = data
        else:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._spool)  # noqa: SIM115
                self._file.write(self._head)
            self._file.write(data)
        self.size = end

    def _room(self, size: int) -> mmap.mmap:
        if self._pages is None:
            self._pages = _anonymous(max(2 * size, self._expected))
            self._pages[: self.size] = self._head
        elif size > len(self._pages):
            try:
                self._pages.resize(2 * size)
            except (OSError, SystemError):  # only Linux can move a mapping without copying it
                old, self._pages = self._pages, _anonymous(2 * size)
                self._pages[: self.size] = memoryview(old)[: self.size]
        return self._pages

    def finish(self) -> memoryview:
        """The bytes, read-only and starting on a multiple of `ALIGNMENT`."""
        if self._file is not None:
            with self._file:
                self._file.flush()
                return map_file(self._file.fileno())
        if self._pages is not None:
            return memoryview(self._pages)[: self.size].toreadonly()
        padded = np.empty(self.size + ALIGNMENT, np.uint8)
        start = -padded.ctypes.data % ALIGNMENT
        view = padded.data[start : start + self.size]
        view[:] = self._head
        return view.toreadonly()
