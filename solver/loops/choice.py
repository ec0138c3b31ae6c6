"""Which loops a matrix gets: by its size alone, never by what is compiled, so that a seed gives the same bits."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING

from .plain import Loops

if TYPE_CHECKING:
    from .compiled import CompiledLoops

#: Below this many entries, NumPy costs a solve some milliseconds, where loading the kernels would cost hundreds.
SMALL_ENTRIES = 2**17
#: A sketch or a QR spells out the zeros of a sparse matrix, so one in this many counts as an entry.
_ZEROS_PER_ENTRY = 32

PLAIN = Loops()

_always_compiled: ContextVar[bool] = ContextVar("always_compiled", default=False)
_importing = threading.RLock()


def loops_for(rows: int, columns: int, nonzeros: int | None = None) -> Loops:
    """The loops for a matrix of this shape. `nonzeros` is given if it is sparse."""
    if is_small(rows, columns, nonzeros) and not _always_compiled.get():
        return PLAIN
    return compiled_loops()


def is_small(rows: int, columns: int, nonzeros: int | None = None) -> bool:
    entries = rows * columns
    if nonzeros is not None:
        entries = max(nonzeros, rows, entries // _ZEROS_PER_ENTRY)
    return entries < SMALL_ENTRIES


@cache
def compiled_loops() -> "CompiledLoops":
    """Load numba. Each kernel's machine code is then loaded, or compiled, when it is first called."""
    with _importing:
        from .compiled import CompiledLoops

    return CompiledLoops()


@contextmanager
def always_compiled() -> Iterator[None]:
    """Give the kernels to this thread's small problems too, so that they can be compiled on those."""
    token = _always_compiled.set(True)
    try:
        yield
    finally:
        _always_compiled.reset(token)


_held_for_fork = ExitStack()


def _hold_for_fork() -> None:
    """A child forked while another thread imports numba, or compiles, would wait for that thread for ever."""
    _importing.acquire()
    compiler_lock = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    if compiler_lock is not None:
        _held_for_fork.enter_context(compiler_lock)


def _release_after_fork() -> None:
    _held_for_fork.close()
    _importing.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold_for_fork, after_in_parent=_release_after_fork, after_in_child=_release_after_fork)
