"""How a kernel is compiled, and where its machine code is kept."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function`. Full fastmath would drop the NaNs by which bad input is found."""
    return _compiled(function, {"reassoc", "contract"})


def _compiled(function: F, fastmath: set[str]) -> F:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, so compile in every process
        return cast(F, numba.njit(**options)(function))
