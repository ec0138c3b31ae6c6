"""Compiles every kernel, or loads it from numba's cache, so that no later call has to."""

import numpy as np
import scipy.sparse

from solver.driver import solve
from solver.embeddings import EMBEDDINGS
from solver.kernels import pool
from solver.problem.convert import make_block
from solver.problem.rows import InMemory, Outline
from solver.problem.survey import survey_of


def warm_up() -> None:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((64, 8)), rng.standard_normal(64)
    with pool.serial_blas():
        for matrix in [A.astype(dtype, order) for dtype in (np.float64, np.float32) for order in ("C", "F")]:
            rows = InMemory(Outline((64,), 8), make_block(matrix, b, None, np.float64))
            system = survey_of(rows)
            for kind in EMBEDDINGS.values():
                for precision in () if kind.costly else (np.float64, np.float32):
                    kind((64,), 32).sketch(system, precision)
            solve(matrix[:, :2], b)
            solve(matrix, b, method="cg", seed=0)
    solve(scipy.sparse.csr_array(A), b, method="cg", seed=0)
