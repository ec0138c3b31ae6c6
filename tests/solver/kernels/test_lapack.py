"""The width of LAPACK's integers."""

import ctypes

import numpy as np
import pytest
import scipy.linalg.lapack

import solver
from solver.kernels import lapack


def test_the_width_comes_from_the_signature_or_else_from_the_library():
    assert ctypes.sizeof(lapack._integer_of(b"void (int *, int *, int *)")) == 4
    assert ctypes.sizeof(lapack._integer_of(b"void (int64_t *, int64_t *, int64_t *)")) == 8
    measured = lapack._integer_of(b"void (blas_int *, blas_int *, blas_int *)")
    pivots = scipy.linalg.lapack.dgetrf(np.eye(2))[1]
    assert ctypes.sizeof(measured) == ctypes.sizeof(lapack._integer_type()) == pivots.itemsize


@pytest.mark.skipif(ctypes.sizeof(lapack._integer_type()) == 8, reason="no array has a stride past 64 bits")
def test_a_size_that_would_wrap_around_is_refused():
    R = np.lib.stride_tricks.as_strided(np.ones(1), (1, 1), (8, 8 * 2**31))
    with pytest.raises(solver.InvalidProblem, match="2147483648, past the 32-bit"):
        lapack.solve_upper(R, np.ones((1, 2)))
