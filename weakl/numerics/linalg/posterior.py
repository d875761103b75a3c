"""What evidence tuning needs of one penalised system, from LAPACK. It takes no backend and no Numba."""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cython_lapack

from weakl.numerics.linalg.blocks import pivot_floor


class Posterior(NamedTuple):
    """Of K = A₁₁ + scale·diag(p): θ = K⁻¹A₁₂, the diagonal of K⁻¹, and log det K."""

    coefficients: np.ndarray
    inverse_diagonal: np.ndarray
    log_determinant: float


def posterior(gram: np.ndarray, scale: float, penalties: np.ndarray) -> Posterior:
    """`gram` is A = [Φ y]ᵀ[Φ y], and every penalty is finite. All is NaN if K cannot be factored."""
    width = len(penalties)
    factor = np.array(gram[:-1, :-1], dtype=float, order="C")
    floor = pivot_floor(factor)
    np.einsum("ii->i", factor)[:] += scale * penalties
    failed = not factor_in_place(factor)
    pivots = factor.diagonal() ** 2
    if failed or not (pivots > floor).all():
        return Posterior(np.full(width, np.nan), np.full(width, np.nan), np.nan)
    _in_place("dtrtri", factor, b"L", b"N")
    inverse = np.multiply(factor, _upper_triangle(width), out=factor)
    coefficients = inverse @ (gram[:-1, -1] @ inverse)
    return Posterior(coefficients, np.einsum("ij,ij->i", inverse, inverse), float(np.log(pivots).sum()))


@functools.lru_cache(maxsize=4)
def _upper_triangle(width: int) -> np.ndarray:
    return np.triu(np.ones((width, width), bool))


def factor_in_place(square: np.ndarray) -> bool:
    """Overwrites the upper triangle of a C-ordered K with U, where K = UᵀU. Returns whether it could."""
    # To LAPACK a C-ordered array is its transpose, so its lower triangle is the upper one here.
    return not _in_place("dpotrf", square, b"L")


def _in_place(routine: str, square: np.ndarray, *flags: bytes) -> int:
    """Call a routine of the form (flags…, n, a, lda, info), and return its `info`."""
    size = ctypes.c_int(len(square))
    stride = ctypes.c_int(max(1, len(square)))
    info = ctypes.c_int()
    call = _routine(routine, len(flags) + 4)
    call(*flags, ctypes.byref(size), square.ctypes.data, ctypes.byref(stride), ctypes.byref(info))
    return info.value


@functools.cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    """SciPy's own wrappers of these routines hold the GIL, so threads would take turns. ctypes releases it."""
    capsule = cython_lapack.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(pointer_of(capsule, name_of(capsule)))
