"""Small computations take turns. They are mostly Python, so together they would starve the event loop of the GIL."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Turnstile:
    """A lock that lapses after `seconds`, so that a small problem that proves slow holds nobody up."""

    def __init__(self, seconds: float = 0.1) -> None:
        self._seconds = seconds
        self._taken_until = 0.0
        self._freed = threading.Condition(threading.Lock())

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self._freed:
            while (left := self._taken_until - time.monotonic()) > 0:
                self._freed.wait(left)
            self._taken_until = mine = time.monotonic() + self._seconds
        try:
            yield
        finally:
            with self._freed:
                if self._taken_until == mine:
                    self._taken_until = 0.0
                    self._freed.notify()
