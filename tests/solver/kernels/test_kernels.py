"""The compiled loops against the plain ones, and those against their formulas."""

import itertools
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numba.core.dispatcher import Dispatcher
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import solver
from solver.kernels import (
    by_columns,
    by_rows,
    codes,
    cross_products,
    csr,
    indicators,
    lines,
    narrow,
    pool,
    tsqr,
    wide_sums,
)
from solver.kernels.householder import Householder
from solver.kernels.layout import empty_lines
from solver.loops import choice
from solver.loops.choice import PLAIN, compiled_loops
from solver.loops.plain import hadamard
from solver.matrices.coded import Coded
from solver.matrices.dense import dense
from solver.matrices.sparse import Sparse

LAYOUTS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "sliced C": lambda A: np.hstack([A, A])[:, : A.shape[1]],
    "sliced F": lambda A: np.asfortranarray(np.vstack([A, A]))[: len(A)],
    "reversed": lambda A: A[::-1].copy()[::-1],
    "strided": lambda A: A.repeat(2, axis=1)[:, ::2],
    "columns": lambda A: solver.Columns(list(A.T.copy())),
    "chunks": lambda A: solver.Columns([np.array_split(c, 2 + j % 3) for j, c in enumerate(A.T.copy())]),
    "sparse": scipy.sparse.csr_array,
}


SHAPES = [(1, 1), (3, 16), (7, 17), (2500, 5), (1100, 3), (1031, 50), (90, 300)]


def arguments(n, d, weighted):
    """shift, scale, x, b, √w and slots, for the rows from n // 3 on."""
    rng = np.random.default_rng(n)
    shift, scale, x, b = rng.standard_normal(d), rng.random(d), rng.standard_normal(d), rng.standard_normal(n)
    return shift, scale, x, b, rng.random(n * weighted), rng.permutation(n + 2)[: n - n // 3]


def results(matrix, weighted, dtype):
    """The moments, the residual, the gradient and a packed slab."""
    n, d = matrix.shape
    shift, scale, x, r, sqrt_weights, slots = arguments(n, d, weighted)
    shift = shift * matrix.shiftable(sqrt_weights)
    lo, first, g, out = n // 3, d // 4, np.zeros((2, d)), np.full((n + 2, d + 1), 7, dtype)
    matrix.gradient(lo, n, shift, x, sqrt_weights, r, g)
    matrix.pack(lo, first, shift[first:], scale[first:], sqrt_weights[lo:] if weighted else np.ones(n - lo), slots, out)
    return matrix.moments(shift, scale, sqrt_weights), r, g[0], out


def assert_same(found, expected):
    assert_allclose(found[0], expected[0], rtol=1e-11, atol=1e-11)
    assert_allclose(found[1], expected[1], atol=1e-11)
    assert_allclose(found[2], expected[2], atol=1e-9)
    assert_allclose(found[3], expected[3], rtol=1e-6)


def matrix_of(layout, values, loops):
    """The matrix, and its values as an array."""
    if layout != "labels":
        return (Sparse if layout == "sparse" else dense)(LAYOUTS[layout](values), loops=loops), values
    codes = np.arange(len(values)) % 4 - 1
    design = solver.Design([values, solver.Indicators(codes, 3)])
    return Coded(design, loops=loops), np.hstack([values, codes[:, None] == np.arange(3)])


@pytest.mark.parametrize("layout", [*LAYOUTS, "labels"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kernels_match_the_plain_loops_and_those_their_formulas(layout, dtype):
    rng = np.random.default_rng(0)
    for shape, weighted in itertools.product(SHAPES, [0, 1]):
        numbers = rng.standard_normal(shape).astype(dtype)
        matrix, values = matrix_of(layout, numbers, PLAIN)
        plain = results(matrix, weighted, dtype)
        assert_same(results(matrix_of(layout, numbers, compiled_loops())[0], weighted, dtype), plain)

        n, d = values.shape
        shift, scale, x, b, w, slots = arguments(n, d, weighted)
        w = w if weighted else np.ones(n)
        V = (values - shift * (np.arange(d) < shape[1])) * w[:, None]
        lo, first, packed = n // 3, d // 4, np.full((n + 2, d + 1), 7, dtype)
        r = np.append(b[:lo], (w * b - V @ x)[lo:])
        packed[slots, : d - first] = (V * scale)[lo:, first:]
        assert_same(plain, ([w @ V * scale, ((V * scale) ** 2).sum(0), abs(V).sum(0)], r, r[lo:] @ V[lo:], packed))


@pytest.mark.parametrize("power", [0, 1, 2, 5, 8, 9, 12, 13, 15])
def test_hadamard_matches_the_plain_transform_and_that_scipy(power):
    strip = empty_lines(2**power, np.float64)
    strip[:] = X = np.random.default_rng(power).standard_normal(strip.shape)
    lines.hadamard(strip, len(strip))
    assert_allclose(strip, hadamard(X), atol=1e-10)
    outer, inner = scipy.linalg.hadamard(2 ** (power // 2)), scipy.linalg.hadamard(2 ** (power - power // 2))
    expected = np.einsum("ab,cd,bdj->acj", outer, inner, X.reshape(len(outer), len(inner), 16), optimize=True)
    assert_allclose(hadamard(X), expected.reshape(X.shape), atol=1e-10)


@pytest.mark.parametrize("size", [1, 1e-150])
def test_tsqr_keeps_the_gram_matrix(loops, size):
    M = np.random.default_rng(0).standard_normal((4200, 7))
    stack = loops.tsqr_reduce(M * size) / size
    assert stack.shape == (119 if loops.is_compiled else 21, 7)
    assert_allclose(stack.T @ stack, M.T @ M, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 1), (5, 70), (40, 70), (70, 70), (900, 333), (64, 64)])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_householder_matches_lapack(shape, imaginary):
    rng = np.random.default_rng(0)
    M = rng.standard_normal(shape) + imaginary * rng.standard_normal(shape)
    qr, (Q, R) = Householder(M.copy("F")), np.linalg.qr(M)
    assert_allclose(qr.r_factor(), R, atol=1e-11)
    assert_allclose(qr.apply_qh(M[:, :2]), Q.conj().T @ M[:, :2], atol=1e-11)


def test_nothing_compiles_after_warming_up():
    """In a new process, as in this one other tests have compiled what the warm-up might lack."""
    script = f"import {__name__} as tests; tests.assert_nothing_compiles_after_warming_up()"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[3], check=True, timeout=600)


def assert_nothing_compiles_after_warming_up():
    def versions():
        modules = by_rows, by_columns, codes, cross_products, csr, indicators, lines, narrow, tsqr, wide_sums
        kernels = [k for module in modules for k in vars(module).values()]
        return {k: len(k.signatures) for k in kernels if isinstance(k, Dispatcher)}

    solver.warm_up()
    choice.SMALL_ENTRIES = 0
    before, rng = versions(), np.random.default_rng(0)
    cases = itertools.product(LAYOUTS, ["f", "d", "D"], ["srht", "sparse_sign"], [1, 20])
    for layout, dtype, embedding, d in cases:
        values, b = rng.standard_normal((300, d)).astype(dtype), rng.standard_normal((300, 1 + d % 2))
        if dtype == "D" and layout in ("columns", "chunks"):
            continue
        values.flags.writeable = b.flags.writeable = False
        solver.solve(LAYOUTS[layout](values), b, embedding=embedding, weights=b[:, 0] ** 2, intercept=True)
        solver.solve(LAYOUTS[layout](values), b[:, 0], include="statistics,residuals")
    # A kernel that only other kernels call is loaded as a part of them.
    unused = {kernel.__name__ for kernel, count in before.items() if not count and kernel.__name__[0] != "_"}
    assert unused <= {"two_sum", "prefetch_four"}, unused
    assert versions() == before


@pytest.mark.threaded_blas
def test_concurrent_solves_agree_and_leave_blas_as_it_was():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20000, 60)), rng.standard_normal(20000)
    before, results = threadpool_info(), []
    threads = [
        threading.Thread(target=lambda: results.append(solver.solve(A, b, method="optimal", seed=1).x))
        for _ in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(results) == 4 and all(np.array_equal(x, results[0]) for x in results)
    assert threadpool_info() == before


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        pool.run(lambda i: 1 / (i - 7), range(20))
