"""Small problems run on NumPy alone, and large ones say when they wait for the compiler."""

import threading
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse
from llvmlite.binding import get_host_cpu_features
from numpy.testing import assert_allclose

import solver
from solver.core.machine import vector_bits
from solver.kernels import lines
from solver.kernels.compiler import kernel
from solver.loops.choice import always_compiled, compiled_loops
from tests.solver.kernels.test_hosts import run

KINDS = {
    "rows": lambda A: A,
    "columns": lambda A: solver.Columns(list(A.T)),
    "complex": lambda A: A + 1j * A[::-1],
    "sparse": lambda A: scipy.sparse.csr_array(A * (A > 0)),
    "labels": lambda A: solver.Design([A, solver.Indicators(np.arange(len(A)) % 4 - 1, 3)]),
}


def test_no_small_problem_imports_the_compiler():
    script = """
import sys, typing, scipy.sparse
from solver.core.options import EmbeddingName, MethodName
A, b = A[:600, :5], b[:600]
labels = solver.Design([A, solver.Indicators(np.arange(600) % 4 - 1, 3)])
shards = solver.Shards([solver.Shard(600, lambda: (A, b, None))] * 2, 5)
choices = [{"method": name} for name in typing.get_args(MethodName)]
choices += [{"embedding": name} for name in typing.get_args(EmbeddingName)]
for matrix in A, solver.Columns(list(A.T)), A + 1j * A[::-1], scipy.sparse.csr_array(A), labels:
    for options in choices:
        solver.solve(matrix, b, intercept=True, seed=0, **options)
for matrix in A, scipy.sparse.csr_array(A), labels:
    for options in {"include": "statistics"}, {"lower": 0}, {"ridge_path": [1, 2]}, {"precision": "extended"}:
        assert solver.solve(matrix, b, **options).status == "converged"
solver.solve(A, b, ridge_path="auto", folds=3), solver.solve(A, b, groups=np.arange(600) % 9)
solver.solve(A, np.outer(b, np.arange(20)), tol=1e-6), solver.solve(np.hstack([A, A]), b)
solver.spectrum(n=1000, d=10, m=100), solver.draw_spectrum(A, sketch_size=50)
solver.recurrence(eigenvalues=[1, 2], steps=2)
wide = scipy.sparse.random_array((600, 3000), density=0.003, rng=0)
for options in {}, {"ridge": 1.0}, {"ridge": 50.0, "sketch_size": 100}:
    assert solver.solve(wide, b, seed=0, **options).status == "converged"
assert solver.solve(wide.T, np.ones(3000), ridge=50.0, sketch_size=300, seed=0).diagnostics.preconditioner == "woodbury"
solver.solve(shards), solver.solve(A.T, b[:5], ridge=1.0), solver.plan(n=10**6, d=1000)
print([name for name in ("numba", "llvmlite") if name in sys.modules])
"""
    assert run(script) == "[]"


def test_cached_kernels_load_without_what_only_compiles_them():
    script = """
import sys
from numpy.testing import assert_allclose
assert_allclose(solve()[:5], np.linalg.lstsq(A - A.mean(axis=0), b)[0][:5])
print("numba" in sys.modules, "numba.np.arrayobj" in sys.modules)
"""
    solver.warm_up()
    assert run(script) == "True False"


@pytest.mark.parametrize("embedding", ["srht", "sparse_sign"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_draws_the_same_sketch_on_either_path(kind, embedding, monkeypatch):
    monkeypatch.setattr("solver.loops.choice.SMALL_ENTRIES", 2**62)
    rng = np.random.default_rng(0)
    A, b, weights = KINDS[kind](rng.standard_normal((1000, 20))), rng.standard_normal(1000), rng.random(1000)
    options = {"method": "sketch_and_solve", "embedding": embedding, "sketch_size": 100, "weights": weights}
    plain = solver.solve(A, b, seed=1, intercept=True, **options).x
    with always_compiled():
        assert_allclose(solver.solve(A, b, seed=1, intercept=True, **options).x, plain, atol=1e-5)
    assert abs(solver.solve(A, b, seed=2, intercept=True, **options).x - plain).max() > 1e-2


@pytest.mark.parametrize("shape", [(150, 6), (4000, 30)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_plan_covers_the_temporaries_of_the_plain_loops(kind, shape, monkeypatch):
    monkeypatch.setattr("solver.loops.choice.SMALL_ENTRIES", 2**18)
    rng = np.random.default_rng(0)
    A, b = KINDS[kind](rng.standard_normal(shape)), rng.standard_normal(shape[0])
    claimed = []
    context = solver.Context(admit=lambda nbytes: nullcontext(claimed.append(nbytes)))
    for options in {}, {"method": "cg"} if kind == "complex" else {"precision": "extended", "weights": b**2}:
        solver.solve(A, b, **options)  # which loads what is loaded once
        tracemalloc.start()
        try:
            solver.solve(A, b, seed=0, context=context, **options)
            assert tracemalloc.get_traced_memory()[1] < claimed[-1]
        finally:
            tracemalloc.stop()


def test_numpy_and_llvm_see_the_same_registers():
    features = get_host_cpu_features()
    assert vector_bits() == (512 if features.get("avx512f") else 256 if features.get("avx2") else 128)


@pytest.fixture
def new_kernel():
    """A kernel that no cache can hold, as it has no file."""
    compiled_loops()
    scope = {"__name__": lines.__name__}
    exec("def step(x): return x + 1", scope)
    return kernel(scope["step"])


def test_a_wait_for_the_compiler_is_logged_once(new_kernel, caplog):
    with solver.Context().active():
        assert (new_kernel(1), new_kernel(1.5)) == (2, 2.5)
    assert ["compiling" in message for message in caplog.messages] == [True]


def test_a_wait_behind_another_thread_is_told_as_progress(new_kernel, caplog):
    from numba.core.compiler_lock import global_compiler_lock

    first, second, told = [], [], threading.Event()

    def wait_behind():
        context = solver.Context(on_progress=lambda progress: (second.append(progress.phase), told.set()))
        with context.active(), global_compiler_lock:
            pass

    other = threading.Thread(target=wait_behind)

    def on_progress(progress):
        first.append(progress.phase)
        if progress.phase == "compile":
            other.start()
            assert told.wait(60)

    with solver.Context(on_progress=on_progress).active():
        new_kernel(1)
        new_kernel(2)
    other.join()
    assert first == second == ["compile", "read"] and not caplog.messages
