"""One thread pool for all heavy work.

numba's own threading layer aborts on concurrent calls, and OpenBLAS's idle threads spin on the cores that the kernels
need. So kernels are serial, BLAS is held to one thread during a solve, and work is split here.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

from ..core import cgroup
from ..core.context import checkpoint
from .blas_threads import serial_blas as serial_blas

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
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    return math.ceil(min(cores, cgroup.cores()))


@dataclass(frozen=True)
class _Job:
    """A function for a worker thread to call, and the future that says how that ended."""

    function: Callable[[], None]
    future: Future[None]

    def run(self) -> None:
        if not self.future.set_running_or_notify_cancel():
            return
        try:
            self.function()
            self.future.set_result(None)
        except BaseException as error:
            self.future.set_exception(error)


@cache
def _job_queue() -> SimpleQueue[_Job] | None:
    """Start the worker threads, once, and return their queue. None if not one could start.

    A `ThreadPoolExecutor` would refuse work once the main thread has returned.
    """
    jobs: SimpleQueue[_Job] = SimpleQueue()
    for index in range(threads() - 1):
        try:
            threading.Thread(target=_work, args=(jobs,), name=f"kernel_{index}", daemon=True).start()
        except RuntimeError:  # no more threads may start, so callers do more of the work themselves
            return jobs if index else None
    return jobs


def _work(jobs: SimpleQueue[_Job]) -> None:
    serial_blas.hold_this_thread()
    while True:
        jobs.get().run()


def run(task: Callable[[T], U], items: Iterable[T], work: float = math.inf) -> list[U]:
    """[task(item) for item in items], in parallel if `work` operations are worth it.

    The caller works too, so a small call never waits behind a large one that holds the pool.
    """
    numbered = list(enumerate(items))
    if len(numbered) == 1:
        checkpoint()
        return [task(numbered[0][1])]
    results: list[Any] = [None] * len(numbered)
    pending = iter(numbered)

    def drain() -> None:
        try:
            for index, item in pending:
                checkpoint()
                results[index] = task(item)
        except BaseException:
            # Leave the other threads nothing more to start.
            for _ in pending:
                pass
            raise

    workers = min(threads(), len(numbered)) - 1
    serial = workers < 1 or work < _WORTH_A_THREAD or _nested.get()
    jobs = None if serial else _job_queue()
    if jobs is None:
        drain()
        return results
    with alone():
        futures: list[Future[None]] = [Future() for _ in range(workers)]
        try:
            for future in futures:
                jobs.put(_Job(partial(copy_context().run, drain), future))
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


def even_spans(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut [0, count) into `parts` even pieces."""
    return list(pairwise(count * i // parts for i in range(parts + 1)))


def thread_spans(count: int, least: int, each: int = 1) -> list[tuple[int, int]]:
    """Cut [0, count) into `each` pieces a thread, or fewer if one would be shorter than `least`."""
    if count < 2 * least:
        return [(0, count)]
    available_threads = 1 if _nested.get() else threads()
    parts = min(each * available_threads, count // max(least, 1))
    return even_spans(count, max(1, parts))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_job_queue.cache_clear)
