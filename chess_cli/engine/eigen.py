"""LAPACK's eigenvectors, by the same routines on every version of SciPy and at every size.

Divide and conquer is the fastest method and the surest on degenerate levels, but LAPACK counts its
workspace in 32 bits. Beyond that, relatively robust representations (MRRR) take over.
"""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

_MOST_WORKSPACE = 2**31 - 1


def _can_divide(n: int, matrices: int) -> bool:
    """Whether a workspace of so many matrices, and a few vectors, can be counted."""
    return matrices * n * n + 6 * n + 1 <= _MOST_WORKSPACE


def _eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a Hermitian matrix, from its lower triangle."""
    from scipy.linalg import eigh

    driver = "evd" if _can_divide(len(matrix), 2) else "evr"
    values, vectors = eigh(matrix, driver=driver, check_finite=False)
    return values, vectors


def stacked_eigenpairs(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `numpy.linalg.eigh`, which always divides and conquers."""
    if _can_divide(stack.shape[-1], 2):
        return np.linalg.eigh(stack)
    values, vectors = zip(*map(_eigenpairs, stack), strict=True)
    return np.stack(values), np.stack(vectors)


def tridiagonalise(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of a real symmetric matrix, in place: the reflections, two diagonals, and LAPACK's tau."""
    from scipy.linalg.lapack import dsytrd, dsytrd_lwork

    if len(matrix) == 1:
        return matrix, matrix[0], np.empty(0), np.empty(0)
    work = int(dsytrd_lwork(len(matrix), lower=1)[0])
    # The transpose of a symmetric array is the same matrix in Fortran's order.
    return tuple(dsytrd(matrix.T, lower=1, lwork=work, overwrite_a=1)[:4])


def tridiagonal_eigenvalues(diagonal: np.ndarray, beside: np.ndarray) -> np.ndarray:
    from scipy.linalg import eigvalsh_tridiagonal

    return eigvalsh_tridiagonal(diagonal, beside, check_finite=False, lapack_driver="sterf")


def tridiagonal_eigenpairs(
    diagonal: np.ndarray, beside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues in ascending order, and the vectors as columns in Fortran's order."""
    from scipy.linalg import eigh_tridiagonal

    if _can_divide(len(diagonal), 1):
        return _divide_and_conquer(diagonal, beside)
    try:
        values, vectors = eigh_tridiagonal(diagonal, beside, lapack_driver="stemr")
    except np.linalg.LinAlgError:  # On a large cluster of levels. Bisection is slow, but sure.
        values, vectors = eigh_tridiagonal(diagonal, beside, lapack_driver="stebz")
    return values, np.asfortranarray(vectors)


def _divide_and_conquer(diagonal: np.ndarray, beside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = len(diagonal)
    values, below = np.array(diagonal, float), np.append(beside, 0).astype(float)
    vectors, work = np.empty((n, n), order="F"), np.empty(n * n + 4 * n + 1)
    integers, failure = np.empty(5 * n + 3, np.intc), np.zeros(1, np.intc)
    size, work_size, integers_size = np.array([[n], [len(work)], [len(integers)]], np.intc)
    arguments = size, values, below, vectors, size, work, work_size, integers, integers_size
    _dstedc()(b"I", *(each.ctypes.data for each in (*arguments, failure)))
    if failure[0]:
        raise np.linalg.LinAlgError(f"LAPACK's dstedc failed with code {failure[0]}")
    return values, vectors


@functools.cache
def _dstedc() -> Callable[..., None]:
    """From SciPy's table for compiled code, since before 1.16 it has no wrapper for Python."""
    from scipy.linalg import cython_lapack

    capsule, python = cython_lapack.__pyx_capi__["dstedc"], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    opening = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = opening(("PyCapsule_GetPointer", python))(capsule, name_of(capsule))
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * 10)(address)
