"""A route is one way to a factor: all of A or a sketch of it, and Cholesky or QR. `factorize` tries them in turn."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.options import EmbeddingName
from ..core.solution import CopyType, FactorizationName, PreconditionerName

#: The condition number, on unit-norm columns, up to which each factorization is trusted. Cholesky squares it, and its
#: rounding must stay near 1% of the least eigenvalue for the predicted rates to hold.
MAX_CONDITION: dict[FactorizationName, float] = {"cholesky32": 300.0, "cholesky64": 2e6, "qr": np.inf}
#: The same for a compact copy of A, whose rounding must stay well under the least singular value. That is checked, too.
MAX_COPY_CONDITION: dict[CopyType, float] = {"int16": 4e3, "int32": 1e7}


@dataclass(frozen=True)
class Route:
    factorization: FactorizationName
    #: The condition number up to which its factor is trusted. If that is infinite, the route also finds the rank.
    max_condition: float
    #: The kind of sketch and its rows. None and 0 for a direct route, which factors all of A.
    embedding: EmbeddingName | None = None
    m: int = 0
    #: The compact copy from which the sketch is taken, and on which the steps run.
    copy: CopyType | None = None
    #: Whether to estimate the condition number first, as that is cheap beside finding out that this route fails.
    probe: bool = False
    #: Whether the pass that scales the columns also forms its normal equations, as it can for a thin A.
    one_pass: bool = False
    #: The cost model's estimates. The memory is in bytes.
    steps: int = field(default=0, compare=False)
    seconds: float = field(default=0.0, compare=False)
    memory: int = field(default=0, compare=False)
    preconditioner: PreconditionerName = "dense"
    #: For a kind other than dense: why it suits the problem, and whether there is no other plan to hand over to.
    why: str = field(default="", compare=False)
    last_resort: bool = False
    #: The steps after which it hands over to the next plan, unless it is the last resort.
    step_budget: int | None = field(default=None, compare=False)
    #: The routes of which this one stands for the first: those on the adjoint of A for the dual, and sketches of
    #: growing size for Woodbury.
    ladder: tuple["Route", ...] = ()
    #: For one of those sketches: the effective dimension up to which it is the one to draw.
    max_dimension: float = 0.0

    @property
    def single(self) -> bool:
        """Whether it factors in single precision."""
        return self.factorization == "cholesky32"

    @property
    def finds_rank(self) -> bool:
        """Whether it is trusted at any condition number, as a rank-revealing QR is."""
        return self.max_condition == np.inf

    def precision(self, working: np.dtype[Any]) -> np.dtype[Any]:
        """Return the type in which it factors a problem of the type `working`."""
        if self.single:
            return single_of(working)
        return working


def single_of(working: np.dtype[Any]) -> np.dtype[Any]:
    """Return the single-precision type of the same kind, real or complex."""
    if working.kind == "c":
        return np.dtype(np.complex64)
    return np.dtype(np.float32)
