"""SciPy's SuperLU, which stands in for Pardiso at a fraction of its speed.

Held to diagonal pivots, its L U of a Hermitian matrix is L D L^H, with D on the diagonal of U.
Nothing then limits the growth of rounding errors, so the caller has to measure them.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse

from ...errors import MachineError
from .interface import TOO_LARGE, Pattern, Size

_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True, "Equil": False},
}
# The columns of L that are counted to predict its size. Each costs a pass over the matrix.
_SAMPLED_COLUMNS = 16
# L and U with their indices, and as much again for the copies from which the pivots are read.
_COPIES = 4
# SuperLU counts in 32 bits: the entries of the factor, its first guess of 30 for each entry of the
# matrix, and the bytes of its workspace, which has 21 numbers and 45 integers a row.
_MOST_COUNTED, _GUESSED_FILL, _WORK_NUMBERS, _WORK_INTEGERS = 2**31 - 1, 30, 21, 45


class SuperLU:
    def __init__(self, pattern: Pattern, dtype: np.dtype, definite: bool, threads: int) -> None:
        self._pattern, self._dtype, self._definite = pattern, dtype, definite
        self._lu: Any = None
        self._root: Any = None

    def _whole(self, values: np.ndarray) -> scipy.sparse.csc_array:
        indptr, indices = self._pattern
        upper = scipy.sparse.csr_array((values, indices, indptr), (self._pattern.n,) * 2)
        return scipy.sparse.csc_array(upper + scipy.sparse.triu(upper, 1).conj().T)

    @functools.cached_property
    def _column_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Some places from the end of the elimination, and the entries of L's columns there.

        Column j has an entry in each later row that j reaches through earlier ones.
        """
        from scipy.sparse.csgraph import breadth_first_order
        from scipy.sparse.linalg import spilu

        n, ones = self._pattern.n, np.ones(len(self._pattern.indices), np.float32)
        ones[self._pattern.indptr[:-1]] = n
        graph = self._whole(ones)
        order = np.argsort(spilu(graph, drop_tol=1, fill_factor=1, **_SYMMETRIC).perm_c)
        graph = graph.T[order][:, order]
        places, counts = np.unique(np.geomspace(1, n, _SAMPLED_COLUMNS).astype(int)), []
        for j in n - places:
            earlier = breadth_first_order(graph[: j + 1, : j + 1], j, return_predecessors=False)
            counts.append(1 + np.count_nonzero(np.bincount(graph[earlier].indices)[j + 1 :]))
        return places, np.array(counts, float)

    def _can_start(self) -> bool:
        n = self._pattern.n
        work = n * max(_WORK_NUMBERS * self._dtype.itemsize, _WORK_INTEGERS * 4)
        return max(work, _GUESSED_FILL * (2 * len(self._pattern.indices) - n)) <= _MOST_COUNTED

    def size(self) -> Size:
        if self._can_start():
            counts = np.interp(np.arange(self._pattern.n) + 1, *self._column_counts)
            if (entries := float(counts.sum())) <= _MOST_COUNTED:
                memory = _COPIES * entries * (self._dtype.itemsize + 4)
                return Size(entries, float(counts @ counts), memory)
        return Size(math.inf, math.inf, math.inf)

    def factorise(self, values: np.ndarray) -> int | None:
        from scipy.sparse.linalg import splu

        if not self._can_start():
            raise MachineError(TOO_LARGE)
        self.release()
        try:
            self._lu = splu(self._whole(values), **_SYMMETRIC)
        except RuntimeError:  # Exactly singular.
            return None
        if not np.array_equal(self._lu.perm_r, self._lu.perm_c):  # A pivot was zero.
            return None
        pivots = self._lu.U.diagonal().real
        negative = int((pivots < 0).sum())
        if self._definite and not negative:
            self._root = self._lu.L @ scipy.sparse.diags_array(np.sqrt(pivots))
            self._root = scipy.sparse.csr_array(self._root)[self._lu.perm_r]
        return negative

    def solve(self, block: np.ndarray) -> np.ndarray:
        return np.asarray(self._lu.solve(np.asfortranarray(block, self._dtype)))

    def lower_solve(self, block: np.ndarray) -> np.ndarray:
        return np.asarray(self._root.T @ self.solve(block).conj()).conj()

    def upper_solve(self, block: np.ndarray) -> np.ndarray:
        return self.solve(self._root @ block)

    def release(self) -> None:
        self._lu = self._root = None
