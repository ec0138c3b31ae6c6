"""Compiles every kernel, or loads it from numba's cache, so that no later call has to."""

import numpy as np
import scipy.sparse

from solver.driver import solve
from solver.embeddings import EMBEDDINGS
from solver.kernels import pool
from solver.matrices.convert import make_block
from solver.matrices.rows import InMemory, Outline
from solver.matrices.survey import survey


def warm_up() -> None:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((64, 8)), rng.standard_normal(64)
    with pool.serial_blas():
        for matrix in [A.astype(dtype, order) for dtype in (np.float64, np.float32) for order in ("C", "F")]:
            rows = InMemory(Outline((64,), 8), make_block(matrix, b, None, np.float64))
            frame = survey(rows)
            for name in ("srht", "sparse_sign"):
                for precision in (np.float64, np.float32):
                    EMBEDDINGS[name]((64,), 32).sketch(rows, frame, precision)
            solve(matrix[:, :2], b)
            solve(matrix, b, method="cg", seed=0)
    solve(scipy.sparse.csr_array(A), b, method="cg", seed=0)
