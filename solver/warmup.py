"""Compiles every kernel, or loads it from numba's cache, so that no later call has to."""

from itertools import product
from typing import get_args

import numpy as np
import scipy.sparse

from .core.arrays import Array
from .core.clock import Clock
from .core.context import Context
from .core.solution import CopyType
from .driver import solve
from .embeddings import EMBEDDINGS
from .kernels import pool
from .loops.choice import always_compiled, compiled_loops
from .matrices.design import Design, Indicators
from .problem.compact_copy import Copier
from .problem.convert import make_block
from .problem.equilibration import equilibrate
from .problem.rows import InMemory, Outline


def warm_up() -> None:
    context = Context()
    with always_compiled(), context.active():
        _run_every_kernel(context)


def _run_every_kernel(context: Context) -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((256, 20))
    b = rng.standard_normal(256)
    with pool.serial_blas():
        for dtype, in_layout in product((np.float64, np.float32), (np.ascontiguousarray, np.asfortranarray)):
            matrix = in_layout(A, dtype)
            _sketch_and_step(matrix, b)
            solve(matrix[:, :2], b, context=context)
            solve(matrix, b, method="cg", seed=0, context=context)
        solve(A, b, precision="extended", context=context)
        compiled_loops().tsqr_reduce(np.ones((2**12, 1)))
    solve(scipy.sparse.csr_array(A), b, method="cg", seed=0, precision="extended", context=context)
    solve(Design([A, Indicators(np.arange(256) % 3, 3)]), b, context=context)


def _sketch_and_step(A: Array, b: Array) -> None:
    """In every precision, on A and on each kind of copy, which a solve would make only of a large matrix."""
    rows = InMemory(Outline((len(A),), A.shape[1]), make_block(A, b, None, np.float64))
    system = equilibrate(rows)
    system.gram(system.dtype)
    copier = Copier(rows, Clock(Context()))
    copies = [copier.of(system, kind) for kind in get_args(CopyType)]
    for each in [system, *(copy.system for copy in copies if copy)]:
        each.normal_product(each.zero())
        for kind in EMBEDDINGS.values():
            if kind.costly:  # it runs on BLAS, and has no kernel of its own
                continue
            for precision in (np.float64, np.float32):
                kind((len(A),), 32).sketch(each, precision)
