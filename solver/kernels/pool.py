"""One thread pool for all heavy work.

numba's own threading layer aborts on concurrent calls, and OpenBLAS's idle threads spin on the cores that the kernels
need. So kernels are serial, BLAS is held to one thread during a solve, and work is split here.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from solver.core.context import checkpoint

T = TypeVar("T")
U = TypeVar("U")

#: Below this many operations, waking another thread costs more than it saves.
_WORTH_A_THREAD = 400_000

_nested: ContextVar[bool] = ContextVar("nested", default=False)


@cache
def threads() -> int:
    """SKETCHLS_THREADS, or else the cores that the affinity mask and the container's CPU quota allow."""
    with suppress(KeyError, ValueError):
        return max(1, int(os.environ["SKETCHLS_THREADS"]))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files).split())
            if quota > 0:
                return min(cores, math.ceil(quota / period))
    return cores


@cache
def _executor() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads() - 1, thread_name_prefix="kernel")


def run(task: Callable[[T], U], items: Iterable[T], work: float = math.inf) -> list[U]:
    """[task(item) for item in items], in parallel if `work` operations are worth it.

    The caller works too, so a small call never waits behind a large one that holds the pool.
    """
    numbered = list(enumerate(items))
    results: list[Any] = [None] * len(numbered)
    waiting = iter(numbered)

    def drain() -> None:
        try:
            for index, item in waiting:
                checkpoint()
                results[index] = task(item)
        except BaseException:
            for _ in waiting:
                pass
            raise

    helpers = min(threads(), len(numbered)) - 1
    if helpers < 1 or work < _WORTH_A_THREAD or _nested.get():
        drain()
        return results
    with alone():
        futures = [_executor().submit(copy_context().run, drain) for _ in range(helpers)]
        try:
            drain()
        finally:
            started = [future for future in futures if not future.cancel()]
            wait(started)
    for future in started:
        future.result()
    return results


@contextmanager
def alone() -> Iterator[None]:
    """Keep all work on this thread."""
    token = _nested.set(True)
    try:
        yield
    finally:
        _nested.reset(token)


def spans(start: int, stop: int, size: int) -> list[tuple[int, int]]:
    """Cut [start, stop) into pieces of `size`; the last may be shorter."""
    return [(lo, min(lo + size, stop)) for lo in range(start, stop, size)]


def shares(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut [0, count) into `parts` even pieces."""
    return list(pairwise(count * i // parts for i in range(parts + 1)))


def lanes(count: int, least: int, each: int = 1) -> list[tuple[int, int]]:
    """Cut [0, count) into `each` pieces a thread, or fewer if one would be shorter than `least`."""
    return shares(count, max(1, min(each * (1 if _nested.get() else threads()), count // max(least, 1))))


class _SerialBlas:
    """Holds BLAS to one thread while any solve runs. The limit is process-wide, hence the count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: list[Any] | None = None
        self._before: list[int] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._libraries is None:
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if self._users == 0:
                self._before = [library.get_num_threads() for library in self._libraries]
                for library in self._libraries:
                    library.set_num_threads(1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    for library, count in zip(self._libraries, self._before, strict=True):
                        library.set_num_threads(count)


serial_blas = _SerialBlas()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_executor.cache_clear)
