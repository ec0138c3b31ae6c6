"""Modules that are imported when first used, so that a call waits only for those that it needs.

Most of them bring in pyarrow, which a solve on arrays does without.
"""

import os
import threading
from importlib import import_module
from types import ModuleType
from typing import Any

#: Two threads that import parts of one package at once can deadlock, and so can a child that is forked meanwhile.
_importing = threading.RLock()


class Deferred:
    """Stands for a module, which is imported when one of its attributes is first read."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._module: ModuleType | None = None

    def load(self) -> ModuleType:
        if self._module is None:
            with _importing:
                self._module = import_module(self._name)
        return self._module

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self.load(), attribute)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_importing.acquire, after_in_parent=_importing.release, after_in_child=_importing.release
    )
