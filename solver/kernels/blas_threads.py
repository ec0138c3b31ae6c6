"""Holds BLAS to one thread during a solve, and gives the host program its own setting back afterwards.

threadpoolctl finds the libraries, but its setters are not used where the scope matters. From 3.8 it ignores every
thread but the first that set OpenBLAS's limit, and whether MKL's is per thread depends on its version.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController


@dataclass(frozen=True)
class ThreadSetting:
    """One library's number of threads."""

    #: Sets it, and returns the value that would undo that.
    swap: Callable[[int], int]
    per_thread: bool


def _setting_of(library: Any) -> ThreadSetting:
    """How to set the threads of a library that threadpoolctl found."""
    dynlib = library.dynlib
    get_threads = library.get_num_threads
    set_threads = library.set_num_threads
    per_thread = False
    if library.internal_api == "mkl" and hasattr(dynlib, "MKL_Set_Num_Threads_Local"):
        return ThreadSetting(dynlib.MKL_Set_Num_Threads_Local, per_thread=True)
    if library.internal_api == "openblas":
        if library.threading_layer == "openmp" and hasattr(dynlib, "omp_set_num_threads"):
            get_threads = dynlib.omp_get_max_threads
            set_threads = dynlib.omp_set_num_threads
            per_thread = True
        else:
            setters = (name.replace("_get_", "_set_") for name in library.check_symbols)
            set_threads = next((getattr(dynlib, name) for name in setters if hasattr(dynlib, name)), set_threads)

    def swap(count: int) -> int:
        before = get_threads() or count
        if before != count:
            set_threads(count)
        return int(before)

    return ThreadSetting(swap, per_thread)


@cache
def _settings() -> list[ThreadSetting]:
    import_module("scipy.linalg")  # which may load a BLAS of its own
    return [_setting_of(library) for library in ThreadpoolController().select(user_api="blas").lib_controllers]


class SerialBlas:
    """A limit that is process-wide is undone by the last solve to end, and one that is per thread by each."""

    def __init__(self, settings: Callable[[], list[ThreadSetting]] = _settings) -> None:
        self._settings = settings
        self.lock = threading.RLock()
        #: The thread of each solve that is under way.
        self._users: list[int] = []
        self._shared: list[tuple[ThreadSetting, int]] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        thread = threading.get_ident()
        with self.lock:
            before = [(setting, setting.swap(1)) for setting in self._settings()]
            own = [(setting, count) for setting, count in before if setting.per_thread]
            if not self._users:
                self._shared = [(setting, count) for setting, count in before if not setting.per_thread]
            self._users.append(thread)
        try:
            yield
        finally:
            with self.lock:
                _undo(own)
                self._users.remove(thread)
                self._undo_if_unused()

    def hold_this_thread(self) -> None:
        """For good, on a thread that only ever works for solves."""
        for setting in self._settings():
            if setting.per_thread:
                setting.swap(1)

    def after_fork(self) -> None:
        """The solves of other threads do not exist in the child, and would never end."""
        self.lock = threading.RLock()
        if self._users:
            self._users = [user for user in self._users if user == threading.get_ident()]
            self._undo_if_unused()

    def _undo_if_unused(self) -> None:
        if not self._users:
            _undo(self._shared)


def _undo(settings: list[tuple[ThreadSetting, int]]) -> None:
    for setting, count in settings:
        setting.swap(count)


serial_blas = SerialBlas()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: serial_blas.lock.acquire(),
        after_in_parent=lambda: serial_blas.lock.release(),
        after_in_child=serial_blas.after_fork,
    )
