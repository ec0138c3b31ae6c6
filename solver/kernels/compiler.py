"""How a kernel is compiled, and where its machine code is kept."""

import hashlib
import io
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

F = TypeVar("F", bound=Callable[..., Any])

#: Where numba defines the array functions that kernels call. They take a tenth of a second to import.
_NEEDED_ONLY_TO_COMPILE = ("numba.np.arrayobj", "numba.np.arraymath", "numba.cpython.numbers", "numba.cpython.unicode")


def kernel(function: F) -> F:
    """Compile `function`. Full fastmath would drop the NaNs by which bad input is found."""
    return _compiled(function, {"reassoc", "contract"})


def strict_kernel(function: F) -> F:
    """Compile `function` so that each operation is rounded as written, which the error terms of exact sums need."""
    return _compiled(function, False)


def _compiled(function: F, fastmath: set[str] | bool) -> F:
    dispatcher = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # no folder is writable, so compile in every process
        store = _QuickCache(function)
        own_source = hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()
        stamp = _sources(), own_source, numba.__version__
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{sys.implementation.cache_tag}"
        store._cache_file = _CodeFiles(Path(store.cache_path), name, repr(stamp).encode())
        dispatcher._cache = store
        store.save_overload = _never_failing(store.save_overload)
    return cast(F, dispatcher)


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without first importing all that numba can compile, which takes a quarter of a second."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(target_context)
            return self._load_overload(signature, target_context)
        except (AttributeError, ImportError, OSError):  # these names are private, and may change
            return super().load_overload(signature, target_context)


def _never_failing(save: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    def quietly(signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk, or a folder that has gone
            save(signature, compiled)

    return quietly


@cache
def _sources() -> str:
    """A kernel's machine code holds what it uses from the other files here, but numba watches only its own."""
    paths = sorted(Path(__file__).parent.glob("[!.]*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


class _CodeUnpickler(pickle.Unpickler):
    """numba would import the module of each function in a kernel, for globals that machine code never reads."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if (module, name) == ("numba.core.environment", "_rebuild_env"):
            return partial(_environment_without_import, found)
        return found


def _environment_without_import(rebuild: Callable[..., Any], module: Any, *rest: Any) -> Any:
    if module in _NEEDED_ONLY_TO_COMPILE:
        module = __name__
    return rebuild(module, *rest)


class _CodeFiles:
    """In place of numba's index and data files, which can disagree, and whose machine code it runs unchecked.

    Each signature has one file, led by a digest of its contents and the sources. One that is stale or damaged fails
    that, and is written again.
    """

    def __init__(self, folder: Path, name: str, stamp: bytes) -> None:
        self._folder = folder
        self._name = name
        self._stamp = stamp

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}.{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.nbc"

    def _digest(self, key: Any, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + repr(key).encode() + payload).digest()

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        digest = stored[:32]
        payload = stored[32:]
        if digest != self._digest(key, payload):
            return None
        return _CodeUnpickler(io.BytesIO(payload)).load()

    def save(self, key: Any, code: Any) -> None:
        path = self._path(key)
        payload = dumps(code)
        draft = path.with_suffix(f".{secrets.token_hex(8)}.tmp")
        try:
            draft.write_bytes(self._digest(key, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)
