"""The `sketchls` command."""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

INTERRUPTED = 128 + signal.SIGINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words[:1] == ["serve"]:  # it has signals, messages and exit statuses of its own
        from sketchls.cli import serve

        serve.main(words)
        return 0
    with _ending_on_interrupt():
        if arguments is None:
            _start_quickly()
        from sketchls.cli.commands import run

        return run(words)


class _WithoutPandas:
    """An import hook. pyarrow imports pandas, if it can, only to ask whether a list is a Series."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("The sketchls command does not use pandas.", name=name)


def _start_quickly() -> None:
    """Savings that are safe only where the process is the command's own. Most of a small solve's time is imports."""
    sys.meta_path.insert(0, _WithoutPandas())
    # Imports make many objects and no garbage, which the collector would go through again and again, and at exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # pydantic would read the metadata of every installed package, to look for plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    _defer_numpy_tools()


def _defer_numpy_tools() -> None:
    """SciPy's `from numpy import *` would load these too, which takes a twentieth of a second."""
    import numpy

    from sketchls.core.deferred import Deferred

    for tool in ("f2py", "polynomial", "testing"):
        vars(numpy).setdefault(tool, Deferred(f"numpy.{tool}"))


@contextmanager
def _ending_on_interrupt() -> Iterator[None]:
    """At once. A KeyboardInterrupt would wait for the solver's threads, or be printed by the compiler that met it."""

    def end(number: int, frame: object) -> None:
        output = sys.modules.get("sketchls.cli.output")
        for draft in getattr(output, "DRAFTS", ()):
            draft.unlink(missing_ok=True)
        with suppress(OSError):
            clear_line = b"\r\x1b[K" if os.isatty(2) else b""
            os.write(2, clear_line + b"sketchls: interrupted.\n")
        os._exit(INTERRUPTED)

    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        yield
        return
    before = signal.signal(signal.SIGINT, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
