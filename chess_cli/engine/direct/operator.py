"""Products of a sparse matrix with blocks of vectors, real or complex, in either precision."""

from functools import cached_property

import numpy as np
import scipy.sparse

from ..shapes import HALF_BUNDLE
from ..team import Team

#: Below this many entries SciPy's slower product costs less than loading the compiled one.
COMPILED_FROM = 1_000_000


class Operator:
    def __init__(self, rows: scipy.sparse.csr_array, threads: int) -> None:
        self.rows, self._team = rows, Team(threads)

    def in_single(self) -> "Operator":
        rows = self.rows
        data = rows.data.astype(single_of(rows.dtype))
        return Operator(type(rows)((data, rows.indices, rows.indptr), rows.shape), self._team.size)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        block = np.ascontiguousarray(block, np.result_type(block, self.rows.dtype))
        if block.dtype.kind == "c" and self.rows.dtype.kind != "c":
            return self(block.view(block.real.dtype)).view(block.dtype)
        if self.rows.nnz < COMPILED_FROM or block.dtype != self.rows.dtype or not block.size:
            return np.asarray(self.rows @ block)
        return self.compiled(block)

    def compiled(self, block: np.ndarray) -> np.ndarray:
        """The product with a block of the matrix's own type."""
        if block.dtype.kind != "c":
            return self._real_product(block, block[:0])
        real = block.real.dtype
        return self._real_product(block.view(real), (1j * block).view(real)).view(block.dtype)

    @cached_property
    def _real_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(A + i B) X is [A B] times X over i X, so a complex entry is two real ones."""
        rows, indptr = self.rows, self.rows.indptr.astype(np.int64)
        indices = np.require(rows.indices, np.int32, ["C", "W"])
        data = np.require(rows.data, None, ["C", "W"])
        if rows.dtype.kind != "c":
            return indptr, indices, data
        pairs = np.column_stack((indices, indices + np.int32(rows.shape[1])))
        return 2 * indptr, pairs.ravel(), data.view(data.real.dtype)

    def _real_product(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """The real rows times `upper` over `lower`."""
        from ..block.kernels.rows import multiply_rows

        rows, (n, width) = self._real_rows, upper.shape
        source = np.zeros((n + len(lower), width + -width % HALF_BUNDLE), upper.dtype)
        source[:n, :width], source[n:, :width] = upper, lower
        out = np.zeros((n, source.shape[1]), upper.dtype)
        cuts = np.searchsorted(rows[0], np.linspace(0, rows[0][-1], self._team.size + 1)[1:-1])

        def work(_: int, which: np.ndarray) -> None:
            multiply_rows(rows, source, source[:0], source, (1.0, 0.0, 0.0, 0.0), out, which)

        self._team.map(work, np.split(np.arange(n), cuts))
        return np.ascontiguousarray(out[:, :width])


def single_of(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
