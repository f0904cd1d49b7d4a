"""Which library factorises, and how fast it is on this host."""

import functools
import os
import time
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from . import mkl
from .interface import ADVICE as ADVICE
from .interface import Factorisation, Pattern
from .pardiso import Pardiso
from .superlu import SuperLU

# A full matrix of this size runs at about the rate of a large sparse one, in some hundredths of a
# second.
_SAMPLE = 700
_SAMPLE_VECTORS = 32


def is_fast() -> bool:
    """Whether Pardiso is there. CHESS_DIRECT=superlu leaves it aside."""
    asked = os.environ.get("CHESS_DIRECT", "")
    if asked not in ("", "superlu"):
        raise InputError(f"CHESS_DIRECT is '{asked}'. Set it to superlu, or leave it unset.")
    return not asked and mkl.load() is not None


def describe() -> str:
    found = mkl.load() if is_fast() else None
    return f"Pardiso, from MKL {found.version} ({found.path})" if found else "SciPy's SuperLU"


def analyse(pattern: Pattern, dtype: np.dtype, definite: bool, threads: int) -> Factorisation:
    return (Pardiso if is_fast() else SuperLU)(pattern, dtype, definite, threads)


class Rates(NamedTuple):
    """A second, on one thread. Operations are counted as in `Size`."""

    factorise: float
    #: A factorisation also takes time for each entry of the factor.
    entries: float
    solve: float


@functools.cache
def rates(dtype: np.dtype, fast: bool) -> Rates:
    (small, _), (large, solve) = (_sample(n, dtype, fast) for n in (_SAMPLE // 4, _SAMPLE))
    entries = (_SAMPLE // 4) ** 2 / 2 / small
    rest = max(large - _SAMPLE**2 / 2 / entries, large / 4)
    return Rates(_SAMPLE**3 / 3 / rest, entries, 2 * _SAMPLE**2 * _SAMPLE_VECTORS / solve)


def _sample(n: int, dtype: np.dtype, fast: bool) -> tuple[float, float]:
    """The seconds in which a full matrix is factorised, and a block is solved."""
    rows, columns = np.triu_indices(n)
    indptr = np.searchsorted(rows, np.arange(n + 1))
    pattern = Pattern(indptr.astype(np.int32), columns.astype(np.int32))
    factor = (Pardiso if fast else SuperLU)(pattern, dtype, False, 1)
    values = np.where(rows == columns, n, np.cos(rows * columns)).astype(dtype)
    block = np.ones((n, _SAMPLE_VECTORS), dtype)
    for _ in range(2):  # The first call also loads code.
        start = time.thread_time()
        factor.factorise(values)
        middle = time.thread_time()
        factor.solve(block)
    return middle - start, time.thread_time() - middle
