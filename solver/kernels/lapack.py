"""SciPy's BLAS and LAPACK, called through ctypes.

Its Python wrappers hold the GIL, which would stop the other threads and the service's event loop, and they copy any
matrix that is a slice. Every matrix here has contiguous columns, and is worked on in place. Only work that is so brief
that ctypes would take longer to pass the arguments goes through the wrappers.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InvalidProblem

_PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}
#: Up to this many columns, a triangle is handed to SciPy's wrappers.
_BRIEF_COLUMNS = 32
_C_INTEGERS: dict[bytes, Any] = {
    b"int": ctypes.c_int,
    b"long": ctypes.c_long,
    b"long long": ctypes.c_longlong,
    b"int32_t": ctypes.c_int32,
    b"int64_t": ctypes.c_int64,
}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _capsule(name: str) -> object:
    """SciPy's pointer to a routine. The capsule's name is the routine's signature in C."""
    blas = import_module("scipy.linalg.cython_blas").__pyx_capi__
    lapack = import_module("scipy.linalg.cython_lapack").__pyx_capi__
    return (blas | lapack)[name]


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = _capsule(name)
    return ctypes.CFUNCTYPE(None)(_capsule_pointer(capsule, _capsule_name(capsule)))


@cache
def _wrapper(library: str, name: str, dtype: np.dtype[Any]) -> Any:
    """SciPy's own Python wrapper of a routine of "blas" or "lapack"."""
    return getattr(import_module(f"scipy.linalg.{library}"), _PREFIX[dtype.char] + name)


def _integer_of(signature: bytes) -> Any:
    """Return the ctypes type of LAPACK's integers, given the signature of `ilaver`, which takes only those."""
    name = signature.partition(b"(")[2].partition(b"*")[0].strip()
    if name in _C_INTEGERS:
        return _C_INTEGERS[name]
    # A typedef hides the width, so see how many bytes `ilaver` writes of the version's first number.
    major, minor, patch = (np.full(2, -1, np.int32) for _ in range(3))
    _routine("ilaver")(*(ctypes.c_void_p(number.ctypes.data) for number in (major, minor, patch)))
    return ctypes.c_int32 if major[1] == -1 else ctypes.c_int64


@cache
def _integer_type() -> Any:
    return _integer_of(_capsule_name(_capsule("ilaver")))


def _integer(value: int) -> Any:
    """Return a reference to `value` as one of LAPACK's integers, which ctypes would let wrap around."""
    integer = _integer_type()(value)
    if integer.value != value:
        bits = 8 * ctypes.sizeof(integer)
        detail = f"A matrix has a dimension or a stride of {value}, past the {bits}-bit integers of SciPy's LAPACK."
        raise InvalidProblem("overflow", f"{detail} Use a smaller sketch, or fewer columns or right-hand sides.")
    return ctypes.byref(integer)


def _call(name: str, like: Array, *args: Any) -> None:
    """Pass everything by reference. A 2-D array stands for itself and then its leading dimension."""
    passed: list[Any] = []
    for arg in args:
        if isinstance(arg, bytes):
            passed.append(arg)
        elif isinstance(arg, int):
            passed.append(_integer(arg))
        elif isinstance(arg, float):
            # A real and an imaginary part. A real routine reads only the first.
            real = ctypes.c_float if like.dtype.char in "fF" else ctypes.c_double
            passed.append((real * 2)(arg, 0.0))
        else:
            passed.append(ctypes.c_void_p(arg.ctypes.data))
            if arg.ndim == 2:
                assert arg.dtype == like.dtype and (len(arg) < 2 or not arg.size or arg.strides[0] == arg.itemsize)
                leading_dimension = max(1, len(arg), arg.strides[1] // arg.itemsize)
                passed.append(_integer(leading_dimension))
    _routine(_PREFIX[like.dtype.char] + name)(*passed)


def _adjoint(M: Array) -> bytes:
    return b"C" if M.dtype.kind == "c" else b"T"


def _info() -> Array:
    return np.zeros(1, _integer_type())


def add_gram(M: Array, G: Array) -> None:
    """Add MᴴM to the upper triangle of G. The rows of M may be contiguous instead of its columns."""
    rows, columns = M.shape
    name = "herk" if M.dtype.kind == "c" else "syrk"
    if M.strides[0] == M.itemsize:
        _call(name, G, b"U", _adjoint(M), columns, rows, 1.0, M, 1.0, G)
    else:
        adjoint = M.T.conj() if M.dtype.kind == "c" else M.T
        _call(name, G, b"U", b"N", columns, rows, 1.0, adjoint, 1.0, G)


def subtract_gram(M: Array, G: Array) -> None:
    """Subtract MᴴM from the upper triangle of G."""
    name = "herk" if M.dtype.kind == "c" else "syrk"
    _call(name, G, b"U", _adjoint(M), len(G), len(M), -1.0, M, 1.0, G)


def subtract_product(L: Array, M: Array, C: Array) -> None:
    """C ← C − LᴴM."""
    _call("gemm", C, _adjoint(L), b"N", *C.shape, len(M), -1.0, L, M, 1.0, C)


def solve_adjoint_in_place(R: Array, B: Array) -> None:
    """B ← R⁻ᴴB."""
    _call("trsm", R, b"L", b"U", _adjoint(R), b"N", *B.shape, 1.0, R, B)


def cholesky(G: Array) -> bool:
    """Overwrite the upper triangle of G with R, where RᴴR = G. False if G is not positive definite."""
    info = _info()
    _call("potrf", G, b"U", len(G), G, info)
    return bool(info[0] == 0)


def pivoted_cholesky(G: Array, least: float) -> tuple[Array, int]:
    """The column order and the rank, down to a pivot of `least`. That many rows of G's upper triangle then hold R."""
    order = np.zeros(len(G), _integer_type())
    rank = _info()
    _call("pstrf", G, b"U", len(G), G, order, rank, least, np.empty(2 * len(G)), _info())
    return order - 1, int(rank[0])


def solve_upper(R: Array, B: Array, adjoint: bool = False) -> Array:
    """R⁻¹B, or R⁻ᴴB."""
    X = np.array(B, R.dtype, order="F")
    if X.shape[1] == 1 and 0 < len(R) <= _BRIEF_COLUMNS:
        trsv = _wrapper("blas", "trsv", R.dtype)
        X[:, 0] = trsv(R, X[:, 0], trans=2 if adjoint else 0)
        return X
    transpose = _adjoint(R) if adjoint else b"N"
    if X.shape[1] == 1:
        _call("trsv", R, b"U", transpose, b"N", len(R), R, X[:, 0], 1)
    else:
        _call("trsm", R, b"L", b"U", transpose, b"N", *X.shape, 1.0, R, X)
    return X


def small_r_factor(M: Array) -> Array:
    """The R factor of M, which is overwritten, by one reflector at a time. That is quickest while M stays in cache."""
    factored, *_ = _wrapper("lapack", "geqrf", M.dtype)(M, overwrite_a=True)
    R = np.array(factored[: M.shape[1]], order="F")
    R[_below_diagonal(*R.shape)] = 0
    return R


@cache
def _below_diagonal(rows: int, columns: int) -> Array:
    return np.tri(rows, columns, -1, bool)


def reflectors(panel: Array) -> Array:
    """Householder QR of `panel` in place. Returns the T of its compact WY form."""
    count = min(panel.shape)
    T = np.empty((count, count), panel.dtype, order="F")
    _call("geqrt", panel, *panel.shape, count, panel, T, np.empty(count * panel.shape[1], panel.dtype), _info())
    return T


def reflect(panel: Array, T: Array, C: Array) -> None:
    """C ← QᴴC, for the Q that `reflectors` left in `panel` and T."""
    work = np.empty(len(T) * C.shape[1], C.dtype)
    _call("gemqrt", C, b"L", _adjoint(C), *C.shape, len(T), len(T), panel, T, C, work, _info())


def qr_append_rows(R: Array, rows: Array, trapezoid: bool = True) -> Array:
    """The R factor of [R; rows], for a square triangular R. `trapezoid` says that `rows` is upper trapezoidal."""
    R = np.array(R, rows.dtype, order="F")
    rows = np.array(rows, order="F")
    block = min(32, len(R))
    trapezoid_rows = len(rows) if trapezoid else 0
    if 0 < len(rows) <= len(R) <= _BRIEF_COLUMNS:
        appended, *_ = _wrapper("lapack", "tpqrt", R.dtype)(trapezoid_rows, block, R, rows)
        return np.asarray(appended)
    T = np.empty((block, len(R)), R.dtype, order="F")
    work = np.empty(block * len(R), R.dtype)
    _call("tpqrt", R, *rows.shape, trapezoid_rows, block, R, rows, T, work, _info())
    return R


def fold(top: Array, rows: Array) -> None:
    """In place, [R B; C D] ← Qᴴ[R B; C D] = [R' B'; 0 D']. `top` is [R B], with R triangular, and `rows` is [C D]."""
    count = len(top)
    block = min(32, len(top))
    T = np.empty((block, count), top.dtype, order="F")
    work = np.empty(block * top.shape[1], top.dtype)
    _call("tpqrt", top, len(rows), count, 0, block, top, rows, T, work, _info())
    sizes = len(rows), top.shape[1] - count, count, 0, block
    _call("tpmqrt", top, b"L", _adjoint(top), *sizes, rows, T, top[:, count:], rows[:, count:], work, _info())
    rows[:, :count] = 0


def pivoted_qr(M: Array) -> tuple[Array, Array]:
    """R and the column order of a QR factorization with column pivoting."""
    M = np.array(M, order="F")
    order = np.zeros(M.shape[1], _integer_type())
    size = 66 * (M.shape[1] + 1)
    real_work = [np.empty(2 * M.shape[1])] if M.dtype.kind == "c" else []
    tau = np.empty(min(M.shape), M.dtype)
    work = np.empty(size, M.dtype)
    _call("geqp3", M, *M.shape, M, order, tau, work, size, *real_work, _info())
    return np.asfortranarray(np.triu(M)), order - 1


def lu_lower(M: Array) -> tuple[Array, Array]:
    """L and the row order of M[order] = LU. M is tall."""
    M = np.array(M, order="F")
    swaps = np.zeros(M.shape[1], _integer_type())
    order = np.arange(len(M))
    _call("getrf", M, *M.shape, M, swaps, _info())
    for i, j in enumerate(swaps - 1):
        order[i], order[j] = order[j], order[i]
    return np.tril(M, -1) + np.eye(*M.shape), order
