from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from solver.kernels.expansions import column_sums, product, summed
from solver.matrices.sparse import kernel_arrays

exactly = np.vectorize(Fraction, [object])


@pytest.mark.parametrize(("kind", "digits"), [("double-double", 30), ("deep", 45), ("sparse", 45)])
@pytest.mark.parametrize("rows", [1, 7, 131])
def test_the_gradient_agrees_with_rational_arithmetic(loops, kind, digits, rows, monkeypatch):
    monkeypatch.setattr("solver.loops.wide.SPARSE_RUN", 1000)
    rng = np.random.default_rng(rows)
    slab, x = rng.standard_normal((132, 24)), rng.standard_normal((3, 24)) * [[1], [1e-17], [1e-34 * (digits > 30)]]
    A, w, g = slab[:rows], rng.uniform(0, 2, rows), np.zeros((3, 24))
    b = A @ x[0]  # the residual is all rounding, which plain arithmetic would get wholly wrong
    if kind == "sparse":
        rss = loops.wide_sparse_gradient(kernel_arrays(scipy.sparse.csr_array(A)), b, w, x, g)
    else:
        rss = loops.wide_gradient(slab, b, w, x, g, kind == "deep")
    r = exactly(b) - exactly(A) @ exactly(x).sum(axis=0)
    assert abs(exactly(g).sum(axis=0) - exactly(w) * r @ exactly(A)).max() < rows * 10.0**-digits
    assert rss == pytest.approx(float(exactly(w) * r @ r), rel=1e-12, abs=0)


def test_a_large_residual_cancels_in_the_deep_gradient(loops):
    rng = np.random.default_rng(0)
    A, b, g = rng.standard_normal((400, 8)), rng.standard_normal(400), np.zeros((3, 8))
    loops.wide_gradient(A, b, np.empty(0), np.zeros((3, 8)), g, True)
    assert abs(exactly(g).sum(axis=0) - exactly(b) @ exactly(A)).max() < 1e-44


@pytest.mark.parametrize("width", [8, 200])
def test_rows_and_columns_of_any_scale_keep_their_digits(loops, width):
    rng = np.random.default_rng(width)
    row_sizes, column_sizes = 10 ** rng.uniform(-60, 60, 24), 10 ** rng.uniform(-60, 60, width)
    A = rng.standard_normal((24, width)) * 10 ** rng.uniform(-20, 0, (24, width)) * np.outer(row_sizes, column_sizes)
    x = rng.standard_normal((3, width)) * [[1], [1e-17], [1e-34]] / column_sizes
    x[:, 0] = A[:, 1] = 0
    w, b, g = rng.random(24) / row_sizes**2, A @ x[0], np.zeros((3, width))
    A[3], w[3] = 1e300, 0
    loops.wide_gradient(A, b, w, x, g, True)
    exact = exactly(w) * (exactly(b) - exactly(A) @ exactly(x).sum(axis=0)) @ exactly(A)
    A[3] = 0
    assert (abs(exactly(g).sum(axis=0) - exact) <= 1e-46 * (w * (abs(A) @ abs(x[0]))) @ abs(A)).all()


def test_expansions_add_and_multiply_to_three_doubles():
    rng = np.random.default_rng(0)
    one, factor = rng.standard_normal((3, 9, 2)) * [[[1]], [[1e-17]], [[1e-34]]], rng.standard_normal((9, 1))
    assert (exactly(product(factor, one)).sum(axis=0) == exactly(factor) * exactly(one).sum(axis=0)).all()
    assert (exactly(summed(one, -one[:2])).sum(axis=0) == exactly(one[2])).all()
    assert (summed(one, -one[:2])[0] == one[2]).all()
    assert abs(exactly(column_sums(one)).sum(axis=0) - exactly(one).sum(axis=(0, 1))).max() < 1e-47
